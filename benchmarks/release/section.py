"""Extract the release, and give it and the working tree turns at the default ``jaxfts.fit``."""

import subprocess
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from io import BytesIO
from pathlib import Path
from tempfile import TemporaryDirectory
from zipfile import ZipFile

from benchmarks.figures import Findings
from benchmarks.plans import Plan
from benchmarks.release.ratios import Score, figures
from benchmarks.release.side import ROOT, Side, started
from jaxfts.results.arviz_compat import ess

RELEASE = "082aae5"
_LEAST_SEEDS = 3  # for a standard error


def release(plan: Plan) -> Findings:
    deadline = time.perf_counter() + plan.release_seconds
    try:
        command = ["git", "archive", "--format=zip", RELEASE, "jaxfts"]
        archive = subprocess.run(command, cwd=ROOT, capture_output=True, check=True).stdout
    except (OSError, subprocess.CalledProcessError):
        return Findings(notes=[f"`release` was skipped: it needs a git checkout with {RELEASE}."])
    with TemporaryDirectory(prefix="jaxfts-release-") as folder:
        ZipFile(BytesIO(archive)).extractall(folder)
        with started(ROOT) as ours, started(Path(folder)) as theirs:
            sides = ours, theirs
            compile_seconds = {case: _compile(sides, case) for case in plan.release_cases}
            pairs = _take_turns(sides, plan.release_cases, deadline)
    return Findings(figures(pairs, compile_seconds, RELEASE))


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
