"""The work of `jaxfts hub forecast` and `jaxfts hub backtest`."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxfts import hubs
from jaxfts.cli import console, convergence, hub_check, preparation
from jaxfts.cli.backtest import _client
from jaxfts.cli.options import ConvergingOptions, ModelOptions
from jaxfts.files import atomic_folder, write_figure
from jaxfts.hubs.replay.comparison import Comparison
from jaxfts.results.diagnostics import MIN_ESS

_NAMES = ("scores.csv", "forecasts.csv", "runs.csv", "comparison.png")
_MANIFEST = ".jaxfts-hub-files"


def forecast(
    hub: Path, out: Path, model: ModelOptions, sampler: ConvergingOptions, wanted: dict[str, Any]
) -> None:
    preparation.check_folder(out, (), inputs=())
    preparation.configure_process()
    settings: dict[str, Any] = sampler.until_converged() | {"progress": console.shows_progress()}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The hub would refuse")  # it is said below, at length
        submission = hubs.forecast(hub, out=out, model=model.build(), **wanted, **settings)
    console.say(convergence.summary(submission._verdicts.values()))
    names = ", ".join(path.name for path in (submission.file, submission.plots))
    console.say(f"Wrote {names} in {out}. Fill in {submission.metadata.name} there once.")
    if not hub_check.show(submission.file, submission.problems):
        if (submission.problems["rule"] == "required rows").all():
            raise ValueError("the forecast does not give all that the hub requires: add the rest")
        raise ValueError(f"the hub would refuse {submission.file}")


def backtest(
    hub: Path,
    out: Path,
    model: ModelOptions,
    sampler: ConvergingOptions,
    name: str | None,
    scheduler: str | None,
    wanted: dict[str, Any],
) -> None:
    preparation.check_folder(out, _NAMES, inputs=())
    preparation.configure_process()
    models = model.build() if name is None else {name: model.build()}
    with _client(scheduler) as client:
        result = hubs.backtest(
            hub, models, out=out, client=client, **wanted, **sampler.until_converged()
        )
    with atomic_folder(out, _MANIFEST) as staging:
        result.to_csv(staging)
        write_figure(result.plot(), staging / "comparison.png")
    console.say(_scores(result))
    for each, ess in result.runs.dropna(subset="ess").groupby("model")["ess"]:
        short = f"{(ess < MIN_ESS).sum()} of {len(ess)} fits fell short of an ESS of {MIN_ESS}"
        console.say(console.printable(f"{each}: {short}; the median is {ess.median():,.0f}."))
    console.say(f"Wrote {', '.join(_NAMES)} in {out}")


def _scores(result: Comparison) -> str:
    scores, rounds = result.scores(), result.forecasts["round"].nunique()

    def with_interval(name: str) -> list[str]:
        rows = scores[[name, f"{name}_lower", f"{name}_upper"]].itertuples(index=False)
        return [
            f"{value:.2f}" + (f" ({lower:.2f} to {upper:.2f})" if np.isfinite(lower) else "")
            for value, lower, upper in rows
        ]

    columns = {
        "relative WIS": with_interval("relative_wis"),
        "on log(1 + count)": with_interval("relative_log_wis"),
        "50% covers": with_interval("coverage_50"),
        "95% covers": with_interval("coverage_95"),
    }
    if scores["unconverged"].any():
        columns["rounds not converged"] = scores["unconverged"].astype(str).tolist()
    table = pd.DataFrame(columns, index=[console.printable(each) for each in scores.index])
    head = f"{scores['cells'].iloc[0]:,} cells of {rounds} rounds, relative to {result.reference}:"
    return f"{console.printable(head)}\n\n{table.to_string(col_space=22)}\n"
