"""What forecasts and model checks ask of a user's family, for all the draws at once."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfts.model.observation.family import MAX_LOG_MEAN
from jaxfts.model.observation.likelihood import quadrature_size
from jaxfts.model.user.code import Code
from jaxfts.random.counts import draw_poisson

_COLUMNS = 16  # the cells are padded to a multiple of this, so that few shapes compile
_NEWTON_STEPS = 12


class Batch(NamedTuple):
    """Arrays of one shape as (draw, row, cell), and the parameters of each draw.

    A row is a place, or else any axis along which only the parameters that are by place vary.
    """

    code: Code
    parameters: dict[str, np.ndarray]
    shape: tuple[int, ...]
    draws: int

    @classmethod
    def of(cls, code: Code, named: Mapping[str, np.ndarray], cells: np.ndarray) -> "Batch":
        shared = {k: x for k, x in code.shapes.items() if k not in code.by_place}
        found = {name: named[name].reshape(-1, *shape) for name, shape in shared.items()}
        draws = max(map(len, found.values()), default=1)
        for name in code.by_place:
            found[name] = np.broadcast_to(named[name], (*cells.shape[:-1], 1)).reshape(draws, -1, 1)
        return cls(code, found, cells.shape, draws)

    def map(self, function: Callable[..., Any], *cells: np.ndarray, shared: Any = None) -> Any:
        """``function(family, p, shared, *cells)`` for each draw, in this batch's shape."""
        width = self.shape[-1]
        padding = (0, 0), (0, 0), (0, -width % _COLUMNS)
        rows = (np.broadcast_to(x, self.shape).reshape(self.draws, -1, width) for x in cells)
        padded = [np.pad(each, padding, "edge") for each in rows]
        found = _each_draw(
            self.code, type(self.code.part), function, self.parameters, shared, padded
        )
        return jax.tree.map(lambda x: np.asarray(x)[..., :width].reshape(self.shape), found)


@partial(jax.jit, static_argnums=(0, 1, 2))
def _each_draw(code: Code, kind: type, function: Any, p: Any, shared: Any, cells: Any) -> Any:
    """The class is in the key too, since two with one density may differ in their samplers."""
    return jax.vmap(lambda p, x: function(code.part, p, shared, *x), axis_name="draw")(p, cells)


def derivative(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """Of a function that acts on each element by itself."""
    return lambda x: jax.jvp(function, (x,), (jnp.ones_like(x),))[1]


def _distribution(family: Any, p: Any, theta: Array) -> Any:
    return family.distribution(p, jnp.clip(theta, -MAX_LOG_MEAN, MAX_LOG_MEAN))


def _nodes(scale: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Hermite nodes and weights for a standard normal; a few sizes, since each compiles."""
    size = 2 ** math.ceil(math.log2(quadrature_size(scale)))
    nodes, weights = np.polynomial.hermite_e.hermegauss(size)
    return nodes, weights / weights.sum()


def mean(batch: Batch, linear: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """With ε integrated out. A distribution that states no mean is taken to have exp θ."""
    return batch.map(_mean, linear, scale, shared=_nodes(scale))


def _mean(family: Any, p: Any, rule: Any, linear: Array, scale: Array) -> Array:
    def add(total: Array, node: Any) -> tuple[Array, None]:
        theta = jnp.minimum(linear + scale * node[0], MAX_LOG_MEAN)
        try:
            return total + node[1] * _distribution(family, p, theta).mean, None
        except NotImplementedError:
            return total + node[1] * jnp.exp(theta), None

    return lax.scan(add, jnp.zeros_like(linear), rule)[0]


def relative_variance(batch: Batch, theta: np.ndarray) -> np.ndarray:
    """The variance over the squared mean; or zero, if the distribution states no finite one."""
    try:
        return np.nan_to_num(batch.map(_relative_variance, theta), posinf=0)
    except NotImplementedError:
        return np.zeros(batch.shape)


def _relative_variance(family: Any, p: Any, _: None, theta: Array) -> Array:
    distribution = family.distribution(p, theta)
    return jnp.broadcast_to(distribution.variance / distribution.mean**2, theta.shape)


def log_probability(
    batch: Batch, linear: np.ndarray, scale: np.ndarray, counts: np.ndarray, guess: np.ndarray
) -> np.ndarray:
    """With ε integrated out, by quadrature about the integrand's mode. ``guess`` is a rough θ."""
    return batch.map(_log_probability, linear, scale, counts, guess, shared=_nodes(scale))


def _log_probability(
    family: Any, p: Any, rule: Any, linear: Array, scale: Array, counts: Array, guess: Array
) -> Array:
    def log_integrand(theta: Array) -> Array:
        prior = ((theta - linear) / scale) ** 2 / 2
        return _distribution(family, p, theta).log_prob(counts) - prior

    slope = derivative(log_integrand)

    def precision(theta: Array) -> Array:
        return jnp.fmax(-derivative(slope)(theta), scale**-2)

    def newton(_: Array, theta: Array) -> Array:
        step = jnp.nan_to_num(slope(theta) / precision(theta))
        return theta + jnp.sign(step) * jnp.log1p(jnp.abs(step))  # a long step would overshoot

    # A mixture's integrand may have two modes: one near the mean, and one that suits the count.
    ends = jax.vmap(partial(lax.fori_loop, 0, _NEWTON_STEPS, newton))(jnp.stack([linear, guess]))
    peaks = jnp.nan_to_num(jax.vmap(log_integrand)(ends), nan=-jnp.inf)
    mode = jnp.where(peaks[0] >= peaks[1], ends[0], ends[1])
    width = precision(mode) ** -0.5

    def add(total: Array, node: Any) -> tuple[Array, None]:
        term = log_integrand(mode + width * node[0]) + node[0] ** 2 / 2 + jnp.log(node[1])
        return jnp.logaddexp(total, term), None

    return lax.scan(add, jnp.full_like(linear, -jnp.inf), rule)[0] + jnp.log(width / scale)


def draw(batch: Batch, theta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """NumPy draws the usual families of counts, since JAX's Poisson is wrong from a rate of 10⁶."""
    found = batch.map(_draw, theta, shared=jax.random.key(rng.integers(2**31)))
    if "drawn" in found:
        return found["drawn"].astype(float)
    rate = found["mean"]
    if "dispersion" in found:
        rate = rate * (rng.standard_gamma(found["dispersion"]) / found["dispersion"])
    return draw_poisson(rng, rate) * (rng.random(rate.shape) >= found.get("gate", 0))


def _draw(family: Any, p: Any, key: Array, theta: Array) -> dict[str, Array]:
    """The parameters of a gamma mixture of Poissons, with any extra zeros; or else a draw."""
    from numpyro import distributions as dist

    whole = base = _distribution(family, p, theta)
    found = {}
    if type(base).sample is dist.ZeroInflatedPoisson.sample:
        found["gate"], base = base.gate, base.base_dist
    if type(base).sample is dist.GammaPoisson.sample:
        found["dispersion"] = base.concentration
    elif type(base).sample is not dist.Poisson.sample:
        return {"drawn": whole.sample(jax.random.fold_in(key, lax.axis_index("draw")))}
    return {k: jnp.broadcast_to(x, theta.shape) for k, x in (found | {"mean": base.mean}).items()}
