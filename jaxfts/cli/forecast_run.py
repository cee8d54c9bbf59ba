"""The work of `jaxfts forecast`: read, refuse what can be refused early, fit, write, report."""

import re
import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from jaxfts import fitting
from jaxfts.assembly import Model
from jaxfts.assembly.checks import check_family
from jaxfts.assembly.parts import family_class
from jaxfts.cli import console, forecast_files, preparation, report
from jaxfts.cli.forecast_options import ForecastOptions, OutputOptions
from jaxfts.cli.options import ConvergingOptions, ModelOptions
from jaxfts.cli.table_options import TableOptions
from jaxfts.data.curves import Curves
from jaxfts.data.reading.covariates import last_counted
from jaxfts.model.inputs.seasons import LONG_HISTORY, has_long_history
from jaxfts.results import intervals
from jaxfts.results.diagnostics import ConvergenceWarning
from jaxfts.results.fit import Fit
from jaxfts.results.forecasts import hub
from jaxfts.results.forecasts.seasons import checked_count, plan, upcoming
from jaxfts.sampling.devices import check_device
from jaxfts.sampling.run import Settings


def run(
    table: TableOptions,
    model_options: ModelOptions,
    sampler: ConvergingOptions,
    wanted: ForecastOptions,
    output: OutputOptions,
) -> None:
    intervals.check_level(wanted.level)
    check_device(sampler.device)
    model = model_options.build()
    settings = sampler.until_converged()
    everything = table.read()
    check_family(everything, model)
    data = _reporting_places(_known_at(everything, wanted.origin, wanted.observed))
    if data.places and wanted.joint:
        wanted = _reaching_every_place(everything, data, model, wanted)
    # A long run must not end in an error that could have been seen now.
    draws = (sampler.chains or Settings.chains) * (sampler.draws or Settings.draws)
    checked_count(wanted.seasons, data, draws)
    planned, _ = plan(data, model, wanted.seasons, **_inputs(everything, data, model, wanted))
    if data.places and not wanted.joint and data.covariates is not None:
        for alone in map(data.place, data.places):  # each has its own open season
            plan(alone, model, wanted.seasons, **_inputs(everything, alone, model, wanted))
    _check_hub(data, planned[0].dates, output)
    preparation.check_folder(output.out, forecast_files.NAMES, inputs=[table.file, table.exposure])
    _suggest_model(data, model)

    preparation.configure_process()
    settings |= {"seasons": wanted.seasons, "progress": console.shows_progress()}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # the report says it, in flags
        if data.places and not wanted.joint:
            fits = _fit_separately(data, model, settings, output)
        else:
            fits = [fitting.fit(data, model, checkpoint=output.checkpoint, **settings)]
        forecasts = [
            fit.forecast(wanted.seasons, **_inputs(everything, fit.data, model, wanted))
            for fit in fits
        ]

    results = forecast_files.Results(fits, forecasts, wanted, has_places=bool(data.places))
    written = results.write(output, truth=everything)
    report.show(results, [output.out / name for name in written])


def _suggest_model(data: Curves, model: Model) -> None:
    if not (model.trend or has_long_history(data)):
        console.note(
            f"The history has under {LONG_HISTORY} seasons. With so few, --model surveillance "
            "usually forecasts better."
        )


def _known_at(data: Curves, origin: str | None, observed: int | None) -> Curves:
    """Cut the data after a season, a number of its points, or a date."""
    if origin is None:
        if data.covariates is not None:  # their future values may run on into later seasons
            data = data.until(data.seasons[last_counted(data)])
        return data if observed is None else data.until(data.seasons[-1], observed)
    if not re.fullmatch(r"\d{4}-\d\d-\d\d", origin) or origin in map(str, data.seasons):
        return data.until(origin, observed)
    if observed is not None:
        raise ValueError("--observed goes with a season; a date as --origin already settles it")
    if data.dates is None:
        raise ValueError("this table has no dates: give --origin a season, with --observed")
    date, dates = np.datetime64(origin), data.dates[data.exists]
    if not dates[0] <= date <= dates[-1]:
        raise ValueError(f"--origin {origin} is outside the table's {dates[0]} to {dates[-1]}")
    season, point = np.argwhere(data.dates <= date)[-1]
    return data.until(data.seasons[season], point + 1)


