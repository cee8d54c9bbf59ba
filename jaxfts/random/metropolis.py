"""The Metropolis-Hastings rule."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxfts.compiling.platform import on_gpu

_MOST_SIDE_BY_SIDE = 3  # steps, whose outcomes number eight
_STEP_MODE, _STEP_SPREAD = 0.95, 0.31
_Pair = tuple[Array, Array]
Density = Callable[[Array], Array]  # the log density of each row


def two_modes(normal: Array, uniform: Array) -> Array:
    """Symmetric steps of unit variance, near ±1, since tiny ones waste a likelihood evaluation."""
    return _STEP_SPREAD * normal + jnp.sign(uniform - 0.5) * _STEP_MODE


def probability(log_ratio: Array) -> Array:
    """The acceptance probability. A proposal that overflowed is refused."""
    return jnp.where(jnp.isnan(log_ratio), 0, jnp.exp(jnp.minimum(log_ratio, 0)))


def walk(log_density: Density, start: Array, steps: Array, uniform: Array) -> tuple[Array, Array]:
    """Independent walks, one to a row of ``start``. Returns their ends, and each step's chance.

    A walk stays where rounding has made the density NaN, since no step could lead back there.
    """
    end, log_ratios = _walked(log_density, start, steps, uniform, np.zeros(len(steps), bool))
    return end, probability(log_ratios)


def guided_walk(
    log_density: Density, start: Array, steps: Array, uniform: Array
) -> tuple[Array, Array, Array]:
    """Each step twice: the second time reversed, if it was refused the first (Gustafson 1998).

    A pair's three points lie on a line. So after what ``walk`` gives comes the density's curvature
    along each step, which tunes a proposal far sooner than acceptances can.
    """
    twice, is_second = jnp.repeat(steps, 2, axis=0), np.arange(len(uniform)) % 2 == 1
    end, log_ratios = _walked(log_density, start, twice, uniform, is_second)
    first, second = log_ratios[::2], log_ratios[1::2]
    curvature = jnp.where(uniform[::2] < probability(first), first, -first) - second
    return end, probability(log_ratios), curvature


def _walked(
    log_density: Density, start: Array, steps: Array, uniform: Array, is_guided: np.ndarray
) -> _Pair:
    """The ends, and each step's log ratio. A guided step is reversed if it follows a refusal."""
    if on_gpu() and len(steps) <= _MOST_SIDE_BY_SIDE:
        return _side_by_side(log_density, start, steps, uniform, is_guided)

    def move(old: tuple, draw: tuple) -> tuple[tuple, Array]:
        (point, density, was_taken), (step, uniform, is_guided) = old, draw
        proposal = point + jnp.where(is_guided & ~was_taken[:, None], -step, step)
        log_ratio = (new_density := log_density(proposal)) - density
        taken = uniform < probability(log_ratio)
        point = jnp.where(taken[:, None], proposal, point)
        return (point, jnp.where(taken, new_density, density), taken), log_ratio

    # A first step that goes nowhere finds the density, so that it compiles once.
    steps = jnp.concatenate([jnp.zeros_like(steps[:1]), steps])
    uniform = jnp.concatenate([jnp.full_like(uniform[:1], -1), uniform])
    first = start, jnp.full(len(start), -jnp.inf, start.dtype), jnp.ones(len(start), bool)
    (end, *_), log_ratios = lax.scan(move, first, (steps, uniform, np.append(False, is_guided)))
    return end, log_ratios[1:]


def _side_by_side(
    log_density: Density, start: Array, steps: Array, uniform: Array, is_guided: np.ndarray
) -> _Pair:
    """The same, from the density at the end of every outcome."""
    accepted = outcomes(len(steps))
    signs = np.where(is_guided[:, None] & ~np.roll(accepted, 1, axis=0), -1, 1)
    moves = (accepted * signs).astype(steps.dtype)[..., None, None] * steps[:, None]
    ends = start[None] + moves.sum(axis=0)
    densities, numbers = jax.vmap(log_density)(ends), np.arange(len(ends), dtype=np.int32)[:, None]

    def at(number: Array) -> Array:
        return jnp.where(numbers == number[None], densities, 0).sum(axis=0)

    number, log_ratios = jnp.zeros(len(start), jnp.int32), []
    for step, own in enumerate(uniform):
        log_ratios.append(at(number + 2**step) - at(number))
        number = jnp.where(own < probability(log_ratios[-1]), number + 2**step, number)
    end = jnp.where((numbers == number[None])[..., None], ends, 0).sum(axis=0)
    return end, jnp.stack(log_ratios)


def outcomes(steps: int) -> Bool[np.ndarray, "steps outcomes"]:
    """Which steps are accepted in each outcome of a run of so many: the bits of its number."""
    return (np.arange(2**steps)[None] >> np.arange(steps)[:, None]) % 2 == 1


def outcome(log_densities: Float[Array, " outcomes"], uniforms: Float[Array, " steps"]) -> Array:
    """The outcome of a run of Metropolis steps, from the density at the end of every possible one.

    Each point on the way is the end of the outcome that refuses all later steps. So the densities
    can be found side by side, and the chain is the same (Brockwell's prefetching).
    """
    accepted = outcomes(len(uniforms))
    bits = 2 ** np.arange(len(uniforms), dtype=np.int32)[:, None]
    before = np.arange(len(log_densities), dtype=np.int32)[None] % bits
    taken = uniforms[:, None] < jnp.exp(log_densities[before + bits] - log_densities[before])
    return lax.argmax((taken == accepted).all(axis=0), 0, jnp.int32)
