"""The pure sweep as a BlackJAX algorithm, for a researcher's own ``jit``, ``vmap`` and ``scan``."""

from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxfts.assembly import Model
from jaxfts.data.curves import Curves
from jaxfts.inference.nuts.coordinates import PREFIX
from jaxfts.inference.sweep import SWEEPS, sweep
from jaxfts.interop.density import LogDensity
from jaxfts.interop.target import Target
from jaxfts.model.observation.family import ObservationModel
from jaxfts.model.parameters.parameter import Position
from jaxfts.model.problem import Problem, RoughFit
from jaxfts.model.state import Info, State
from jaxfts.sampling import kernels

if TYPE_CHECKING:
    from blackjax.base import SamplingAlgorithm


class _Workspace(NamedTuple):
    tuning: dict[str, Array]
    sweeps: Array
    problem: Problem | None  # None where the sampler's own data serve


class GibbsState(NamedTuple):
    """``position`` holds every parameter by name, and may be edited. ``internal`` is private."""

    position: Position
    internal: _Workspace


@partial(jax.jit, static_argnames="kernel")
def _start(
    key: Array, problem: Problem, rough: RoughFit, given: Position, kernel: str
) -> tuple[State, Problem]:
    """A first state, and the problem on its device. Every sampler of one shape shares the code."""
    return kernels.init(key, problem, rough, given, kernel), problem


def gibbs_sampler(
    data: Curves, model: Model | None = None, *, kernel: str = "fast", warmup: int = 500
) -> "SamplingAlgorithm":
    """``init`` and ``step(key, state) -> (state, acceptance probabilities)``.

    ``init(position, key)`` starts at a position, and fills in any parameters that it lacks.
    ``init(key)`` starts near a rough fit, with a state that carries its data: states of data sets
    of one shape can be stacked and stepped under one ``vmap``. ``step`` also takes ``offset``, a
    term of your own in θ's mean.

    Both are pure, and work in float64 if JAX's 64-bit mode is on when this is called. Proposals
    adapt during a state's first ``warmup`` steps: discard those.
    """
    from blackjax.base import SamplingAlgorithm

    if kernel not in tuple(SWEEPS):
        raise ValueError(
            f"kernel must be fast or paper, not {kernel!r}; for NUTS, give jaxfts.log_density to "
            "blackjax.nuts."
        )
    target = Target.of(data, model, kernel=kernel, warmup=warmup)

    def wrap(state: State, problem: Problem, held: Problem | None) -> GibbsState:
        position = target.for_user(state.position, problem)
        return GibbsState(position, _Workspace(state.tuning, state.sweeps, held))

    def start(key: Array, given: Position, *, holds_data: bool) -> GibbsState:
        state, problem = _start(key, target.problem, target.rough, given, kernel)
        return wrap(state, problem, problem if holds_data else None)

    def init(position: Any = None, rng_key: Array | None = None, *, key: Any = None) -> GibbsState:
        key = rng_key if key is None else key  # BlackJAX's name for it, or ours
        if key is None and not isinstance(position, Mapping):
            position, key = None, position
        if position is None:
            if key is None:
                raise TypeError("init needs a random key, a position, or both.")
            return start(key, {}, holds_data=True)
        if isinstance(position, Mapping) and any(name.startswith(PREFIX) for name in position):
            position = LogDensity(target).constrain(dict(position), latent=True)
        given = target.for_sampler(position, target.problem, whole=False)
        target.check_values(position)
        return start(jax.random.key(0) if key is None else key, given, holds_data=False)

    @jax.jit
    def step(
        key: Array, state: GibbsState, offset: ArrayLike | None = None
    ) -> tuple[GibbsState, Info]:
        tuning, sweeps, held = state.internal
        problem = jax.tree.map(jnp.asarray, target.problem) if held is None else held
        position = target.for_sampler(state.position, problem)
        position["theta"] = problem.one(ObservationModel).pin(position["theta"], problem.data)
        shifted, present = target.shifted(problem, offset), State(position, tuning, sweeps)
        moved, info = sweep(key, present, shifted, jnp.int32(warmup), kernel)
        return wrap(moved, problem, held), info

    return SamplingAlgorithm(init, step)
