"""A user's ``Family`` as a component. Its likelihood's derivatives come from JAX."""

from collections.abc import Callable
from functools import partial
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxfts.compiling.fusion import fused
from jaxfts.compiling.tracing import begun, finished
from jaxfts.data.curves import Curves
from jaxfts.model.inputs.data import Data
from jaxfts.model.inputs.inputs import Inputs
from jaxfts.model.interface import overrides
from jaxfts.model.observation.family import Given, ObservationModel
from jaxfts.model.observation.likelihood import Logistic
from jaxfts.model.parameters.parameter import Draws, Position
from jaxfts.model.problem import Problem
from jaxfts.model.user import prediction
from jaxfts.model.user.code import Code
from jaxfts.model.user.component import UserComponent
from jaxfts.model.user.description import Absent
from jaxfts.model.user.priors import naming
from jaxfts.numerics.record import Record
from jaxfts.structure import PolyaGamma

Cells = Float[Array, "P cells"]
_AGREEMENT = 1e-3  # of a declared likelihood with the distribution's; NumPyro's rounds to 1e-5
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
    work: list[Array] | None = None  # all that does not depend on θ, if it has been computed
    at_anchor: Any = None  # and its derivatives at the anchor, the only place where they are used

    def _masked(self, known: tuple[Position, Cells, Cells], theta: Cells) -> Cells:
        parameters, counts, observed = known
        given = counts, jnp.where(observed > 0, theta, jnp.log1p(counts))
        return jnp.where(observed > 0, self.code.function(parameters, given), 0).astype(theta.dtype)

    def begin(self) -> list[Array] | None:
        return begun(self._masked, (self.parameters, self.counts, self.observed), self.counts)

    def log_likelihood(self, theta: Cells) -> Cells:
        return finished(
            self._masked, (self.parameters, self.counts, self.observed), theta, self.work
        )

    def derivatives(self, theta: Cells) -> tuple[Cells, Cells, Cells]:
        """The curvature is cut off at zero, since it serves as a proposal's precision."""
        if self.at_anchor is not None:
            return self.at_anchor
        first = prediction.derivative(self.log_likelihood)
        second = prediction.derivative(first)
        slope, bend, third = (
            _or_zero(f(theta)) for f in (first, second, prediction.derivative(second))
        )
        return slope, jnp.maximum(-bend, 0), third


def _call(family: Any, method: str, p: Position, cells: Array) -> Any:
    p = {k: x.reshape(-1, 1) if k in family.by_place else x for k, x in p.items()}
    with jax.numpy_rank_promotion("allow"):
        return getattr(family, method)(p, cells)


def _or_zero(values: Array) -> Array:
    return jnp.where(jnp.isfinite(values), values, 0)


class GeneralFamily(UserComponent, ObservationModel):
    """For counts.

    Attributes:
        logistic: the code of its Pólya-Gamma structure, if it declares that.
        work, at_anchor: those of its likelihood, while its parameters are held.
    """

    logistic: Code | None = eqx.field(static=True)
    work: list[Array] | None = None
    at_anchor: Any = None

    @classmethod
    def of_family(cls, family: Any, inputs: Inputs) -> Self:
        def log_probability(p: Position, given: tuple[Array, Array]) -> Array:
            return _call(family, "distribution", p, given[1]).log_prob(given[0])

        def exponents(p: Position, counts: Array) -> list[Array]:
            if not isinstance(found := _call(family, "structure", p, counts), PolyaGamma):
                raise TypeError(f"it gives a {type(found).__name__}, not a PolyaGamma.")
            return [jnp.broadcast_to(x, counts.shape).astype(counts.dtype) for x in found]

        example = np.zeros((inputs.places, 1))
        code = Code(family, inputs.places, log_probability, (example, example))
        declares = overrides(family, "structure")
        return cls(code, Code(family, inputs.places, exponents, example) if declares else None)

    def codes(self) -> list[Code]:
        return [self.code, self.logistic] if self.logistic else [self.code]

    @fused
    def held(self, position: Position, data: Data, anchor: Cells) -> Self:
        """For steps that leave its parameters as they are. Much of a density has no θ in it."""
        if self.logistic:
            return self
        stated = self._stated(position, data)
        return self.replace(work=stated.begin(), at_anchor=stated.derivatives(anchor))

    def _stated(self, position: Position, data: Data) -> Differentiated:
        counts = jnp.where(data.observed > 0, data.counts, data.counts.max())
        return Differentiated(
            self.code, self.own(position), counts, data.observed, self.work, self.at_anchor
        )

    def likelihood(self, position: Position, data: Data) -> Differentiated | Logistic:
        stated = self._stated(position, data)
        if self.logistic is None:
            return stated
        successes, failures, shift = self.logistic.function(stated.parameters, stated.counts)
        return Logistic(data.observed * successes, data.observed * failures, shift)

    def log_likelihood(self, position: Position, data: Data) -> Array:
        return self._stated(position, data).log_likelihood(position["theta"])

    def distribution(self, position: Position, data: Data) -> Any:
        return _call(self.code.part, "distribution", self.own(position), position["theta"])

    def check_start(self, problem: Problem, curves: Curves) -> None:
        start: Any = self.centre()
        data, theta = problem.data, self.guess_theta(problem.data)
        with naming(self.code.part, "distribution"):
            stated = partial(jax.jit(Differentiated.log_likelihood), self._stated(start, data))
            if (impossible := ~np.isfinite(values := stated(theta))).any():
                raise ValueError(
                    f"it gives the value {data.counts[impossible][0]:g} no finite density at the "
                    "priors' medians. It must allow every value in the data."
                )
        if self.logistic is None:
            return
        with naming(self.code.part, "structure"):
            declared = jax.jit(lambda x: self.likelihood(start, data).log_likelihood(x))
            for step in (-1.0, 1.0):
                gains = stated(theta + step) - values, declared(theta + step) - declared(theta)
                if not np.allclose(*gains, _AGREEMENT, _AGREEMENT):
                    raise ValueError(
                        "it does not change with θ as the distribution's log probability does; "
                        "correct it, or leave the method out."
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
