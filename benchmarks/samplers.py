"""Four samplers side by side on one case, each with all the cores in turn."""

import math
from dataclasses import replace
from functools import cache, partial

import numpy as np

from benchmarks.cases import CASES, for_peers
from benchmarks.figures import AGREES, DISAGREES, UNJUDGED, UNTOLD, Figure, Findings, SamplerRow
from benchmarks.measurements import Sample, fit_sample, peer_chain
from benchmarks.mixing import MIXED_RHAT, RELIABLE_ESS, compared, disagreement, effective_draws
from benchmarks.peers.problem import Problem
from benchmarks.plans import Plan, Settings
from benchmarks.workers import CORES, alone, together

_PEERS = {"NumPy": "numpy_sampler", "NUTS": "nuts"}


@cache
def sample(plan: Plan, case: str, sampler: str) -> Sample:
    data, model = CASES[case]()
    settings = plan.samplers[case][sampler]
    if sampler in _PEERS:
        return _peer_sample(_PEERS[sampler], for_peers(data, model), settings)
    # The cases run before the other sections, so this fills the cache and compiles cold.
    return alone(partial(fit_sample, data, model, kernel=sampler, **settings), cached=True)


def _peer_sample(peer: str, problem: Problem, settings: Settings) -> Sample:
    """A chain on each core, cut to one length and charged only for the draws that are kept."""
    settings = settings | {"draws": math.ceil(settings["draws"] / len(CORES))}
    jobs = [
        (partial(peer_chain, peer, problem, seed, **settings), [core])
        for seed, core in enumerate(CORES)
    ]
    chains, compile_seconds = zip(*together(jobs), strict=True)
    length = min(len(chain["r"]) for chain in chains)
    draws = {name: np.stack([chain[name][:length] for chain in chains]) for name in chains[0]}
    sweeps = len(chains) * length * settings.get("thin", 1)
    return Sample(draws, float(draws["elapsed"][:, -1].mean()), max(compile_seconds), sweeps)


def describe(plan: Plan, case: str, name: str, result: Sample, reference: Sample) -> SamplerRow:
    """A sampler's row, with its r, σ_ε, ν and forecast checked against those of ``reference``."""
    effective = effective_draws(result.draws)
    chains = len(result.draws["r"])
    row = SamplerRow(
        case, name, chains, result.sweeps, result.seconds, result.compile_seconds, effective
    )
    if result is reference:
        return row
    if name in plan.unjudged:
        return replace(row, agreement=UNJUDGED)
    gap, limit = disagreement(compared(reference.draws), compared(result.draws))
    verdict = AGREES if gap < limit else DISAGREES
    for side in (effective, effective_draws(reference.draws)):
        if not (side["forecast"] >= plan.least_ess and side["rhat"] < MIXED_RHAT):
            verdict = UNTOLD
    divergences = int(result.draws["diverging"].sum()) if "diverging" in result.draws else None
    return replace(row, agreement=verdict, gap=gap, limit=limit, divergences=divergences)


def compare(plan: Plan, case: str) -> Findings:
    samples = {name: sample(plan, case, name) for name in plan.samplers[case]}
    rows = {
        name: describe(plan, case, name, each, samples["fast"]) for name, each in samples.items()
    }
    fast = rows["fast"]
    over = f"{case}: effective forecast draws a second, fast kernel over"
    figures = [
        _ratio(f"{over} NumPy", fast, rows["NumPy"], "forecast", "seconds", must=300, aim=1000),
        _ratio(f"{over} NUTS", fast, rows["NUTS"], "forecast", "seconds", must=50, aim=300),
    ]
    if case != plan.headline:
        figures = [replace(figure, must=None, aim=None) for figure in figures]
        return Findings(figures, list(rows.values()))
    of_r = f"{case}: ESS of r per sweep, fast kernel over paper kernel"
    figures = [
        Figure(f"{case}: effective forecast draws a second", fast.rate("forecast"), ""),
        *figures,
        _ratio(of_r, fast, rows["paper"], "r", "sweeps", must=20, aim=100),
        Figure("cold compile", fast.compile_seconds, " s", must=15, aim=5, at_most=True),
    ]
    return Findings(figures, list(rows.values()))


def _ratio(
    measure: str, fast: SamplerRow, slow: SamplerRow, quantity: str, per: str, must: int, aim: int
) -> Figure:
    """ESS per second or sweep, over a slower sampler's. A rough ESS must not flatter the ratio."""
    ours, theirs = (row.effective[quantity] / getattr(row, per) for row in (fast, slow))
    figure = Figure(measure, ours / theirs, "×", must=must, aim=aim)
    counted = slow.effective[quantity]
    if counted >= RELIABLE_ESS:
        return figure
    cautious = figure.value * counted / RELIABLE_ESS
    detail = (
        f"rough: rests on an ESS of {counted:.0f}; {cautious:,.1f}× if that were {RELIABLE_ESS}"
    )
    return replace(figure, cautious=cautious, detail=detail)
