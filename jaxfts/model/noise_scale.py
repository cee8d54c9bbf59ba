"""The scale of ε: each place's σ_ε, times exp h in each season if it has stochastic volatility.

Without that, each of these has a last axis of length one.
"""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxfts.model.parameters import Position

NOISE_VOLATILITY = "noise_volatility"  # h


def season_scales(position: Position) -> Float[Array, "P #n"]:
    scale = position["sigma_eps"][:, None]
    return scale * jnp.exp(position[NOISE_VOLATILITY]) if NOISE_VOLATILITY in position else scale


def cell_scales(position: Position) -> Float[Array, "P #cells"]:
    scales = season_scales(position)
    if NOISE_VOLATILITY not in position:
        return scales
    return jnp.repeat(scales, position["theta"].shape[1] // scales.shape[1], axis=1)
