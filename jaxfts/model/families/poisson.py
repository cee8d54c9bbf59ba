"""Pois-FTS: as in the paper, the negative binomial with a large, fixed r."""

from collections.abc import Mapping
from typing import Any

from jaxfts.model.families.negative_binomial import GammaPoisson

POISSON_DISPERSION = 1000.0


class Poisson(GammaPoisson):
    def dispersion(self, parameters: Mapping[str, Any]) -> Any:
        return 0 * parameters["sigma_eps"] + POISSON_DISPERSION
