"""A linear Gaussian state-space model, and what filtering it gives."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxfts.numerics.special import log

Scalars = Float[Array, "T *S"]
States = Float[Array, "T d *S"]
Columns = Float[Array, "T C *S"]


class System(NamedTuple):
    transition: Float[Array, "T d d *S"]
    variance: States
    loading: States

    @classmethod
    def sum_of(cls, systems: list["System"]) -> "System":
        """For the sum of independent systems."""
        size, first, rows = sum(each.loading.shape[1] for each in systems), 0, []
        for each in systems:
            last, edges = first + each.loading.shape[1], [(0, 0)] * each.transition.ndim
            edges[2] = first, size - last
            rows.append(jnp.pad(each.transition, edges))
            first = last
        _, variances, loadings = zip(*systems, strict=True)
        return cls(*map(_joined, (rows, variances, loadings)))


class Filtered(NamedTuple):
    """The filter is linear in y, so it runs on C columns of data at once."""

    errors: Columns  # of the one-step forecasts
    precision: Scalars  # of those errors
    covariance: States  # of the state with the forecast

    def log_likelihood(self) -> Float[Array, "*S"]:
        """Of the first column, up to a constant."""
        determinant = log(jnp.where(self.precision > 0, self.precision, 1))
        return (determinant - self.precision * self.errors[:, 0] ** 2).sum(axis=0) / 2


def _joined(parts: Sequence[Array]) -> Array:
    """Along the state's axis, with their other axes broadcast."""
    time, _, *rest = np.broadcast_shapes(*((len(x), 1, *x.shape[2:]) for x in parts))
    return jnp.hstack([jnp.broadcast_to(x, (time, x.shape[1], *rest)) for x in parts])
