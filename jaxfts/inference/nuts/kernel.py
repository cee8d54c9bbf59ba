"""BlackJAX's NUTS as a kernel for the driver, with its adaptation made step by step."""

from typing import Any

import blackjax
import jax
import jax.numpy as jnp
from blackjax.adaptation.mass_matrix import mass_matrix_adaptation
from blackjax.adaptation.step_size import dual_averaging_adaptation
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxfts.inference.nuts.charts import Guide
from jaxfts.inference.nuts.coordinates import constrain, evaluate, unconstrain
from jaxfts.model.parameters.parameter import Position
from jaxfts.model.problem import Problem
from jaxfts.model.state import Info, State

_ACCEPTANCE = 0.9  # at the usual 0.8, weak factors' funnels make a few draws diverge
_FIRST_STEP = 0.05
# Stan's scheme, in shares of the warm-up: the mass matrix is learned between each two of these.
_WINDOWS = (0.1, 0.2, 0.3, 0.5, 0.9)
_LEAST_WARMUP = 100  # with less, a window's variances are worse than none

_step_init, _step_update, _step_final = dual_averaging_adaptation(_ACCEPTANCE)
_mass_init, _mass_update, _mass_final = mass_matrix_adaptation(True)


def initial_state(position: Position, problem: Problem, guide: Guide) -> State:
    free = unconstrain(position, problem, guide)
    size = sum(block.size for block in free.values())
    tuning = {
        "guide": {"centre": guide.centre, "anchor": guide.anchor, **guide.constants},
        "free": free,
        "step": _step_init(_FIRST_STEP),
        "mass": _mass_init(size),
    }
    return State(position, _cast(tuning, guide.anchor.dtype), jnp.int32(0))


def step(key: Array, state: State, problem: Problem, warmup: Array) -> tuple[State, Info]:
    """One trajectory. The position then gets a relabelling from its conditional."""
    tuning, (key, order_key) = state.tuning, jax.random.split(key)
    stored, (flat, unravel) = dict(tuning["guide"]), ravel_pytree(tuning["free"])
    guide = Guide(stored.pop("centre"), stored.pop("anchor"), stored)

    def log_density(flat: Array) -> Array:
        """In JAX's default type, since BlackJAX's sums of weights start in that."""
        return evaluate(unravel(flat), problem, guide)[0].astype(float)

    adapting = state.sweeps < warmup
    averaged = ~adapting & (tuning["step"].step > 1)  # there is no average before an update
    size = jnp.where(averaged, _step_final(tuning["step"]), jnp.exp(tuning["step"].log_step_size))
    nuts = blackjax.nuts(log_density, size, tuning["mass"].inverse_mass_matrix)
    moved, info = nuts.step(key, nuts.init(flat))

    adapted = _adapt(tuning, moved.position, info.acceptance_rate, state.sweeps, warmup)
    tuning = tuning | _choose(adapting, _cast(adapted, flat.dtype), {k: tuning[k] for k in adapted})
    tuning["free"] = unravel(moved.position)
    position, _ = constrain(tuning["free"], problem, guide)
    for each in problem.components:
        position = each.relabelled(order_key, position, problem)
    stats = {
        "acceptance_rate": info.acceptance_rate,
        "diverging": info.is_divergent,
        "energy": info.energy,
        "n_steps": info.num_integration_steps,
        "step_size": size,
    }
    return State(position, tuning, state.sweeps + 1), stats


def _adapt(
    tuning: dict[str, Any], flat: Array, acceptance: Array, done: Array, warmup: Array
) -> dict[str, Any]:
    edges = (jnp.array(_WINDOWS) * warmup).astype(done.dtype)
    learning = (done >= edges[0]) & (done < edges[-1]) & (warmup >= _LEAST_WARMUP)
    step = _step_update(tuning["step"], acceptance)
    mass = _choose(learning, _mass_update(tuning["mass"], flat), tuning["mass"])
    restarted = {"step": _step_init(_step_final(step)), "mass": _mass_final(mass)}
    window_ends = learning & (done + 1 == edges[1:]).any()
    return _choose(window_ends, restarted, {"step": step, "mass": mass})


def _choose(condition: Array, new: Any, old: Any) -> Any:
    return jax.tree.map(lambda new, old: jnp.where(condition, new, old), new, old)


def _cast(tree: Any, dtype: Any) -> Any:
    """BlackJAX makes arrays of JAX's default types, whatever the sampler's precision."""

    def cast(leaf: Any) -> Array:
        return jnp.asarray(leaf, dtype if jnp.result_type(leaf).kind == "f" else jnp.int32)

    return jax.tree.map(cast, tree)
