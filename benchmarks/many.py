"""`fit_many` and a backtest, each beside a loop of `fit` with the same data and settings.

Whole calls are timed, compiling aside. Beside the backtest the loop forecasts too, but only the
backtest scores.
"""

from functools import partial
from typing import Any

import numpy as np

import jaxfts
from benchmarks.cases import CASES
from benchmarks.figures import Figure, Findings
from benchmarks.measurements import timed
from benchmarks.plans import Plan
from benchmarks.workers import CORES, alone
from jaxfts.studies import FTS

_SEEDS = 3
_SHORTEST = {"warmup": 4, "draws": 8}
_QUIET: dict[str, Any] = {"device": "cpu", "progress": False}


def seconds(plan: Plan, way: str, settings: dict[str, Any]) -> np.ndarray:
    """For each seed, the times of the loop's fits, of its forecasts, and of the batched call."""
    data, model = CASES[plan.headline]()
    seasons, observed = data.seasons[-1 - plan.origins : -1], len(data.points) // 4
    history = len(data.seasons) - plan.origins - 1
    datas = [data.since(data.seasons[i]).until(x, observed) for i, x in enumerate(seasons)]

    def loop(seed: int, settings: dict[str, Any]) -> tuple[float, float]:
        fitting = forecasting = 0.0
        for each in datas:
            fit, taken = timed(partial(jaxfts.fit, each, model, seed=seed, **settings, **_QUIET))
            fitting += taken
            forecasting += timed(fit.forecast)[1] if way == "backtest" else 0
        return fitting, forecasting

    def batched(seed: int, settings: dict[str, Any]) -> float:
        if way == "fit_many":  # with these seeds it makes the very draws of the loop
            call = partial(jaxfts.fit_many, datas, model, seed=[seed] * len(datas), **settings)
            return timed(partial(call, **_QUIET))[1]
        origins = {"seasons": seasons, "observed": observed, "history": history, "seed": seed}
        method = FTS(model, **settings)
        study, taken = timed(partial(jaxfts.backtest, data, method, **origins, **_QUIET))
        assert study.failures.empty, study.failures
        return taken

    def turn(seed: int, settings: dict[str, Any]) -> tuple[float, float, float]:
        """The order alternates, so that a drift in the machine's speed meets both."""
        if seed % 2:
            return *loop(seed, settings), batched(seed, settings)
        taken = batched(seed, settings)
        return *loop(seed, settings), taken

    turn(0, settings | _SHORTEST)  # compiles
    return np.array([turn(seed, settings) for seed in range(_SEEDS)])


def many(plan: Plan) -> Findings:
    figures = []
    for way, settings in plan.batched.items():
        fits, forecasts, batched = alone(partial(seconds, plan, way, settings), cached=True).T
        logs = np.log((fits + forecasts) / batched)
        ratio, error = np.exp(logs.mean()), logs.std(ddof=1) / np.sqrt(len(logs))
        name = f"{plan.headline}: `{way}` of {plan.origins} origins, over a loop of `fit`"
        detail = f"{batched.mean():.1f} s against {fits.mean():.1f} s"
        if forecasts.any():
            name += " and `forecast`"
            detail += f" and {forecasts.mean():.1f} s"
        detail += f"; {settings['chains']} chains, {len(CORES)} cores"
        figures.append(Figure(name, float(ratio), "×", detail, must=1, error=float(ratio * error)))
    return Findings(figures)
