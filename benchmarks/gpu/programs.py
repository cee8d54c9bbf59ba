"""Compile one program for A100s in a fresh process, with whichever jaxfts is on its path."""

import json
import os
import subprocess
import sys
import time
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxfts
from benchmarks.cases import CASES
from benchmarks.gpu import compiler
from benchmarks.gpu.counts import Cost, Program
from benchmarks.release.side import ROOT


class Request(NamedTuple):
    """The driver's chunk, or else ``jit(vmap(gibbs_sampler.step))``, which suits every version."""

    case: str
    chains: int  # on each GPU
    precision: str
    chunk: bool = False
    kernel: str = "fast"
    gpus: int = 1


class Counts(NamedTuple):
    """Of one GPU."""

    sweep: Cost
    collectives: int
    memory: int  # the bytes that the compiler sets aside
    estimate: int | None  # the bytes that the driver allows for
    compile_seconds: float  # of the CPU, tracing included


def count(request: Request, tree: Path = ROOT) -> Counts:
    environment = {key: value for key, value in os.environ.items() if "CACHE_DIR" not in key}
    paths = map(str, (tree, ROOT, compiler.FOLDER))
    environment |= (compiler.environment() or {}) | {"PYTHONPATH": os.pathsep.join(paths)}
    command = [sys.executable, "-P", "-m", __name__, str(tree), json.dumps(request)]
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(f"Compiling {request} failed:\n{done.stderr[-4000:]}")
    sweep, *rest = json.loads(done.stdout.splitlines()[-1])
    return Counts(Cost(*sweep), *rest)


def _abstract(tree: Any, sharding: jax.sharding.Sharding) -> Any:
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=sharding), tree)


def _step(request: Request) -> tuple[jax.stages.Lowered, None]:
    jax.config.update("jax_enable_x64", request.precision == "float64")
    sampler = jaxfts.gibbs_sampler(*CASES[request.case](), kernel=request.kernel)
    keys = jax.eval_shape(partial(jax.random.split, num=request.chains), jax.random.key(0))
    arguments = keys, jax.eval_shape(jax.vmap(sampler.init), keys)
    sharding = jax.sharding.make_single_device_sharding(*compiler.devices(1))
    return jax.jit(jax.vmap(sampler.step)).lower(*_abstract(arguments, sharding)), None


def _chunk(request: Request) -> tuple[jax.stages.Lowered, int]:
    """As ``fit`` would compile it, with the memory that it would allow on each GPU."""
    from jaxfts.sampling import chunk, layout
    from jaxfts.sampling.job import Job
    from jaxfts.sampling.run import Settings

    jax.config.update("jax_enable_x64", True)
    chains, devices = np.arange(request.chains * request.gpus), compiler.devices(request.gpus)
    settings = Settings(chains=len(chains), kernel=request.kernel, precision=request.precision)
    job, spread = Job.new(*CASES[request.case](), settings), layout.Layout(devices, len(chains), 1)
    lanes = chunk.Lanes(job.problem, job.keys(chains))
    start = partial(chunk.start_lanes, kernel=request.kernel)
    state = jax.eval_shape(start, lanes, job.rough, job.given(chains))
    plan = np.zeros(layout.slots_for(chunk.record_bytes(job.problem)), np.int32)
    split, whole = spread.sharding(), spread.sharding(by_lane=False)
    advance = chunk.sharded_advance(request.kernel, devices, shared=True)
    lowered = jax.jit(advance).lower(
        chunk.Lanes(_abstract(lanes.problem, whole), _abstract(lanes.keys, split)),
        _abstract(state, split),
        *_abstract((plan, np.int32(0)), whole),
    )
    return lowered, request.chains * layout.lane_bytes(job.problem.data.counts.size)


def _main(tree: Path, request: Request) -> Counts:
    if Path(jaxfts.__file__).resolve().parents[1] != tree.resolve():
        raise ImportError(f"jaxfts came from {jaxfts.__file__}, and not from {tree}.")
    began = time.process_time()
    lowered, estimate = (_chunk if request.chunk else _step)(request)
    compiled = lowered.compile()
    seconds = time.process_time() - began
    program, sizes = Program(compiled.as_text()), compiled.memory_analysis()
    memory = sizes.argument_size_in_bytes + sizes.output_size_in_bytes + sizes.temp_size_in_bytes
    sweep = program.turn() if request.chunk else program.cost()
    return Counts(sweep, program.collectives(), memory, estimate, seconds)


if __name__ == "__main__":
    print(json.dumps(_main(Path(sys.argv[1]), Request(*json.loads(sys.argv[2])))))
