"""The cost of each step of the sweep on one core, and the sweep's sequential depth.

    python -m benchmarks.profile

Each step runs by itself with its own noise, so the parts sum to a little more than the whole.
"""

import argparse
import time
from collections.abc import Callable, Iterator
from functools import partial
from inspect import signature
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend import core
from jax.extend.random import threefry2x32_p

import jaxfts
from jaxfts.compiling.fusion import fusing
from jaxfts.compiling.program import fusion_options
from jaxfts.inference import sweep
from jaxfts.model.observation.laplace import Laplace
from jaxfts.model.problem import Problem
from jaxfts.model.state import State
from jaxfts.numerics import special
from jaxfts.random.noise import Noise, nth_key, with_noise
from jaxfts.random.threefry import written_out
from jaxfts.sampling import kernels
from jaxfts.sampling.job import Job
from jaxfts.sampling.run import Settings
from jaxfts.terms.seasonal import curve


def move_shapes(noise: Noise, state: State, problem: Problem, laplace: Laplace) -> Any:
    return problem.one(curve.LearnedBasis).move_shapes(noise, state, laplace)


STEPS = (
    *(sweep.update_hyperparameters, sweep.update_some_theta, curve.update_coefficients),
    *(sweep.update_ridge, sweep.approximate, move_shapes, curve.season_information),
    *(curve.move_mean, curve.move_seasons, curve.move_noncentred, curve.reorder_factors),
    *(curve.rotate_factors, sweep.impute_counts, sweep.update_dispersion, sweep.update_theta),
    *(sweep.update_shapes, sweep.update_noise_scale),
)
KINDS = {"state": State, "problem": Problem, "laplace": Laplace, "information": jax.Array}
REPEATS = 300


def microseconds(step: Callable[[Any, Any], Any], start: Any) -> float:
    """The best of five timings of one turn of a compiled loop."""
    options = fusion_options(jax.devices())

    def body(index: Any, carry: Any) -> Any:
        return step(index, lax.optimization_barrier((carry, index))[0])  # or it might run only once

    loop = jax.jit(partial(lax.fori_loop, 0, REPEATS, body), compiler_options=options)
    times = []
    with fusing(options is not None):
        for _ in range(6):
            began = time.perf_counter()
            jax.block_until_ready(loop(start))
            times.append(time.perf_counter() - began)
    return 1e6 * min(times[1:]) / REPEATS


def loops(jaxpr: core.Jaxpr, turns: int = 1) -> Iterator[tuple[str, int]]:
    """Each loop's kind, and how many times its body runs (once, for a loop that decides itself)."""
    for equation in jaxpr.eqns:
        inner = turns * equation.params.get("length", 1)
        if equation.primitive.name in ("scan", "while"):
            yield equation.primitive.name, inner
        for nested in core.jaxprs_in_params(equation.params):
            yield from loops(nested, inner)


def _hashed(threefry: Callable[..., Any], x: jax.Array) -> jax.Array:
    words = (x * 2**30).astype(jnp.uint32)
    return threefry(words, words, words, words)[0].astype(x.dtype) / 2**32


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    jax.config.update("jax_enable_x64", True)
    texas = jaxfts.datasets.texas_measles().until(1961, observed=9)
    job, key = Job.new(texas, jaxfts.Model(), Settings()), jax.random.key(0)
    problem = jax.device_put(job.problem)
    state = jax.jit(partial(kernels.init, kernel="fast"))(key, problem, job.rough, job.given(0))
    weigh = partial(sweep.update_hyperparameters, state=state, problem=problem)
    state, _ = jax.jit(lambda key: with_noise(key, weigh, float))(key)  # some steps need ξ

    laplace = sweep.approximate(state, problem)
    start = {"state": state, "problem": problem, "laplace": laplace}
    start["information"] = curve.season_information(state, laplace)

    def turn(step: Callable[..., Any], index: Any, carry: dict[str, Any]) -> dict[str, Any]:
        """Give a step the arguments that it names, and keep what it returns for the next turn."""

        def call(noise: Noise) -> Any:
            given = carry | {"noise": noise}
            return step(*(given[name] for name in signature(step).parameters))

        result = with_noise(nth_key(key, index), call, float)
        parts = result if type(result) is tuple else [result]
        kept = {name: x for name, kind in KINDS.items() for x in parts if isinstance(x, kind)}
        if "state" in kept and not kept["state"].tail_weights:  # a loop's carry keeps its shape
            kept["state"] = kept["state"].replace(tail_weights=carry["state"].tail_weights)
        return carry | kept

    print("| step | µs | turns of fixed loops | free loops |\n|---|---|---|---|")
    for each in STEPS:
        name, step = each.__name__, partial(turn, each)
        found = list(loops(jax.make_jaxpr(step)(0, start).jaxpr))
        fixed = sum(turns for kind, turns in found if kind == "scan")
        free = sum(kind == "while" for kind, _ in found)
        print(f"| `{name}` | {microseconds(step, start):.0f} | {fixed} | {free} |", flush=True)

    print("\n| function | JAX's time over ours |\n|---|---|")
    values = jnp.linspace(0.1, 0.9, problem.data.counts.size)
    pairs = {
        "log": (jnp.log, special.log),
        "log-gamma": (lax.lgamma, special.log_gamma),
        "reciprocal root": (lax.rsqrt, special.rsqrt),
        "Threefry": tuple(partial(_hashed, each) for each in (threefry2x32_p.bind, written_out)),
        "cosine": (jnp.cos, lambda x: special.cos_sin(x)[0]),
    }
    for name, functions in pairs.items():
        theirs, ours = (microseconds(lambda _, x, f=f: 0.5 + f(x) / 100, values) for f in functions)
        print(f"| {name} | {theirs / ours:.1f} |")


if __name__ == "__main__":
    main()
