"""A data set as the sampler reads it."""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from jaxfts.numerics.record import Record


class Data(Record):
    """It is a traced argument, so only its shapes cause compiling."""

    counts: Float[Array, "P cells"]  # zero where unobserved
    observed: Float[Array, "P cells"]  # one or zero
    offset: Float[Array, "P cells"]
    trials: Float[Array, "P cells"] | None
    active: Float[Array, " n"]  # zero for the leading seasons that only pad a short data set
    gaps: Int[Array, " P*cells"]  # flat indices of all cells, with those to impute first

    @property
    def places(self) -> int:
        return self.counts.shape[0]

    @property
    def seasons(self) -> int:
        return len(self.active)

    @property
    def points(self) -> int:
        return self.counts.shape[1] // self.seasons

    @property
    def active_cells(self) -> Float[Array, " cells"]:
        return jnp.repeat(self.active, self.points)

    def by_season(self, cells: Float[Array, "P cells"]) -> Float[Array, "P n m"]:
        return cells.reshape(len(cells), self.seasons, -1)

    def completed(self, counts: Float[Array, "P cells"]) -> "Data":
        """As if every cell had been observed, with these counts."""
        active = jnp.broadcast_to(self.active_cells, counts.shape)
        return self.replace(counts=counts * active, observed=active)
