"""The scale of ε: each place's σ_ε, times exp h in each season if it has stochastic volatility.

Without that, the scales have a last axis of length one.
"""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxfts.model.parameters.parameter import Position

NOISE_VOLATILITY = "noise_volatility"  # h


def season_scales(position: Position) -> Float[Array, "P #n"]:
    scale = position["sigma_eps"][:, None]
    return scale * jnp.exp(position[NOISE_VOLATILITY]) if NOISE_VOLATILITY in position else scale


def cell_scales(position: Position) -> Float[Array, "P #cells"]:
    return _by_cell(season_scales(position), position)


def cell_volatility(position: Position) -> Float[Array, "P cells"] | float:
    """h, or zero."""
    return _by_cell(position[NOISE_VOLATILITY], position) if NOISE_VOLATILITY in position else 0.0


def _by_cell(seasons: Float[Array, "P #n"], position: Position) -> Float[Array, "P #cells"]:
    count = seasons.shape[1]
    return seasons if count == 1 else jnp.repeat(seasons, position["theta"].shape[1] // count, 1)
