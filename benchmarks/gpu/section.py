"""The benchmark's section on the GPU program. It holds counts, and no time on a GPU."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np

from benchmarks.figures import Figure, Findings
from benchmarks.gpu import compiler, mixing
from benchmarks.gpu.programs import Counts, Request, count
from benchmarks.plans import Plan
from benchmarks.release.archive import RELEASE, unpacked
from benchmarks.release.ratios import Score, log_ratio
from benchmarks.workers import CORES

CHAINS, GPUS = 1024, 4


def gpu(plan: Plan) -> Findings:
    if compiler.environment() is None:
        cure = "`make gpu-compiler` installs it, on Linux, and it needs no GPU"
        return Findings(notes=[f"`gpu` was skipped: XLA's GPU compiler is missing; {cure}."])
    case = plan.headline
    step = Request(case, CHAINS, "float32")
    chunks = {
        f"joint model, float32, {GPUS} GPUs": Request("places", CHAINS, "float32", True, gpus=GPUS),
        f"{case}, float64": Request(case, CHAINS, "float64", True),
        "joint model, paper kernel, float64": Request("places", CHAINS, "float64", True, "paper"),
        "surveillance model, float32": Request("surveillance", CHAINS, "float32", True),
    }
    with unpacked() as release, ThreadPoolExecutor(len(CORES)) as pool:
        if release is None:
            return Findings(notes=[f"`gpu` was skipped: it needs a git checkout with {RELEASE}."])
        scores = pool.submit(mixing.of_gpu_variants, case)
        counts = {name: pool.submit(count, request) for name, request in chunks.items()}
        steps = pool.submit(count, step), pool.submit(count, step, release)
        released = pool.submit(mixing.of_release, case, release)
        figures = _step_figures(case, *(each.result() for each in steps))
        figures.append(_mixing_figure(case, scores.result(), released.result()))
        for name, counted in counts.items():
            figures += _chunk_figures(name, chunks[name], counted.result())
    return Findings(figures)


def _step_figures(case: str, ours: Counts, theirs: Counts) -> list[Figure]:
    def figure(measure: str, values: list[float], unit: str = "", **targets: float) -> Figure:
        name = f"A100 program, {CHAINS:,} {case} chains, float32: {measure}"
        detail = f"release {RELEASE} has {values[1]:,.4g}{unit}"
        return Figure(name, values[0], unit, detail, at_most=True, **targets)

    both = ours, theirs
    megabytes = [x.sweep.bytes / CHAINS / 1e6 for x in both]
    return [
        figure("launches a sweep", [x.sweep.launches for x in both], must=400, aim=150),
        figure("round trips to the host", [x.sweep.round_trips for x in both], must=0, aim=0),
        figure("operands and results a chain", megabytes, " MB", must=2, aim=0.5),
        figure("memory a chain", [x.memory / CHAINS / 1e6 for x in both], " MB"),
        figure("CPU time to compile it", [x.compile_seconds for x in both], " s"),
    ]


def _mixing_figure(case: str, ours: list[Score], theirs: list[Score]) -> Figure:
    log, error = log_ratio(mixing.draws_a_sweep, list(zip(ours, theirs, strict=True)))
    name = f"{case}: effective forecast draws a sweep, the GPU's variants over release {RELEASE}"
    detail = (
        f"{mixing.draws_a_sweep(ours):.2f} against {mixing.draws_a_sweep(theirs):.2f}, on a CPU"
    )
    ratio = float(np.exp(log))
    return Figure(name, ratio, "×", detail, must=0.9, aim=1, error=ratio * error)


def _chunk_figures(title: str, request: Request, counts: Counts) -> list[Figure]:
    assert counts.estimate is not None
    name, sweep = f"the driver's chunk, {title}", counts.sweep
    traffic = f"{sweep.bytes / CHAINS / 1e6:.2f} MB of operands and results a chain"
    loop = "the loop over sweeps adds one at each turn"
    sizes = f"{counts.memory / 1e9:.2f} GB against {counts.estimate / 1e9:.2f} GB on a GPU"
    share, none = counts.memory / counts.estimate, {"must": 0, "aim": 0, "at_most": True}
    most = 3000 if request.case == "surveillance" else None
    figures = [
        Figure(f"{name}: launches a sweep", sweep.launches, "", traffic, most, at_most=True),
        Figure(f"{name}: round trips within a sweep", sweep.round_trips, "", loop, **none),
        Figure(f"{name}: memory over the driver's estimate", share, "×", sizes, 1, at_most=True),
    ]
    if request.gpus > 1:
        figures.append(Figure(f"{name}: collectives", counts.collectives, "", **none))
    return figures
