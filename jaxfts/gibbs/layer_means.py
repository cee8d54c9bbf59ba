"""A layer's terms that are the same in every season, with its state integrated out."""

from itertools import accumulate

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxfts.model.components.mean import Mean
from jaxfts.model.components.mean_season import MeanSeason
from jaxfts.model.components.place_means import PlaceMeans
from jaxfts.model.parameters import Position
from jaxfts.model.state import State
from jaxfts.numerics.linear_algebra import diagonal, draw_from_precision, log_integral
from jaxfts.numerics.products import product
from jaxfts.numerics.special import log
from jaxfts.random.metropolis import walk
from jaxfts.random.noise import Noise

Means = list[Mean | PlaceMeans | MeanSeason]
_WALK, _STEP = 3, 0.9  # random-walk steps of the log of the bends' scale, and their size


def regress(
    noise: Noise,
    state: State,
    terms: Means,
    errors: Float[Array, "cells 1+C S"],
    precision: Float[Array, "cells S"],
) -> tuple[Position, Float[Array, "cells S"]]:
    """The terms' changes, and what those explain of the filter's errors.

    The first column is already perturbed, so only the prior's share of the noise is added here.
    With a mean season, one more column is last: the data as they are.
    """
    rows = errors.shape[2]
    parts = [state.position[each.name].reshape(rows, -1) for each in terms]
    old = jnp.hstack(parts)
    design = errors[:, 1 : 1 + old.shape[1]]
    weighted = design * precision[:, None]
    if rows == 1:
        table = product(weighted[..., 0].T, errors[..., 0])[None]
    else:
        table = (weighted[:, :, None] * errors[:, None]).sum(axis=0).transpose(2, 0, 1)
    gram, changes, ends = table[..., 1 : 1 + old.shape[1]], Position(), [state]
    if isinstance(terms[-1], MeanSeason):
        scale = _walk_bend_scale(noise, state, terms, gram, table[..., -1], old)
        changes["sigma_bend"] = scale - state.position["sigma_bend"]
        ends.append(state.moved({"sigma_bend": scale}))
    prior = jnp.stack([_priors(each, terms, rows) for each in ends])
    linear = table[None, ..., 0] - prior * old[None]
    linear += jnp.sqrt(prior) * noise.normal(old.shape)[None]
    solved = draw_from_precision(gram[None] + diagonal(prior), linear, jnp.zeros_like(linear))
    # Rounding can make the system singular. The scale moved with the terms integrated out, so it
    # cannot move without them. Both stay unless the system is solved at the old scale and at the
    # new, which is a rule that the reverse move obeys too.
    is_solved = jnp.isfinite(solved).all(axis=(0, 2))
    changes = {name: jnp.where(is_solved[0], value, 0) for name, value in changes.items()}
    change = jnp.where(is_solved[:, None], solved[-1], 0)
    parts = jnp.split(change, list(accumulate(each.shape[1] for each in parts[:-1])), axis=1)
    changes |= {each.name: part for each, part in zip(terms, parts, strict=True)}
    return changes, (design * change.T[None]).sum(axis=1)


def _priors(state: State, terms: Means, rows: int) -> Float[Array, "S C"]:
    precisions = (
        x.precision(state) if isinstance(x, MeanSeason) else x.precision(state.position)
        for x in terms
    )
    return jnp.hstack([each.reshape(rows, -1) for each in precisions])


def _walk_bend_scale(
    noise: Noise, state: State, terms: Means, gram: Array, slope: Array, old: Array
) -> Array:
    """The bends would pin their scale, so they are integrated out too."""
    season = terms[-1]
    assert isinstance(season, MeanSeason)

    def log_density(rise: Array) -> Array:
        scale = state.position["sigma_bend"] * jnp.exp(rise[0, 0])
        prior = _priors(state.moved({"sigma_bend": scale}), terms, 1)
        density = (log(prior) - prior * old**2).sum(axis=1) / 2 + season.log_prior_of_log(
            log(scale)
        )
        return density + log_integral((gram + diagonal(prior))[0], (slope - prior * old)[0])

    steps, start = _STEP * noise.normal((_WALK, 1, 1)), jnp.zeros((1, 1), noise.dtype)
    rise, _ = walk(log_density, start, steps, noise.uniform((_WALK, 1)))
    return state.position["sigma_bend"] * jnp.exp(rise[0, 0])
