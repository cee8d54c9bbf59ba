"""Counts of which some are zero because no report was made."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp

from jaxfts.model import Family


@dataclass(frozen=True)
class ZeroInflatedNegativeBinomial(Family):
    """A count is zero with the chance "gate", and otherwise negative binomial with the mean exp θ.

    Each place has its own gate, and its own dispersion "r".

    Attributes:
        gate_a, gate_b: the gate is Beta(a, b).
        dispersion_scale, dispersion_max: r is half-Cauchy(0, scale), cut at max.
    """

    gate_a: float = 1.0
    gate_b: float = 4.0
    dispersion_scale: float = 10.0
    dispersion_max: float = 1000.0

    by_place = ("gate", "r")

    def priors(self) -> Mapping[str, Any]:
        import numpyro.distributions as dist  # only now, since it is slow to import

        r = dist.TruncatedCauchy(0.0, self.dispersion_scale, low=0.0, high=self.dispersion_max)
        return {"gate": dist.Beta(self.gate_a, self.gate_b), "r": r}

    def distribution(self, p: Mapping[str, Any], theta: Any) -> Any:
        import numpyro.distributions as dist

        return dist.ZeroInflatedNegativeBinomial2(jnp.exp(theta), p["r"], gate=p["gate"])
