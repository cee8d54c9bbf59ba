"""Terms and families as a user would write them, with no import from inside the package."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpyro.distributions as dist

import jaxfts


@dataclass
class Holiday(jaxfts.Term):
    point: int = 3

    def priors(self):
        return {"holiday": dist.Normal(0, 1)}

    def effect(self, p, cells):
        return p["holiday"] * (cells.point == self.point)


class Bump(jaxfts.Term):
    """Nonlinear, not zero at zero, different in each season, and with constrained parameters."""

    def priors(self):
        return {
            "height": dist.Gamma(4.0, 6.0),
            "centre": dist.Uniform(1.0, 5.0),
            "tilt": dist.Normal(jnp.array([0.2, -0.1]), 0.2),
        }

    def effect(self, p, cells):
        bump = p["height"] * jnp.exp(-((cells.point - p["centre"]) ** 2) / 2)
        return bump + jnp.tanh(p["tilt"][cells.season % 2]) + 0.1 * cells.place - 0.3


class ZeroInflated(jaxfts.Family):
    """One gate for all places, and a dispersion for each."""

    by_place = ("size",)

    def priors(self):
        return {"gate": dist.Beta(2, 8), "size": dist.LogNormal(1.5, 0.7)}

    def distribution(self, p, theta):
        return dist.ZeroInflatedNegativeBinomial2(jnp.exp(theta), p["size"], gate=p["gate"])


class NegativeBinomial(jaxfts.Family):
    """The default family again, with its default prior."""

    by_place = ("r",)

    def priors(self):
        return {"r": dist.TruncatedCauchy(0.0, 10.0, low=0.0, high=1000.0)}

    def distribution(self, p, theta):
        return dist.NegativeBinomial2(jnp.exp(theta), p["r"])
