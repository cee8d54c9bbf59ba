"""Terms and families as a user would write them, with no import from inside the package."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpyro.distributions as dist

import jaxfts
from jaxfts.structure import Autoregression, PolyaGamma, Regression, WhiteNoise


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


class Logistic(jaxfts.Family):
    """A negative binomial that declares its Pólya-Gamma form."""

    def priors(self):
        return {"size": dist.LogNormal(1.5, 0.7)}

    def distribution(self, p, theta):
        return dist.NegativeBinomial2(jnp.exp(theta), p["size"])

    def structure(self, p, counts):
        return PolyaGamma(counts, p["size"], jnp.log(p["size"]))


class RandomWalk(jaxfts.Term):
    def priors(self):
        return {"step": dist.HalfNormal(0.15)}

    def structure(self, p, cells):
        return Autoregression("walk", [1.0], p["step"], start=0.5)


class SharedCycle(jaxfts.Term):
    """Of order three, with a learned coefficient, and a scale that varies by cell."""

    def priors(self):
        return {"damping": dist.Beta(4, 2), "swing": dist.LogNormal(-2.0, 0.5)}

    def structure(self, p, cells):
        scale = p["swing"] * (1 + (cells.point + cells.season) % 2)
        return Autoregression("cycle", [p["damping"], -0.4, 0.2], scale, start=0.3, shared=True)


@dataclass
class Ramps(jaxfts.Term):
    """A regression with a learned scale, whose columns are the same in each place."""

    shared: bool = True

    def priors(self):
        return {"ramp_scale": dist.Gamma(4.0, 12.0)}

    def structure(self, p, cells):
        columns = jnp.broadcast_arrays(jnp.cos(cells.point), (cells.season % 3 - 1.0) / 2)
        scales = p["ramp_scale"] * jnp.array([1.0, 0.5])
        return Regression("ramp", jnp.stack(columns, axis=-1), scales, self.shared)


class ByPlace(jaxfts.Term):
    """A shared coefficient of a column that differs by place."""

    def priors(self):
        return {"slope_scale": dist.LogNormal(-1.0, 0.5)}

    def structure(self, p, cells):
        return Regression(
            "slope", jnp.sin(cells.point + 2 * cells.place)[..., None], p["slope_scale"]
        )


class Jitter(jaxfts.Term):
    def priors(self):
        return {"jitter_scale": dist.HalfNormal(0.3)}

    def structure(self, p, cells):
        return WhiteNoise("jitter", p["jitter_scale"] * (1 + cells.point % 2), shared=True)
