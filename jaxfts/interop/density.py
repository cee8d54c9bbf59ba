"""``log_density`` and ``numpyro_model``: the posterior for any gradient-based sampler."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxfts.assembly import Model
from jaxfts.data.curves import Curves
from jaxfts.inference.nuts import coordinates
from jaxfts.inference.nuts.charts import Guide
from jaxfts.inference.nuts.coordinates import Coordinates
from jaxfts.interop.target import Target
from jaxfts.model.density import log_joint
from jaxfts.model.parameters.parameter import Position
from jaxfts.model.problem import Problem, RoughFit
from jaxfts.sampling import kernels

# At the top level, so that data sets of one shape share their compiling.
_guide_for = jax.jit(coordinates.guide_for)
_evaluate = jax.jit(coordinates.evaluate)
_log_joint = jax.jit(log_joint)


@jax.jit
def _initial(key: Array, problem: Problem, rough: RoughFit, guide: Guide) -> Coordinates:
    position = kernels.init(key, problem, rough, {}, "fast").position
    with jax.default_matmul_precision("highest"):
        return coordinates.unconstrain(position, problem, guide)


class LogDensity:
    """The log posterior on unconstrained coordinates. ``jaxfts.log_density`` makes one.

    Each method's ``offset`` is a term of the user's own, added to θ's mean: any array that
    broadcasts to the shape of the counts.
    """

    def __init__(self, target: Target) -> None:
        self._target = target
        with jax.ensure_compile_time_eval():
            self._guide = _guide_for(target.problem, target.rough, {})
        blocks = jax.eval_shape(
            coordinates.unconstrain, self._guide.centre, target.problem, self._guide
        )
        self._shapes = {name: block.shape for name, block in blocks.items()}

    def __call__(self, position: Coordinates, *, offset: ArrayLike | None = None) -> Array:
        """The log density, up to a constant. It is pure and differentiable."""
        return self._evaluated(position, offset)[0]

    def init(self, key: Array) -> Coordinates:
        """A random starting point near a rough fit to the data, as a dict of arrays."""
        return _initial(key, self._target.problem, self._target.rough, self._guide)

    def constrain(
        self, position: Coordinates, *, offset: ArrayLike | None = None, latent: bool = False
    ) -> Position:
        """The parameters, by their names in a fit's posterior; with ``latent``, all of them.

        The factors are in no particular order, since the density is summed over their orders.
        """
        named = self._evaluated(position, offset)[1]
        parameters = self._target.schema.parameters
        return {name: x for name, x in named.items() if latent or not parameters[name].latent}

    def log_joint(self, position: Position, *, offset: ArrayLike | None = None) -> Array:
        """log p(parameters, counts) at a position of ``gibbs_sampler``, up to a constant."""
        problem = self._target.shifted(self._target.problem, offset)
        return _log_joint(self._target.for_sampler(position, problem), problem)

    def _evaluated(self, free: Any, offset: ArrayLike | None) -> tuple[Array, Position]:
        shapes = {k: jnp.shape(x) for k, x in free.items()} if isinstance(free, Mapping) else None
        if shapes != self._shapes:
            raise ValueError(
                f"the position must have the names and shapes that init gives, {self._shapes}. For "
                "several positions use jax.vmap, and for named parameters use log_joint."
            )
        problem = self._target.shifted(self._target.problem, offset)
        free = {name: jnp.asarray(x, problem.data.counts.dtype) for name, x in free.items()}
        density, position = _evaluate(free, problem, self._guide)
        return density, self._target.for_user(position, problem)


def log_density(data: Curves, model: Model | None = None) -> LogDensity:
    """The log posterior as a function of unconstrained values, for BlackJAX or any optimiser.

    It works in float64 if JAX's 64-bit mode is on when this is called.
    """
    return LogDensity(Target.of(data, model))


def numpyro_model(
    data: Curves, model: Model | None = None, *, generative: bool = False
) -> Callable[..., Position]:
    """The model for NumPyro. Calling it returns every parameter by name, the latent ones included.

    Within a model of your own, call it with ``offset=`` to add a term to θ's mean.

    By default it is the posterior, in the form in which NUTS mixes best: the sample sites are the
    coordinates of ``log_density``, and a fit's variables are deterministic sites. To draw from it,
    or to set a parameter, is an error.

    If ``generative``, each parameter is a sample site with its prior, and so are the ``counts``.
    That suits ``Predictive``, ``condition`` and ``substitute``. To observe the counts, call it with
    ``counts=data.values``.
    """
    if not generative:
        return partial(_numpyro_model, log_density(data, model))
    from jaxfts.interop.generative.sites import generative_model  # NumPyro is slow to import

    return partial(generative_model, Target.of(data, model))


def _numpyro_model(density: LogDensity, offset: ArrayLike | None = None) -> Position:
    from jaxfts.interop.whitened import whitened_model  # NumPyro is slow to import

    reported = [name for name, each in density._target.schema.parameters.items() if not each.latent]
    return whitened_model(density._shapes, partial(density._evaluated, offset=offset), reported)
