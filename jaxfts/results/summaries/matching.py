"""How well each factor's draws agree on one shape.

Matching gives every draw the order and signs that best fit a reference, so it makes a mean shape
even out of frames that point anywhere. A factor must therefore beat what matching does by chance.
"""

import numpy as np
import xarray as xr

from jaxfts.numerics.splines import ThinPlate
from jaxfts.results.labels import match_factors
from jaxfts.results.posterior import Posterior

# A factor is weak unless its match closes this share of the gap between chance and 1.
LEAST_GAIN = 1 / 3
CHANCE_DRAWS = 500  # puts the chance level within about 0.02
ROUNDING = 1e-6  # a single draw matches itself, and so does chance


def match_quality(posterior: Posterior) -> dict[str, xr.Variable]:
    """The coordinates `match`, `chance_match` and `weak`, along `factor`."""
    basis = posterior.draws["basis"].values
    factors = basis.shape[-1]
    if not posterior.learns_basis:
        match, chance = np.ones(factors), 0.0
    else:
        splines = len(ThinPlate.at(posterior.data.points).penalty)
        match, chance = _mean_length(basis), _chance(basis, splines)
    weak = match < chance + LEAST_GAIN * (1 - chance) + ROUNDING
    columns = {"match": match, "chance_match": np.full(factors, chance), "weak": weak}
    return {name: xr.Variable("factor", column) for name, column in columns.items()}


def _mean_length(basis: np.ndarray) -> np.ndarray:
    """The norm of each factor's mean unit shape: 1 if all draws agree, and 0 if they cancel."""
    total = np.einsum("cdpk,cdk->pk", basis, np.einsum("cdpk,cdpk->cdk", basis, basis) ** -0.5)
    return np.linalg.norm(total, axis=0) / (basis.shape[0] * basis.shape[1])


def _chance(basis: np.ndarray, splines: int) -> float:
    """The best match among frames that hold no shapes, of two kinds.

    One is uniform among all frames of splines. The other is each draw turned at random within its
    own span, as when the data fix the space of curves but not its axes.
    """
    rng = np.random.default_rng(0)
    frames = basis.reshape(-1, *basis.shape[2:])
    frames = frames[:: max(len(frames) // CHANCE_DRAWS, 1)]
    count, _, factors = frames.shape

    def uniform(rows: int) -> np.ndarray:
        # QR's signs are not uniform, but matching sets the signs.
        return np.linalg.qr(rng.standard_normal((count, rows, factors)))[0]

    shapeless = [uniform(splines)]
    if factors > 1:  # a single shape has no other axis to turn to
        shapeless.append(frames @ uniform(factors))
    return max(_mean_length(_matched(each[None])).max() for each in shapeless)


def _matched(frames: np.ndarray) -> np.ndarray:
    order, signs = match_factors(frames, np.ones_like(frames[:, :, 0]))
    return np.take_along_axis(frames, order[:, :, None], axis=-1) * signs[:, :, None]
