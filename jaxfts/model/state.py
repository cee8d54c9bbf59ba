"""What a sweep updates (``State``), and what it reports (``Info``)."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jaxtyping import Int

from jaxfts.model.parameters import Position
from jaxfts.numerics.record import Record

# Each move's acceptance probabilities, by name, in the shape of its step size. What goes by a name
# with a leading underscore is for the adaptation alone.
Info = dict[str, Array]
Arrays = tuple[Array, ...]


class State(Record):
    """One chain: its position, and a workspace that can be rebuilt from the position.

    Attributes:
        tuning: the proposals' settings. They adapt in warm-up, and never change the posterior.
        sweeps: how many the chain has made.
        tail_weights: ξ for each autoregression. Each sweep draws them afresh and then drops them.
    """

    position: Position
    tuning: dict[str, Any]
    sweeps: Int[Array, ""]
    tail_weights: dict[str, Array] = eqx.field(default_factory=dict)

    def moved(self, changes: Position) -> "State":
        return self.replace(position=self.position | changes)


def combine(*infos: Info) -> Info:
    """Several steps' reports as one. Those of one name are joined."""
    combined: Info = {}
    for name, values in (item for info in infos for item in info.items()):
        combined[name] = jnp.append(combined[name], values) if name in combined else values
    return combined
