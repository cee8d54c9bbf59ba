"""What is being fitted: the model, its priors and its splines. Nothing here imports JAX."""

from jaxfts.model.specification import FAMILIES, POISSON_DISPERSION, Model, Priors

__all__ = ["FAMILIES", "POISSON_DISPERSION", "Model", "Priors"]
