"""The sum over orders of the factors, which are separate modes that a gradient cannot cross.

As in the Gibbs move between orders, the gamma shapes shift to suit each order: else they would
hold a chain to one. The shift is of their logarithms, so its Jacobian there is one.
"""

from itertools import permutations
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxfts.model.parameters.parameter import Position
from jaxfts.model.problem import Problem
from jaxfts.terms.seasonal.moves.gamma_processes import Processes
from jaxfts.terms.seasonal.moves.symmetry import insertion_orders, reordered
from jaxfts.terms.seasonal.shapes.learned import LearnedBasis
from jaxfts.terms.seasonal.weights.shrinkage import Shrunk

_MOST_FACTORS = 7  # for a sum over all their orders: 5,040
_LARGEST_LOG_DELTA = 60.0  # past this an order has no mass, and its gradient would overflow


def has_orders(problem: Problem) -> bool:
    return bool(problem.all(LearnedBasis)) and problem.sizes()["factor"] > 1


class Orders(NamedTuple):
    """Attributes:
    log_weights: the log density in each order, up to a constant.
    shifts: what each order adds to the log shapes of each process.
    """

    table: Int[Array, "orders K"]
    log_weights: Float[Array, " orders"]
    shifts: Float[Array, "M 2 orders"]

    @classmethod
    def of(cls, position: Position, problem: Problem) -> "Orders":
        own, factors = Processes.of(position, problem), problem.sizes()["factor"]
        if not has_orders(problem):
            nothing = jnp.zeros_like(own.log_shapes)
            return cls(jnp.arange(factors)[None], nothing[0, 0], nothing)
        table = insertion_orders(factors)
        if factors <= _MOST_FACTORS:
            table = np.array(list(permutations(range(factors))))

        # The shapes' terms depend only on which factors come first and last.
        ends = table[:, 0] * factors + table[:, -1]
        _, examples, kind = np.unique(ends, return_index=True, return_inverse=True)
        values = own.log_precisions[..., 0]
        offered = own._replace(log_precisions=values[:, table[examples].T])
        shifts = offered.likely_log_shapes() - own.likely_log_shapes()
        density = offered.log_shape_density(own.log_shapes + shifts).sum(axis=(0, 1))

        first, steps = (
            jnp.exp(jnp.minimum(log_delta, _LARGEST_LOG_DELTA)).sum(axis=0)
            for log_delta in (values, values[:, None] - values[:, :, None])
        )
        deltas = first[table[:, 0]] + steps.ravel()[table[:, :-1] * factors + table[:, 1:]].sum(1)
        return cls(jnp.asarray(table), density[kind] - deltas, shifts[..., kind])

    def apply(self, index: Array, position: Position, problem: Problem) -> Position:
        """The position in one of the orders."""
        shapes = [each.shapes for each in problem.all(Shrunk)]
        factors = zip(shapes, jnp.exp(self.shifts[..., index]), strict=True)
        position = position | reordered(position, problem, self.table[index])
        return position | {name: position[name] * factor for name, factor in factors}
