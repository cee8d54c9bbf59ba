"""How long each measurement runs. Slow samplers get a time, so that the whole has a bound.

A peer's ``draws`` are those of each of its chains, one to a core.
"""

import math
from dataclasses import dataclass
from typing import Any

from benchmarks.workers import CORES

USED = CORES[:4]  # by each sampler: our default fit has four chains
_CHAINS = len(USED)
Settings = dict[str, Any]
_CAUTIOUS = {"acceptance": 0.8, "depth": 10}  # for NUTS as an oracle


@dataclass(frozen=True, eq=False)
class Plan:
    """Attributes:
    headline: the case on which the targets are set.
    samplers: for each case, each sampler's settings.
    unjudged: the samplers whose agreement is not judged. Every other must get a verdict.
    least_ess: of the forecast on each side, for a verdict.
    seconds: the length of one turn of a measurement of speed alone.
    long_run: the run whose memory is measured.
    seasons, points: of the simulated series that is made ten times larger.
    origins, batched: how many fits are timed beside a loop, and each batched call's settings.
    release_cases, release_seconds: of the comparison with the release; compiling counts.
    forecast_options, warm_runs: of `jaxfts forecast`, in that comparison.
    """

    headline: str
    samplers: dict[str, dict[str, Settings]]
    unjudged: tuple[str, ...]
    least_ess: int
    seconds: float
    long_run: Settings
    seasons: int
    points: int
    origins: int
    batched: dict[str, Settings]
    places: int
    release_cases: tuple[str, ...]
    release_seconds: float
    forecast_options: tuple[str, ...]
    warm_runs: int


def _budgets(paper_thin: int, numpy_seconds: float) -> dict[str, Settings]:
    # A length, not a time, so that a slow machine gets a verdict too. Warm-up is then about the
    # same share of the run as it is for us.
    nuts = {"draws": 1000}
    return {
        "jaxfts": {},  # the defaults, as a user gets them
        "paper": {"kernel": "paper", "warmup": 400 * paper_thin, "thin": paper_thin},
        "numpy": {"seconds": numpy_seconds},
    } | dict.fromkeys(("numpyro", "nutpie", "stan"), nuts)


FULL = Plan(
    headline="texas",
    samplers={
        "texas": _budgets(paper_thin=9, numpy_seconds=60),
        "london": _budgets(paper_thin=3, numpy_seconds=20),
        "low-counts": _budgets(paper_thin=3, numpy_seconds=20),
    },
    # With six factors the published sweep stays in the order that it starts in, so it samples a
    # part of the posterior. NumPy's chains start in one order, and so even R-hat cannot show that.
    unjudged=("paper", "numpy"),
    least_ess=300,
    seconds=1.0,
    long_run={"chains": 4, "warmup": 5000, "draws": 5000, "thin": 5},
    seasons=34,
    points=52,
    origins=8,
    batched={"fit_many": {"chains": 4, "draws": 2000}, "backtest": {"chains": 2, "draws": 1000}},
    places=20,
    release_cases=("texas", "sparse", "short-places"),
    release_seconds=200,
    forecast_options=(),
    warm_runs=2,
)

# Fixed lengths, so that the check of agreement is the same on a busy machine as on an idle one.
QUICK = Plan(
    headline="small",
    samplers={
        "small": {
            "jaxfts": {"warmup": 300, "draws": 1000, "thin": 1},
            "paper": {"kernel": "paper", "warmup": 1000, "draws": 1000, "thin": 4},
            "numpy": {"warmup": 500, "draws": math.ceil(2000 / _CHAINS), "thin": 12},
            "numpyro": {"warmup": 200, "draws": math.ceil(800 / _CHAINS)} | _CAUTIOUS,
        }
    },
    unjudged=(),
    least_ess=100,
    seconds=0.2,
    long_run={"chains": 4, "warmup": 50, "draws": 50, "thin": 5},
    seasons=5,
    points=12,
    origins=4,
    batched={"fit_many": {"chains": 4, "draws": 100}, "backtest": {"chains": 2, "draws": 100}},
    places=3,
    release_cases=("small",),
    release_seconds=0,
    forecast_options=("--factors", "1", "--since", "1960", "--warmup", "20", "--draws", "20"),
    warm_runs=1,
)
