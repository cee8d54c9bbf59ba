"""The short summary that `jaxfts forecast` prints."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxfts.cli import console, convergence
from jaxfts.cli.forecast_files import Results
from jaxfts.data.anomalies import recent_anomalies
from jaxfts.results.fit import assess
from jaxfts.results.forecast import passed_peaks

MAX_ROWS = 8
MAX_LISTED_FILES = 6


def show(results: Results, paths: list[Path]) -> None:
    percent = f"{100 * results.wanted.level:g}%"
    lines = _places(results, percent) if results.has_places else _one_place(results, percent)
    verdicts = [assess(fit, results.wanted.seasons) for fit in results.fits]
    listed = ", ".join(path.name for path in paths[:MAX_LISTED_FILES])
    more = f" and {len(paths) - MAX_LISTED_FILES} more" if paths[MAX_LISTED_FILES:] else ""
    settings = results.fits[0].settings
    lines += [convergence.summary(verdicts, f"{settings.chains} × {settings.draws:,} draws")]
    lines += [f"Wrote {listed}{more} in {paths[0].parent}"]
    console.say("\n".join(lines))

    for text in dict.fromkeys(text for each in results.forecasts for text in each.notes):
        console.note(text)
    for fit, verdict in zip(results.fits, verdicts, strict=True):
        for text in recent_anomalies(fit.data, name_place=results.is_separate):
            console.note(text, "warning")
        if not verdict.ok:
            who = f"{fit.data.name}: " if results.is_separate else ""
            flags = " ".join(f"`{name}={value}`" for name, value in verdict.changes.items())
            console.note(f"{who}{verdict.problem} Run again with {flags}.", "warning")


def _one_place(results: Results, percent: str) -> list[str]:
    table, (number, span) = results.table, _formats(results)
    noun = "count" if results.fits[0].data.integer else "value"
    shown = table.iloc[np.unique(np.linspace(0, len(table) - 1, MAX_ROWS).round().astype(int))]
    columns = {
        "season": shown["season"],
        "point": shown["point"],
        "date": shown["date"].dt.strftime("%Y-%m-%d"),
        "mean": shown["mean"].map(number),
        "median": shown["median"].map(number),
        f"{percent} interval": map(span, shown["lower"], shown["upper"]),
    }
    name = console.printable(results.forecasts[0].name or f"the {noun}s")
    lines = [f"Forecast of {name}, {len(shown)} of {len(table)} points:", "", _grid(columns), ""]
    passed = passed_peaks(results.forecasts[0])
    for peak in passed.itertuples():
        lines.append(
            f"Peak so far in {peak.season}: {number(peak.size)} at {_when(peak)}. "
            f"The chance of a higher {noun} to come is {_chance(peak.chance)}."
        )
    for peak in results.peaks[~results.peaks["season"].isin(passed["season"])].itertuples():
        lines.append(
            f"Peak to come in {peak.season}: {number(peak.size_median)} "
            f"({percent}: {span(peak.size_lower, peak.size_upper)}), "
            f"most likely at {_when(peak)}."
        )
    return lines


def _places(results: Results, percent: str) -> list[str]:
    peaks = results.peaks.drop_duplicates("place")
    count, (number, span) = len(peaks), _formats(results)
    passed = pd.concat(
        passed_peaks(each).assign(place=each.name) if results.is_separate else passed_peaks(each)
        for each in results.forecasts
    ).merge(peaks[["place", "season"]])
    peaks = peaks[~peaks["place"].isin(passed["place"])]
    how = "each fitted alone" if results.is_separate else "fitted jointly"
    lines = [f"Forecast of {count} places, {how}."]
    if len(peaks):
        shown = peaks.nlargest(MAX_ROWS, "size_median")
        columns = {
            "place": shown["place"].map(console.printable),
            "season": shown["season"],
            "peak": shown["size_median"].map(number),
            f"{percent} interval": map(span, shown["size_lower"], shown["size_upper"]),
            "likeliest point": shown["point"],
            "date": shown["date"].dt.strftime("%Y-%m-%d"),
        }
        lines += ["The largest peaks to come:", "", _grid(columns), ""]
    if len(passed):
        shown = passed.nlargest(MAX_ROWS, "size")
        columns = {
            "place": shown["place"].map(console.printable),
            "season": shown["season"],
            "peak so far": shown["size"].map(number),
            "point": shown["point"],
            "date": shown["date"].dt.strftime("%Y-%m-%d"),
            "chance of a higher": shown["chance"].map(_chance),
        }
        title = f"The peak has probably passed in {len(passed)} of them. The largest:"
        lines += [title, "", _grid(columns), ""]
    return lines


def _when(peak: Any) -> str:
    return f"point {peak.point:g}" + ("" if pd.isna(peak.date) else f" ({peak.date:%Y-%m-%d})")


def _chance(share: float) -> str:
    return "under 1%" if share < 0.01 else f"{share:.0%}"


def _grid(columns: dict) -> str:
    table = pd.DataFrame({name: list(cells) for name, cells in columns.items()})
    table = table.dropna(axis="columns", how="all")
    return table.to_string(index=False, col_space={name: len(name) + 2 for name in table})


def _formats(results: Results) -> tuple[Callable[[float], str], Callable[[float, float], str]]:
    """Of a number, and of an interval."""
    number = _count if results.fits[0].data.integer else "{:.5g}".format
    return number, lambda lower, upper: f"{number(lower)} to {number(upper)}"


def _count(value: float) -> str:
    return f"{value:,.0f}" if 10 <= value < 1e9 else f"{value:.2g}"
