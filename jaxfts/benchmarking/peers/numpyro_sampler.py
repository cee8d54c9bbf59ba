"""NumPyro's NUTS."""

from collections.abc import Iterator
from functools import partial

import jax
import numpy as np
from numpyro.infer.hmc import HMCState, hmc
from numpyro.infer.util import constrain_fn, potential_energy

from jaxfts.benchmarking.peers.guide import ACCEPTANCE, WARMUP, guide_and_start, tree_depth
from jaxfts.benchmarking.peers.model import model
from jaxfts.benchmarking.peers.problem import REPORTED, Draw, Problem, Sampler, collect


def prepare(
    problem: Problem,
    seed: int,
    warmup: int = WARMUP,
    acceptance: float = ACCEPTANCE,
    depth: int = 0,
) -> Sampler:
    """``depth`` replaces the cap on a tree's depth."""
    guide, start = guide_and_start(problem, np.random.default_rng(seed))
    init, sample = hmc(partial(potential_energy, model, (problem, guide), {}))

    def advance(state: HMCState) -> tuple[HMCState, Draw]:
        moved = sample(state)
        values = constrain_fn(model, (problem, guide), {}, moved.z, return_deterministic=True)
        draw = {name: values[name] for name in (*REPORTED, "position")}
        return moved, {**draw, "diverging": moved.diverging, "leapfrogs": moved.num_steps}

    with jax.enable_x64():
        tuning = {"target_accept_prob": acceptance, "max_tree_depth": depth or tree_depth(problem)}
        begin = jax.jit(partial(init, num_warmup=warmup, **tuning))
        first = begin(start, rng_key=jax.random.key(seed))
        step = jax.jit(advance).lower(first).compile()

    def draws(state: HMCState) -> Iterator[Draw]:
        while True:
            with jax.enable_x64():
                state, draw = step(state)
            yield jax.device_get(draw)

    return partial(collect, draws(first), warmup=warmup)
