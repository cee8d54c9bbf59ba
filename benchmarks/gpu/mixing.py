"""The forecast's effective draws a sweep: the GPU's variants run on a CPU, and the release."""

from functools import partial
from pathlib import Path

import jax
import numpy as np
from jax import lax

import jaxfts
from benchmarks.cases import CASES
from benchmarks.release.ratios import Score
from benchmarks.release.side import started
from benchmarks.workers import alone
from jaxfts.benchmarking.posing import problem_for
from jaxfts.compiling.platform import targeting
from jaxfts.results.arviz_compat import ess

SEEDS, CHAINS, WARMUP, DRAWS = 3, 4, 500, 1500


def of_gpu_variants(case: str) -> list[Score]:
    return [_score(each) for each in alone(partial(_log_means, case))]


def of_release(case: str, tree: Path) -> list[Score]:
    settings = {"chains": CHAINS, "warmup": WARMUP, "draws": DRAWS, "thin": 1}
    with started(tree) as side:
        return [_score(side.fit(case, seed=seed, **settings).log_mean) for seed in range(SEEDS)]


def draws_a_sweep(scores: list[Score]) -> float:
    """The seeds are pooled before the least point is taken, or that would mostly pick out noise."""
    return float(sum(each.ess for each in scores).min() / sum(each.sweeps for each in scores))


def _score(log_mean: np.ndarray) -> Score:
    return Score(np.nan, CHAINS * DRAWS, ess(log_mean))


def _log_means(case: str) -> np.ndarray:
    """(seed, chain, draw, point), in float32, and less the offset, which changes no ESS."""
    data, model = CASES[case]()
    sampler, ahead = (
        jaxfts.gibbs_sampler(data, model, warmup=WARMUP),
        problem_for(data, model).targets,
    )

    def sweep(state, key):
        state, _ = sampler.step(key, state)
        return state, state.position["basis"][ahead] @ state.position["beta"][-1]

    @jax.jit
    def chain(key):
        keys = jax.random.split(key, 1 + WARMUP + DRAWS)
        with targeting("gpu"):
            return lax.scan(sweep, sampler.init(keys[0]), keys[1:])[1][WARMUP:]

    drawn = [chain(key) for key in jax.random.split(jax.random.key(0), SEEDS * CHAINS)]
    return np.array(drawn, float).reshape(SEEDS, CHAINS, DRAWS, -1)
