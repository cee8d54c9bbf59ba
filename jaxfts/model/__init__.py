"""What a model is made of, with no term in particular. Start reading at ``problem.py``.

Axes are named as in the paper: P places, n seasons, m points, K factors, L splines, p predictors.
A cell is one point of one season.
"""

from jaxfts.model.hyperparameters import Priors
from jaxfts.model.interface import Family, Term

__all__ = ["Family", "Priors", "Term"]
