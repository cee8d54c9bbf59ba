"""The distributions of a count given θ, one to a file. Give ``Model`` an instance of one."""

from jaxfts.families.binomial import Binomial
from jaxfts.families.gaussian import Gaussian
from jaxfts.families.negative_binomial import NegativeBinomial
from jaxfts.families.normal import Normal
from jaxfts.families.poisson import Poisson
from jaxfts.families.zero_inflated import ZeroInflatedNegativeBinomial

__all__ = [
    "Binomial",
    "Gaussian",
    "NegativeBinomial",
    "Normal",
    "Poisson",
    "ZeroInflatedNegativeBinomial",
]
