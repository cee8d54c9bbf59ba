"""Changes of the factors that leave every curve as it is: rotations, and changes of order."""

from itertools import permutations

import numpy as np
from jax import Array
from jaxtyping import Float

from jaxfts.model.parameters.parameter import Position
from jaxfts.model.problem import Problem
from jaxfts.numerics.products import small_product


def rotated(position: Position, problem: Problem, matrix: Float[Array, "K K"]) -> Position:
    """The basis and all that multiplies it. Each factor's scales and φ stay where they are."""
    names = [name for name, each in problem.parameters().items() if each.rotates]
    return {name: small_product(position[name], matrix) for name in names}


def reordered(position: Position, problem: Problem, order: Array) -> Position:
    """Everything that belongs to a factor. The new factor k is the old ``order[k]``."""
    names = [name for name, each in problem.parameters().items() if "factor" in each.dims]
    matrix = (np.arange(len(order))[:, None] == order[None]).astype(position["beta"].dtype)
    return {name: small_product(position[name], matrix) for name in names}


def insertion_orders(factors: int) -> np.ndarray:
    """Every order that moves one factor to another place, forwards and backwards."""
    found = {tuple(range(factors))}
    for origin, place in permutations(range(factors), 2):
        order = list(range(factors))
        order.insert(place, order.pop(origin))
        found |= {tuple(order), tuple(order[::-1])}
    return np.array(sorted(found))
