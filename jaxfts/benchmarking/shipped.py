"""Measuring the shipped peers. Each runs a chain on every core, in a process for each.

Their workers import this file, so it imports no JAX, which would count in their memory.
"""

import hashlib
import json
import logging
import math
import platform
import time
from collections.abc import Callable, Sequence
from functools import partial
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from jaxfts.benchmarking import processes
from jaxfts.benchmarking.measurement import LEAST_DRAWS, Measurement, stacked
from jaxfts.benchmarking.peers.problem import Chain, Problem
from jaxfts.files import atomic_path

PACKAGES = {"numpy": "polyagamma", "numpyro": "numpyro", "nutpie": "nutpie", "stan": "cmdstanpy"}
# Threads only slow BLAS down on matrices this small.
ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
# Handing each gradient to another thread only delays a chain that has one core.
_VARIABLES = ONE_THREAD | {"JAX_PLATFORMS": "cpu", "JAX_CPU_ENABLE_ASYNC_DISPATCH": "false"}
_GET_CMDSTAN = "`conda install -c conda-forge cmdstan` or `install_cmdstan`"
_MOST_DRAWS_A_SECOND = 200  # it bounds the memory, and only tiny data reach it
_MOST_COMPILE_SECONDS = 3600


def lacking(peer: str) -> str | None:
    """What to install for this peer, if anything."""
    if find_spec(package := PACKAGES[peer]) is None:
        return f"run `pip install {package}`" + f", and then {_GET_CMDSTAN}" * (peer == "stan")
    if peer == "stan":
        try:
            import_module(package).cmdstan_path()
        except ValueError:
            return f"CmdStan was not found: run {_GET_CMDSTAN}, or set CMDSTAN to its folder"
    return None


def measure(
    peer: str,
    problem: Problem,
    cores: Sequence[int],
    folder: Path,
    *,
    seconds: float = math.inf,
    draws: int | None = None,
    seed: int = 0,
    **settings: Any,
) -> Measurement:
    """Each chain runs for ``seconds``, warm-up included, or until it has ``draws``.

    The chains are cut to one length, and charged only for the draws that are kept. Stan's program
    is built within ``folder``, unless it is there already.
    """
    build = {"seconds": 0.0, "gigabytes": 0.0}
    if peer == "stan":
        build = built_stan(folder, cores)
        settings["executable"] = build["executable"]
    length = seconds, draws or LEAST_DRAWS + math.ceil(_MOST_DRAWS_A_SECOND * seconds)
    seeds = np.random.SeedSequence(seed).generate_state(len(cores)) // 2  # Stan's are signed
    jobs = [
        (partial(_prepare, peer, problem, int(own), length, settings), [core])
        for own, core in zip(seeds, cores, strict=True)
    ]
    results, peak, sampling = processes.run(
        jobs, variables=_VARIABLES, limit=2 * seconds + _MOST_COMPILE_SECONDS
    )
    if min(len(chain["elapsed"]) for chain, _ in results) < LEAST_DRAWS:
        raise processes.SamplerError(f"its warm-up took all of {seconds:g} s; raise `seconds=`")
    kept = stacked([chain for chain, _ in results])
    compiling = build["seconds"] + max(own for _, own in results)
    elapsed = float(kept.pop("elapsed")[:, -1].mean())
    return Measurement(kept, elapsed, compiling, max(peak, build["gigabytes"]), sampling)


def _prepare(
    peer: str, problem: Problem, seed: int, length: tuple[float, int], settings: dict[str, Any]
) -> Callable[[], tuple[Chain, float]]:
    module = import_module(f"jaxfts.benchmarking.peers.{peer}_sampler")
    began = time.perf_counter()
    sampler = module.prepare(problem, seed, **settings)
    compiling = time.perf_counter() - began
    return lambda: (sampler(*length), compiling)


def built_stan(folder: Path, cores: Sequence[int]) -> dict[str, Any]:
    """Stan's executable, with the time and memory that building it took on this machine."""
    from jaxfts.benchmarking.peers import stan_sampler

    key = [stan_sampler.PROGRAM.read_bytes(), Path(stan_sampler.__file__).read_bytes()]
    key += [repr((import_module("cmdstanpy").cmdstan_path(), platform.node())).encode()]
    folder = folder / f"stan-{hashlib.sha256(b''.join(key)).hexdigest()[:16]}"
    if (record := folder / "build.json").exists():
        return json.loads(record.read_bytes())
    logging.getLogger("jaxfts").info("Compiling the Stan program, which takes some minutes.")

    def build() -> dict[str, Any]:
        began = time.perf_counter()
        return {"executable": stan_sampler.build(folder), "seconds": time.perf_counter() - began}

    folder.mkdir(parents=True, exist_ok=True)
    (built,), peak, _ = processes.run([(lambda: build, cores)], limit=_MOST_COMPILE_SECONDS)
    built["gigabytes"] = peak
    with atomic_path(record) as staged:
        staged.write_text(json.dumps(built), encoding="utf-8")
    return built
