"""A user's ``Family`` as a component. Its likelihood's derivatives come from JAX."""

from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxfts.data.curves import Curves
from jaxfts.model.data import Data
from jaxfts.model.general import prediction
from jaxfts.model.general.component import Code, General
from jaxfts.model.general.description import Absent
from jaxfts.model.general.priors import naming
from jaxfts.model.inputs import Inputs
from jaxfts.model.observation import Given, ObservationModel
from jaxfts.model.parameters import Draws, Position
from jaxfts.model.problem import Problem
from jaxfts.numerics.record import Record

Cells = Float[Array, "P cells"]
_LARGE_LOG_MEAN = 15.0  # where a count's Poisson variation is nothing beside its overdispersion


class Differentiated(Record):
    """Each cell's likelihood under a user's distribution. It is flat in an unobserved cell.

    There the distribution is given a count that was seen, and a θ that suits it, since a NaN would
    reach the derivatives through any mask.
    """

    code: Code = eqx.field(static=True)
    parameters: Position
    counts: Cells
    observed: Cells

    def log_likelihood(self, theta: Cells) -> Cells:
        seen = self.observed > 0
        given = self.counts, jnp.where(seen, theta, jnp.log1p(self.counts))
        return jnp.where(seen, self.code.function(self.parameters, given), 0).astype(theta.dtype)

    def derivatives(self, theta: Cells) -> tuple[Cells, Cells, Cells]:
        """The curvature is cut off at zero, since it serves as a proposal's precision."""
        first = prediction.derivative(self.log_likelihood)
        second = prediction.derivative(first)
        slope, bend, third = (
            _or_zero(f(theta)) for f in (first, second, prediction.derivative(second))
        )
        return slope, jnp.maximum(-bend, 0), third


def _or_zero(values: Array) -> Array:
    return jnp.where(jnp.isfinite(values), values, 0)


class GeneralFamily(General, ObservationModel):
    """For counts."""

    @classmethod
    def of(cls, inputs: Inputs) -> Self:
        family: Any = inputs.model.family

        def log_probability(p: Position, given: tuple[Array, Array]) -> Array:
            counts, theta = given
            p = {k: x.reshape(-1, 1) if k in family.by_place else x for k, x in p.items()}
            with jax.numpy_rank_promotion("allow"):
                return family.distribution(p, theta).log_prob(counts)

        example = np.zeros((inputs.places, 1))
        return cls(Code(family, inputs.places, log_probability, (example, example)))

    def likelihood(self, position: Position, data: Data) -> Differentiated:
        counts = jnp.where(data.observed > 0, data.counts, data.counts.max())
        return Differentiated(self.code, self.own(position), counts, data.observed)

    def check_start(self, problem: Problem, curves: Curves) -> None:
        start, data = self.guess(np.zeros(0)), problem.data
        with naming(self.code.part, "distribution"):
            likelihood = self.likelihood(jax.tree.map(jnp.asarray, start), data)
            values = jax.jit(Differentiated.log_likelihood)(likelihood, self.guess_theta(data))
            if (impossible := ~np.isfinite(values)).any():
                raise ValueError(
                    f"it gives the value {data.counts[impossible][0]:g} no finite density at the "
                    "priors' medians. It must allow every value in the data."
                )

    def _predict(self, function: Callable[..., Any], given: Given, *cells: Any) -> Any:
        if isinstance(self.code.part, Absent):
            self.code.part.refuse()
        with naming(self.code.part, "distribution"):
            return function(prediction.Batch.of(self.code, given.parameters, cells[0]), *cells)

    def mean(self, linear: np.ndarray, given: Given) -> np.ndarray:
        return self._predict(prediction.mean, given, linear, given.noise_scale)

    def draw(self, rng: np.random.Generator, theta: np.ndarray, given: Given) -> np.ndarray:
        return self._predict(prediction.draw, given, theta, rng)

    def log_probability(self, counts: np.ndarray, linear: np.ndarray, given: Given) -> np.ndarray:
        guess = self.link(counts, np.ones(1), given.trials)
        cells = linear, given.noise_scale, counts, guess
        return self._predict(prediction.log_probability, given, *cells)

    def overdispersion(self, draws: Draws) -> np.ndarray:
        named = {k: x[..., None] if k in self.code.by_place else x for k, x in draws.items()}
        theta = np.full((*draws["sigma_eps"].shape, 1), _LARGE_LOG_MEAN)
        given = Given(named, *[np.ones(1)] * 4)
        return self._predict(prediction.relative_variance, given, theta)[..., 0]


class GeneralRealFamily(GeneralFamily):
    """For real values that are not negative, since θ is their log mean."""

    integer = False

    @classmethod
    def check(cls, curves: Curves, precision: str) -> None:
        if np.nanmin(curves.values) < 0 or not np.nanmax(curves.values) > 0:
            raise ValueError(
                "A Family takes θ as the log mean, so its values must be positive or zero, and not "
                'all zero; for others use `family="normal"`.'
            )

    @staticmethod
    def link(counts: np.ndarray, exposure: np.ndarray, trials: np.ndarray) -> np.ndarray:
        least = counts[counts > 0].min(initial=1.0) / 2
        return np.log(np.maximum(counts, least) / exposure)
