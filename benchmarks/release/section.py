"""Extract the release, and give it and the working tree turns at `jaxfts forecast` and ``fit``."""

import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial

from benchmarks.cases import CASES
from benchmarks.figures import Figure, Findings
from benchmarks.measurements import fit_cost, own_loop_cost
from benchmarks.plans import Plan
from benchmarks.release import stand_in, waiting
from benchmarks.release.archive import RELEASE, unpacked
from benchmarks.release.ratios import Score, figures
from benchmarks.release.side import ROOT, Side, started
from benchmarks.workers import in_turn
from jaxfts.results.arviz_compat import ess
from jaxfts.sampling.run import Settings

_LEAST_SEEDS = 3  # for a standard error
_CHAINS, _ROUNDS = 32, 3  # of the user's own loop


def release(plan: Plan) -> Findings:
    with unpacked() as folder:
        if folder is None:
            note = f"`release` was skipped: it needs a git checkout with {RELEASE}."
            return Findings(notes=[note])
        waited = waiting.waits((ROOT, folder), plan.forecast_options, plan.warm_runs)
        deadline = time.perf_counter() + plan.release_seconds
        with started(ROOT) as ours, started(folder) as theirs:
            sides = ours, theirs
            compile_seconds = {case: _compile(sides, case) for case in plan.release_cases}
            pairs = _take_turns(sides, plan.release_cases, deadline)
    compared = [*waiting.figures(*waited, RELEASE), *figures(pairs, compile_seconds, RELEASE)]
    return Findings([*compared, _own_loop(plan), _stand_in(plan)])


def _own_loop(plan: Plan) -> Figure:
    case, timing = CASES[plan.headline](), {"seconds": plan.seconds, "rounds": _ROUNDS}
    jobs = [partial(each, *case, chains=_CHAINS, **timing) for each in (own_loop_cost, fit_cost)]
    own, ours = in_turn(jobs)
    each = [f"{1e6 * cost.sweep_seconds / _CHAINS:.0f} µs" for cost in (own, ours)]
    return Figure(
        f"a user's `jit(vmap(scan))` of {_CHAINS} chains: time for a chain's sweep, over `fit`'s",
        own.sweep_seconds / ours.sweep_seconds,
        "×",
        f"{each[0]} against {each[1]}; the loop compiles in {own.fixed_seconds:.0f} s",
        must=1.0,
        aim=0.5,
        at_most=True,
    )


def _stand_in(plan: Plan) -> Figure:
    settings = Settings(**plan.samplers[plan.headline]["fast"])
    return Figure(
        f"a stand-in device with a fixed {stand_in.CALL_SECONDS} s a call: share of its speed",
        stand_in.share_of_speed(*CASES[plan.headline](), settings),
        "×",
        f"{settings.sweeps:,} sweeps of {1000 * stand_in.SWEEP_SECONDS:.0f} ms",
        must=0.8,
    )


def _compile(sides: Sequence[Side], case: str) -> list[float]:
    """Each side's first shortest call less its second. They run at once, to halve the wait."""

    def seconds(side: Side) -> float:
        cold, warm = (side.fit(case, warmup=4, draws=4).seconds for _ in range(2))
        return cold - warm

    with ThreadPoolExecutor(len(sides)) as pool:
        return list(pool.map(seconds, sides))


def _take_turns(
    sides: Sequence[Side], cases: Sequence[str], deadline: float
) -> dict[str, list[list[Score]]]:
    """Pairs of fits until the deadline. The cases share the time, and the sides swap places."""
    pairs: dict[str, list[list[Score]]] = {case: [] for case in cases}

    def seconds_spent(case: str) -> float:
        return sum(score.seconds for pair in pairs[case] for score in pair)

    while (short := [case for case in cases if len(pairs[case]) < _LEAST_SEEDS]) or (
        time.perf_counter() < deadline
    ):
        case = min(short or cases, key=seconds_spent)
        seed = len(pairs[case])
        direction = -1 if seed % 2 else 1
        turns = [side.fit(case, seed=seed) for side in sides[::direction]][::direction]
        pairs[case].append([Score(each.seconds, each.sweeps, ess(each.log_mean)) for each in turns])
    return pairs
