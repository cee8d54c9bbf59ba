"""Pois-FTS: as in the paper, the negative binomial with a large, fixed r."""

import math
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp

from jaxfts.families.negative_binomial import GammaPoisson
from jaxfts.families.shipped import NamedFamily
from jaxfts.model.parameters.priors import numpyro
from jaxfts.structure import PolyaGamma

POISSON_DISPERSION = 1000.0


class FixedDispersion(GammaPoisson):
    def dispersion(self, parameters: Mapping[str, Any]) -> Any:
        return 0 * parameters["sigma_eps"] + POISSON_DISPERSION


class Poisson(NamedFamily):
    """Counts with the mean exp θ that are all but Poisson: negative binomial with r = 1000."""

    name, component = "poisson", FixedDispersion

    def distribution(self, p: Mapping[str, Any], theta: Any) -> Any:
        return numpyro().NegativeBinomial2(jnp.exp(theta), POISSON_DISPERSION)

    def structure(self, p: Mapping[str, Any], counts: Any) -> PolyaGamma:
        return PolyaGamma(counts, POISSON_DISPERSION, math.log(POISSON_DISPERSION))