def _reporting_places(data: Curves) -> Curves:
    if not data.places:
        return data
    reports = dict(zip(data.places, np.isfinite(data.values).any(axis=(1, 2)), strict=True))
    if not any(reports.values()):
        raise ValueError("no place has any counts by then: choose a later --origin")
    for name in (name for name in reports if not reports[name]):
        console.note(f"{name} is left out: it has no counts to fit.", "warning")
    return data.select([name for name in reports if reports[name]])


def _reaching_every_place(
    everything: Curves, data: Curves, model: Model, wanted: ForecastOptions
) -> ForecastOptions:
    """One late place keeps a season open, and would leave the others with nothing to forecast."""
    (season,) = upcoming(data, 1)
    finished = int((~season.ahead.any(axis=1)).sum())
    if not finished or wanted.seasons > 1:
        return wanted
    fact = f"{finished} of the places have reported all of {season.label}"
    lacks_inputs = data.predictors is not None or family_class(model.family).uses_trials
    if data.covariates is not None:
        lacks_inputs = len(everything.seasons) == len(data.seasons)
    if lacks_inputs:
        console.note(f"{fact}, and get no forecast: add the next season's rows, without counts.")
        return wanted
    console.note(f"{fact}, so the next season is forecast too.")
    return replace(wanted, seasons=2)


def _inputs(
    everything: Curves, data: Curves, model: Model, wanted: ForecastOptions
) -> dict[str, Any]:
    """What the table has of the seasons past `data`: covariates, and the rest if it has all."""
    new = sum(season.is_new for season in upcoming(data, wanted.seasons))
    rows = slice(len(data.seasons), len(data.seasons) + new)
    if not new:
        return {}
    if everything.places:
        everything = (
            everything.select(data.places) if data.places else everything.place(data.name or "")
        )
    beyond, given = max(rows.stop - len(everything.seasons), 0), {}
    if everything.covariates is not None:
        cells = everything.covariates[..., rows, :, :]
        widths = [(0, 0)] * (cells.ndim - 3) + [(0, beyond), (0, 0), (0, 0)]
        given["covariates"] = np.pad(cells, widths, constant_values=np.nan)
    if beyond:
        return given
    inputs = {
        "exposure": everything.exposure if everything.has_exposure else None,
        "predictors": everything.predictors,
        "trials": everything.trials if family_class(model.family).uses_trials else None,
    }
    return given | {name: x[..., rows, :] for name, x in inputs.items() if x is not None}


def _check_hub(data: Curves, dates: np.ndarray, output: OutputOptions) -> None:
    if not output.hub:
        if output.hub_target or output.hub_location or output.reference_date:
            raise ValueError(
                "--hub-target, --hub-location and --reference-date describe hub.csv: add --hub"
            )
        return
    hub.check_dates(dates[~np.isnat(dates)], output.reference_date)
    if not (data.places or data.name or output.hub_location):
        raise ValueError("hub.csv needs the hub's code for the place: give it with --hub-location")
    if data.places and output.hub_location:
        raise ValueError("--hub-location is for one place; several go by their names in the table")


def _fit_separately(
    data: Curves, model: Model, settings: dict[str, Any], output: OutputOptions
) -> list[Fit]:
    if output.checkpoint is not None:
        raise ValueError("--checkpoint holds one run: use it with --joint, or with one --place")
    names = data.places or ()
    results = fitting.fit_many(
        [data.place(name) for name in names], model, errors="return", **settings
    )
    for name, result in zip(names, results, strict=True):
        if isinstance(result, Exception):
            console.note(f"{name} is left out: {console.describe(result)}", "warning")
    fits = [result for result in results if isinstance(result, Fit)]
    if not fits:
        raise ValueError("none of the places could be fitted")
    return fits
