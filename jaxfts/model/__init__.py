"""The model, stated once: a list of components. Start reading at ``problem.py``.

Axes are named as in the paper: P places, n seasons, m points, K factors, L splines, p predictors.
A cell is one point of one season. Importing this file imports no JAX.
"""

from jaxfts.model.families import FAMILIES
from jaxfts.model.general.interface import Family, Term
from jaxfts.model.specification import Model, Priors

__all__ = ["FAMILIES", "Family", "Model", "Priors", "Term"]
