"""What a sweep updates (``State``), and what it reports (``Info``)."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jaxtyping import Int

from jaxfts.model.parameters.parameter import Position
from jaxfts.numerics.record import Record

# Each move's acceptance probabilities, by name, in the shape of its step size. What goes by a name
# with a leading underscore is for the adaptation alone.
Info = dict[str, Array]
MOST_MOVES = 32  # that one sweep reports
Arrays = tuple[Array, ...]


class State(Record):
    """One chain: its position, and a workspace that can be rebuilt from the position.

    Attributes:
        tuning: the proposals' settings. They adapt in warm-up, and never change the posterior.
        sweeps: how many the chain has made.
        tail_weights: the weights ξ that make t variates normal, by their term's name. Each sweep
            draws them afresh and then drops them.
    """

    position: Position
    tuning: dict[str, Any]
    sweeps: Int[Array, ""]
    tail_weights: dict[str, Array] = eqx.field(default_factory=dict)

    def moved(self, changes: Position) -> "State":
        return self.replace(position=self.position | changes)

    def weighted(self, weights: dict[str, Array]) -> "State":
        return self.replace(tail_weights=self.tail_weights | weights)


def combine(*infos: Info) -> Info:
    """Several steps' reports as one. Those of one name are joined."""
    combined: Info = {}
    for name, values in (item for info in infos for item in info.items()):
        combined[name] = jnp.append(combined[name], values) if name in combined else values
    return combined


class StepSize(NamedTuple):
    """A proposal's log step size, in ``State.tuning``, which adapts to a move's acceptance.

    Attributes:
        move: the name of that acceptance in the ``Info``.
        target: the acceptance that it aims at.
        largest, first: its bound, and where it starts.
        dims: its shape, by the names or the lengths of its axes.
    """

    name: str
    move: str
    target: float
    largest: float
    first: Any
    dims: tuple[str | int, ...] = ()
