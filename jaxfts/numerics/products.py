"""Matrix products in the forms that XLA handles well: within a CPU fusion, and on a GPU."""

from functools import reduce
from operator import add

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxfts.compiling.fusion import inside_fusion
from jaxfts.compiling.platform import on_gpu

# Within a fusion XLA has a tiled product up to these sizes, and beyond them a scalar loop.
_LONG, _SHORT = 128, 32
_MOST_SLICES = 8  # more would take too long to compile


def summed(values: Array, axis: int) -> Array:
    """Over a short axis. A GPU adds the slices, since a reduction would end its kernel."""
    if on_gpu() and values.shape[axis] <= _MOST_SLICES:
        return reduce(add, jnp.unstack(values, axis=axis))
    return values.sum(axis=axis)


def matrix_product(left: Float[Array, "a b *S"], right: Float[Array, "b c *S"]) -> Array:
    """Of small matrices, with the batch last."""
    return summed(left[:, :, None] * right[None], axis=1)


def summed_outer(
    left: Float[Array, "T a S"], right: Float[Array, "T b S"]
) -> Float[Array, "a b S"]:
    """A CPU adds the outer products up as it goes, or XLA would store them all first."""
    if on_gpu():
        return (left[:, :, None] * right[:, None]).sum(axis=0)
    zeros = jnp.zeros((left.shape[1], *right.shape[1:]), left.dtype)
    return lax.scan(
        lambda total, x: (total + x[0][:, None] * x[1][None], None), zeros, (left, right)
    )[0]


def small_product(left: Float[Array, "*batch b"], right: Float[Array, "b c"]) -> Array:
    """``left @ right``. A GPU multiplies and adds instead, which fuses with what lies around it."""
    if not on_gpu():
        return left @ right
    return (left[..., None] * lax.expand_dims(right, range(left.ndim - 1))).sum(axis=-2)


def row_products(left: Float[Array, "a c"], right: Float[Array, "b c"]) -> Float[Array, "a b"]:
    """``left @ right.T`` likewise, with no transpose for a GPU to make."""
    return (left[:, None] * right[None]).sum(axis=-1) if on_gpu() else left @ right.T


def product(left: Float[Array, "*batch b"], right: Float[Array, "b c"]) -> Float[Array, "*batch c"]:
    """``left @ right``. Within a CPU fusion it goes block by block, up to ten times faster."""
    if not inside_fusion():
        return small_product(left, right)
    return _blocked(left.reshape(-1, len(right)), right).reshape(*left.shape[:-1], right.shape[1])


def _blocked(left: Array, right: Array) -> Array:
    rows, (inner, columns) = len(left), right.shape
    if inner > _LONG:
        pairs = _blocks(left, 1, _LONG), _blocks(right, 0, _LONG)
        return lax.map(lambda pair: _blocked(*pair), pairs).sum(axis=0)
    if columns > _LONG:
        blocks = lax.map(lambda block: _blocked(left, block), _blocks(right, 1, _LONG))
        return blocks.swapaxes(0, 1).reshape(rows, -1)[:, :columns]
    if rows > (most := _LONG if columns <= _SHORT else _SHORT):
        blocks = lax.map(lambda block: block @ right, _blocks(left, 0, most))
        return blocks.reshape(-1, columns)[:rows]
    return left @ right


def _blocks(matrix: Array, axis: int, most: int) -> Array:
    """A stack of equal blocks, the last filled up with zeros."""
    count = -(-matrix.shape[axis] // most)
    padded = jnp.pad(matrix, [(0, -matrix.shape[axis] % count * (each == axis)) for each in (0, 1)])
    shape = list(padded.shape)
    shape[axis : axis + 1] = count, -1
    return jnp.moveaxis(padded.reshape(shape), axis, 0)


def weighted_grams(weights: Float[Array, "a b"], columns: Float[Array, "b K"]) -> Array:
    """C' diag(w) C for each row w of the weights, (a, K, K), from one triangle's products."""
    if on_gpu():  # where picking the triangle out and back costs more than the other half
        outer = columns[:, :, None] * columns[:, None]
        return (weights[:, :, None, None] * outer[None]).sum(axis=1)
    first, second = np.triu_indices(columns.shape[1])
    position = np.zeros((columns.shape[1],) * 2, np.int32)
    position[first, second] = position[second, first] = np.arange(len(first))
    return product(weights, columns[:, first] * columns[:, second])[:, position]
