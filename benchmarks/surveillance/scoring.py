"""Scores on the cells that all models forecast, and their tables."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from benchmarks.surveillance.forecasts import QUANTILES
from jaxfts.hubs.replay.comparison import Comparison, _resampled, cell_scores
from jaxfts.results.forecasts.hub import QUANTILE_LEVELS

CELL = ["origin", "location", "horizon"]
# As in the CDC's influenza challenges, so that one probability of zero does not decide a mean.
LEAST_LOG_SCORE = -10


def common(table: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    """The rows whose keys every model has, in one order for all of them."""
    shared = table.groupby(keys)["model"].transform("nunique") == table["model"].nunique()
    models = pd.Categorical(table["model"], table["model"].unique())
    return table.assign(rank=models.codes)[shared].sort_values(["rank", *keys], ignore_index=True)


def scored(forecasts: pd.DataFrame) -> pd.DataFrame:
    """WIS and coverage of the cells with a truth and a forecast from every model."""
    table = common(forecasts[forecasts["truth"].notna()], CELL)
    quantiles = table[QUANTILES].astype(float).set_axis(QUANTILE_LEVELS, axis=1)
    if len(broken := table[~np.isfinite(quantiles).all(axis=1)]):
        model, origin = broken.iloc[0][["model", "origin"]]
        raise ValueError(f"A quantile of {model} at {origin} is not finite: forecast it again.")
    return table.drop(columns=QUANTILES).assign(**cell_scores(table["truth"].to_numpy(), quantiles))


def ratios(
    forecasts: pd.DataFrame, reference: str, subsets: Mapping[str, str], unit: str = "origin"
) -> pd.DataFrame:
    """Each model's mean WIS over the reference's, and its coverage.

    Args:
        subsets: Titles, and the queries that choose their cells. An empty query takes all.
        unit: The column whose values the bootstrap resamples.
    """
    if reference not in set(forecasts["model"]):
        return pd.DataFrame()
    table, rows = scored(forecasts), []
    for title, query in subsets.items():
        if (cells := table.query(query) if query else table).empty:
            continue
        cells = cells.assign(round=cells[unit], scope="place")
        for model, row in Comparison(cells, pd.DataFrame(), reference).scores().iterrows():
            figures = {"cells": title, "model": model, "origins": cells["origin"].nunique()}
            figures["count"] = int(row["cells"])
            for column, name in (("log WIS", "relative_log_wis"), ("WIS", "relative_wis")):
                ends = (row[f"{name}_lower"], row[f"{name}_upper"])
                figures[column] = "1" if model == reference else _with_interval(row[name], *ends)
            rows.append(figures | {f"{p}% cover": f"{row[f'coverage_{p}']:.3f}" for p in (50, 95)})
    return pd.DataFrame(rows)


def peak_week_scores(chances: pd.DataFrame) -> pd.DataFrame:
    """The ranked probability score and the log score, by model, origin and location.

    A row is a date, with its `probability`, and its share of the true peak in `truth`.
    """
    keys = ["model", "origin", "location"]
    table = common(chances, ["origin", "location", "date"])
    gap = table.assign(gap=table["probability"] - table["truth"]).groupby(keys)["gap"].cumsum()
    terms = table.assign(rps=gap**2, hit=table["probability"] * (table["truth"] > 0))
    sums = terms.groupby(keys, sort=False)[["rps", "hit"]].sum()
    log_score = np.log(np.maximum(sums.pop("hit"), np.exp(LEAST_LOG_SCORE)))
    return sums.assign(log_score=log_score).reset_index()


def peak_week_ratios(chances: pd.DataFrame, reference: str) -> pd.DataFrame:
    scores, rows = peak_week_scores(chances), []
    sums = scores.pivot_table("rps", "origin", "model", aggfunc="sum")
    for model, own in scores.groupby("model", sort=False):
        top, bottom, picks = (
            sums[model].to_numpy(),
            sums[reference].to_numpy(),
            _resampled(len(sums)),
        )
        ends = np.quantile(top[picks].sum(axis=1) / bottom[picks].sum(axis=1), [0.025, 0.975])
        ratio = _with_interval(top.sum() / bottom.sum(), *(ends if sums[1:].size else [np.nan] * 2))
        rows.append(
            {
                "model": model,
                "origins": len(sums),
                "ranked probability score": "1" if model == reference else ratio,
                "mean log score": f"{own['log_score'].mean():.2f}",
            }
        )
    return pd.DataFrame(rows)


def sampling(forecasts: pd.DataFrame, origins: int) -> pd.DataFrame:
    """An origin's ESS is the least of all that `fit` judges, to the season's end."""
    runs = forecasts.drop_duplicates(["model", "origin"])
    return pd.DataFrame(
        {
            "model": model,
            "finished": f"{len(own)} of {origins}",
            "converged": own["converged"].sum(),
            "median ESS": f"{own['ess'].median():.0f}",
            "least ESS": f"{own['ess'].min():.0f}",
            "median R-hat": f"{own['rhat'].median():.3f}",
            "largest R-hat": f"{own['rhat'].max():.3f}",
            "median sweeps": f"{own['sweeps'].median():.0f}",
            "CPU minutes": f"{own['cpu_seconds'].sum() / 60:.1f}",
        }
        for model, own in runs.groupby("model", sort=False)
    )


def markdown(table: pd.DataFrame) -> str:
    if table.empty:
        return "No cell has a forecast from every model and from the reference yet."
    rows = [table.columns, ["---"] * table.shape[1], *table.to_numpy()]
    return "\n".join(f"| {' | '.join(map(str, row))} |" for row in rows)


def _with_interval(value: float, lower: float, upper: float) -> str:
    return f"{value:.3f}" + ("" if np.isnan(lower) else f" ({lower:.2f}-{upper:.2f})")
