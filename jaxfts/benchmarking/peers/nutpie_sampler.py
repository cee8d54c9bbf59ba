"""nutpie's NUTS, on the NumPyro model's density as JAX compiles it.

Its route to a Stan program is BridgeStan, which downloads its C++ sources on first use.
"""

import math
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import jax
import numpy as np
import nutpie
from jax import Array
from jax.flatten_util import ravel_pytree
from numpyro.infer.util import constrain_fn, potential_energy
from nutpie.compiled_pyfunc import from_pyfunc

from jaxfts.benchmarking.peers.guide import ACCEPTANCE, WARMUP, guide_and_start, tree_depth
from jaxfts.benchmarking.peers.model import model
from jaxfts.benchmarking.peers.problem import REPORTED, Chain, Problem, Sampler, after_warmup


def prepare(problem: Problem, seed: int, warmup: int = WARMUP, **settings: Any) -> Sampler:
    """``settings`` are those of ``nutpie.sample``.

    The mass matrix is diagonal. On London the low-rank one diverges often, and is far slower.
    """
    settings = {"target_accept": ACCEPTANCE, "maxdepth": tree_depth(problem)} | settings
    compiled = _compiled(problem, seed)

    def sample(seconds: float, draws: int) -> Chain:
        began = time.perf_counter()
        running = nutpie.sample(
            compiled,
            tune=warmup,
            draws=draws,
            chains=1,
            seed=seed,
            progress_bar=False,
            blocking=False,
            **settings,
        )
        trace = None
        with suppress(TimeoutError):
            trace = running.wait(timeout=seconds if math.isfinite(seconds) else None)
        taken = min(time.perf_counter() - began, seconds)
        trace = running.abort() if trace is None else trace

        def joined(group: str, name: str) -> np.ndarray:
            return np.concatenate([trace[x][name].values[0] for x in (f"warmup_{group}", group)])

        chain = {name: joined("posterior", name) for name in REPORTED}
        chain["diverging"] = joined("sample_stats", "diverging")
        chain["leapfrogs"] = joined("sample_stats", "n_steps")
        return after_warmup(chain, warmup, taken)

    return sample


def _compiled(problem: Problem, seed: int) -> Any:
    guide, start = guide_and_start(problem, np.random.default_rng(seed))
    with jax.enable_x64():
        flat, unravel = ravel_pytree(start)

        def density(free: Array) -> Array:
            return -potential_energy(model, (problem, guide), {}, unravel(free))

        def reported(free: Array) -> dict[str, Array]:
            values = constrain_fn(model, (problem, guide), {}, unravel(free), True)
            return {name: values[name] for name in REPORTED}

        gradient = jax.jit(jax.value_and_grad(density)).lower(flat).compile()
        expand = jax.jit(reported).lower(flat).compile()

    def call(function: Callable[[np.ndarray], Any], free: np.ndarray) -> Any:
        with jax.enable_x64():  # nutpie calls from a thread of its own
            return jax.tree.map(np.asarray, function(free))

    def value_and_gradient(free: np.ndarray) -> tuple[float, np.ndarray]:
        value, slope = call(gradient, free)
        return float(value), slope

    shapes = {name: each.shape for name, each in expand.out_info.items()}
    return from_pyfunc(
        flat.size,
        lambda: value_and_gradient,
        lambda *seeds: partial(call, expand),
        [np.dtype(float)] * len(shapes),
        list(shapes.values()),
        list(shapes),
        make_initial_point_fn=lambda seed: np.array(flat),
    )
