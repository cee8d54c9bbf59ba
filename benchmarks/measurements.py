"""What runs inside a worker. Each function times one thing and returns plain values."""

import math
import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Any

import numpy as np

import jaxfts
from benchmarks.workers import on_the_clock, peak_gigabytes
from jaxfts import Curves, Model
from jaxfts.benchmarking.peers.problem import Problem
from jaxfts.results.arviz_compat import arviz

_ROUNDS = 5
_SHORTEST = {"warmup": 4, "draws": 4, "thin": 1}
# One draw cannot be diagnosed, which spares such a call most of its fixed costs.
_BARE = {"warmup": 4, "draws": 1}
_NUMPY_WARMUP = 200
_LOOP_SWEEPS = 50
_TEXAS_DISPERSION = 11.5  # the posterior median of r
_POLYA_GAMMA_COPIES = 4  # one call draws what a sweep of four chains does


@dataclass(frozen=True)
class Cost:
    """The time of a call, split into what grows with its sweeps and what does not."""

    sweep_seconds: float  # to advance every chain once
    fixed_seconds: float
    gigabytes: float


def timed(call: Callable[[], Any]) -> tuple[Any, float]:
    with warnings.catch_warnings():
        # Mixing is reported in the table, and most runs here are short on purpose.
        warnings.simplefilter("ignore", jaxfts.ConvergenceWarning)
        start = time.perf_counter()
        return call(), time.perf_counter() - start


def _bare_seconds(call: Callable[..., Any], extra_sweeps: int = 0) -> float:
    return timed(partial(call, **_BARE, thin=1 + extra_sweeps))[1]


def _sweep_rate(call: Callable[..., Any], seconds: float) -> tuple[float, float]:
    """Sweeps a second, from a run of about ``seconds``, and the time of a call that makes none."""
    bare = _bare_seconds(call)
    seconds = max(seconds, bare)  # or its noise would swamp the difference
    sweeps = 32
    while (extra := _bare_seconds(call, sweeps) - bare) < seconds / 3:
        sweeps = math.ceil(sweeps * seconds / max(extra, seconds / 8))
    return sweeps / extra, bare


def _cost(call: Callable[..., Any], seconds: float, rounds: int) -> Cost:
    arviz()
    _bare_seconds(call)
    with on_the_clock():
        _, fixed_seconds = timed(lambda: call(**_SHORTEST))
        rate, bare = _sweep_rate(call, seconds / 2)
    sweeps = math.ceil(rate * max(seconds, bare))

    def sweep_seconds() -> float:
        return (_bare_seconds(call, sweeps) - _bare_seconds(call)) / sweeps

    return Cost(_in_rounds(sweep_seconds, rounds), fixed_seconds, peak_gigabytes())


def _in_rounds(measure: Callable[[], float], rounds: int = _ROUNDS) -> float:
    """A mean over turns. Jobs that are compared alternate, so a drift in speed meets them all."""
    times = []
    for _ in range(rounds):
        with on_the_clock():
            times.append(measure())
    return float(np.mean(times))


def fit_cost(
    data: Curves, model: Model, *, seconds: float, rounds: int = _ROUNDS, **settings: Any
) -> Cost:
    return _cost(partial(jaxfts.fit, data, model, progress=False, **settings), seconds, rounds)


def own_loop_cost(data: Curves, model: Model, *, chains: int, seconds: float, rounds: int) -> Cost:
    """Of the documented ``jit(vmap(scan))``, in float64 as ``fit`` is. Its fixed time is compiling.

    It takes its turns as ``fit_cost`` does, so that the two can alternate.
    """
    import jax

    jax.config.update("jax_enable_x64", True)
    sampler = jaxfts.gibbs_sampler(data, model, warmup=_BARE["warmup"])

    def chain(key: jax.Array) -> jax.Array:
        def step(state: Any, key: jax.Array) -> tuple[Any, jax.Array]:
            state, _ = sampler.step(key, state)
            return state, state.position["r"]

        first, rest = jax.random.split(key)
        return jax.lax.scan(step, sampler.init(first), jax.random.split(rest, _LOOP_SWEEPS))[1]

    keys = jax.random.split(jax.random.key(0), chains)
    loop, compile_seconds = timed(lambda: jax.jit(jax.vmap(chain)).lower(keys).compile())
    with on_the_clock():
        loop(keys).block_until_ready()
    each = _in_rounds(partial(_repeat, lambda: loop(keys).block_until_ready(), seconds), rounds)
    return Cost(each / _LOOP_SWEEPS, compile_seconds, peak_gigabytes())


def fit_many_cost(datas: Sequence[Curves], model: Model, *, seconds: float) -> Cost:
    return _cost(partial(jaxfts.fit_many, datas, model, progress=False), seconds, _ROUNDS)


def fit_memory(data: Curves, model: Model, **settings: Any) -> float:
    """The peak gigabytes of a process that compiles, fits and forecasts."""
    timed(lambda: jaxfts.fit(data, model, progress=False, **settings).forecast())
    return peak_gigabytes()


def numpy_sweep_seconds(problem: Problem, *, seconds: float) -> float:
    from jaxfts.benchmarking.peers.numpy_sampler import chain

    sweeps, batch = chain(problem, seed=0), 50
    with on_the_clock():
        list(islice(sweeps, _NUMPY_WARMUP))
    return _in_rounds(partial(_repeat, lambda: list(islice(sweeps, batch)), seconds)) / batch


def polya_gamma_rates(data: Curves, *, seconds: float) -> tuple[float, float]:
    """Draws a second of jaxfts and of ``polyagamma``, in float64, on the observed cells' (h, z)."""
    import jax
    from polyagamma import random_polyagamma

    counts = np.tile(data.values[np.isfinite(data.values)], _POLYA_GAMMA_COPIES)
    h, z = counts + _TEXAS_DISPERSION, np.log((counts + 0.5) / _TEXAS_DISPERSION)
    rng = np.random.default_rng(0)
    theirs = _repeat(lambda: random_polyagamma(h, z, random_state=rng), seconds)
    with jax.enable_x64():
        draw = jax.jit(jaxfts.random.polya_gamma)
        arguments = jax.random.key(0), jax.device_put(h), jax.device_put(z)
        ours = _repeat(lambda: draw(*arguments).block_until_ready(), seconds)
    return h.size / ours, h.size / theirs


def _repeat(call: Callable[[], Any], seconds: float) -> float:
    """The mean time of a call, after a first one that is not counted."""
    call()
    start, calls = time.perf_counter(), 0
    while (elapsed := time.perf_counter() - start) < seconds or not calls:
        call()
        calls += 1
    return elapsed / calls


def devices() -> list[str]:
    import jax

    return [device.device_kind for device in jax.devices()]
