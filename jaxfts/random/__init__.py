"""Random draws in pure JAX. They know nothing of the model."""

from jaxfts.random._polya_gamma import polya_gamma

__all__ = ["polya_gamma"]
