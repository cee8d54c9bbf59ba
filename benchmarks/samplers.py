"""Our sampler beside its peers, through the code of `jaxfts bench`.

Each run is kept in a file of its own, so that any one of them can be made again alone.
"""

import sys
import time
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.cases import CASES
from benchmarks.figures import UNJUDGED, Figure, Findings, SamplerRow
from benchmarks.plans import USED, Plan
from jaxfts.benchmarking import ours, shipped
from jaxfts.benchmarking.agreement import RELIABLE_ESS
from jaxfts.benchmarking.measurement import Measurement
from jaxfts.benchmarking.peers.problem import REPORTED
from jaxfts.benchmarking.posing import problem_for
from jaxfts.benchmarking.processes import SamplerError
from jaxfts.benchmarking.table import UNTOLD, row_of
from jaxfts.files import atomic_path
from jaxfts.results.arviz_compat import ess

_TARGETS = {"texas": 30, "london": 10, "low-counts": 10}  # over the fastest peer


def compare(
    plan: Plan, folder: Path, cases: Sequence[str] = (), again: Sequence[str] = ()
) -> Findings:
    """Make the runs of these cases that are not kept yet, and report on all that are kept.

    Given ``again``, only those samplers run, whether or not they are kept.
    """
    figures, rows, notes = [], [], []
    for case, samplers in plan.samplers.items():
        files = {name: folder / f"{case}-{name}.npz" for name in samplers}
        for name, file in files.items():
            is_due = name in again or (not file.exists() and (not again or name == ours.NAME))
            if is_due and case in (cases or plan.samplers):
                notes += _run(plan, case, name, file)
        kept = {name: _load(file) for name, file in files.items() if file.exists()}
        if ours.NAME in kept:
            own = {x: describe(plan, case, x, each, kept[ours.NAME]) for x, each in kept.items()}
            figures += _figures(plan, case, own)
            rows += own.values()
    return Findings(figures, rows, list(dict.fromkeys(notes)))


def _run(plan: Plan, case: str, name: str, file: Path) -> list[str]:
    """Measure and keep one run, or else say why not."""
    (data, model), settings = CASES[case](), plan.samplers[case][name]
    began = time.perf_counter()
    file.unlink(missing_ok=True)
    if name not in shipped.PACKAGES:
        found = ours.measure(data, model, USED, **settings)
    elif cure := shipped.lacking(name):
        return [f"{name} is not installed: {cure}."]
    else:
        try:
            found = shipped.measure(name, problem_for(data, model), USED, file.parent, **settings)
        except SamplerError as error:
            return [f"{name} failed on {case}: {error}."]
    with atomic_path(file) as staged:
        np.savez(staged, costs=list(vars(found).values())[1:], **found.draws)
    print(f"{case}, {name}: {time.perf_counter() - began:.0f} s", file=sys.stderr)
    return []


def _load(file: Path) -> Measurement:
    with np.load(file) as stored:
        return Measurement(
            {x: stored[x] for x in stored if x != "costs"}, *stored["costs"].tolist()
        )


def describe(
    plan: Plan, case: str, name: str, found: Measurement, reference: Measurement
) -> SamplerRow:
    row = row_of(found, reference)
    verdict = {"agreement": row.get("agreement", "")}
    if name in plan.unjudged:
        verdict = {"agreement": UNJUDGED}
    elif "gap" in row:
        verdict |= {"gap": row["gap"], "limit": row["gap_limit"]}
        if min(row["ess"], row_of(reference, reference)["ess"]) < plan.least_ess:
            verdict["agreement"] = UNTOLD
    return SamplerRow(
        case,
        name,
        *(row[x] for x in ("chains", "draws", "seconds", "compile_seconds", "peak_memory_gb")),
        effective={"forecast": row["ess"], "rhat": row["rhat"]} | _of_parameters(found.draws),
        divergences=int(row["divergences"]) if "divergences" in row else None,
        **verdict,
    )


def _of_parameters(draws: dict[str, np.ndarray]) -> dict[str, Any]:
    """The bulk ESS of r, and the least of any parameter."""
    least = {}
    for name in (name for name in REPORTED if name != "log_mean"):
        # The sign of μ_k is not identified, and only jaxfts aligns it.
        values = np.abs(draws[name]) if name == "mu" else draws[name]
        for index, value in enumerate(np.ravel(ess(values)), 1):
            least[f"{name}[{index}]" if values.ndim > 2 else name] = float(value)
    slowest = min(least, key=least.__getitem__)
    return {"r": least["r"], "slowest": least[slowest], "slowest_name": slowest}


def _figures(plan: Plan, case: str, rows: dict[str, SamplerRow]) -> list[Figure]:
    own, measure = rows[ours.NAME], f"{case}: effective forecast draws a second"
    ratios = {
        name: _ratio(f"{measure}, over {name}", own, row, "forecast", row.seconds / own.seconds)
        for name, row in rows.items()
        if name in shipped.PACKAGES
    }
    figures = [Figure(measure, own.rate("forecast"), ""), *ratios.values()]
    if ratios:
        fastest = min(ratios, key=lambda name: ratios[name].value)
        title = f"{measure}, over the fastest peer ({fastest}, of {len(ratios)})"
        figures.append(replace(ratios[fastest], measure=title, must=_TARGETS.get(case)))
    if case != plan.headline:
        return figures
    if "paper" in rows:
        sweeps = {
            name: rows[name].chains * rows[name].draws * plan.samplers[case][name].get("thin", 1)
            for name in ("paper", ours.NAME)
        }
        title = f"{case}: ESS of r per sweep, fast kernel over paper kernel"
        of_r = _ratio(title, own, rows["paper"], "r", sweeps["paper"] / sweeps[ours.NAME])
        figures.append(replace(of_r, must=20, aim=100))
    compiling = Figure("cold compile", own.compile_seconds, " s", must=15, aim=5, at_most=True)
    return [*figures, compiling]


def _ratio(measure: str, own: SamplerRow, other: SamplerRow, quantity: str, cost: float) -> Figure:
    """Our ESS over that of a run with this many times the cost. A rough one must not flatter us."""
    counted = other.effective[quantity]
    figure = Figure(measure, cost * own.effective[quantity] / counted, "×")
    if counted >= RELIABLE_ESS:
        return figure
    cautious = figure.value * counted / RELIABLE_ESS
    detail = (
        f"rough: rests on an ESS of {counted:.0f}; {cautious:,.1f}× if that were {RELIABLE_ESS}"
    )
    return replace(figure, cautious=cautious, detail=detail)
