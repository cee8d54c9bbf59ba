"""Which of a round's cells a count can fill, and why it cannot fill the others."""

import re
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from jaxfts.hubs.config.hub import Hub
from jaxfts.hubs.config.profile import Definition
from jaxfts.hubs.config.seasons import is_on
from jaxfts.hubs.config.tasks import MISSING, Output, Round, Target, Task
from jaxfts.hubs.submission.known import Known

BIN = re.compile(r"([\[(]?)\s*(-?[\d.]+|-[Ii]nf)\s*(,[^\])]*[\])])?")
_YEAR = np.timedelta64(366, "D")


class NotFromCounts(Exception):
    """Why a target is left out."""


@dataclass(frozen=True)
class Cells:
    """One target of one task.

    Attributes:
        ids: A row of task IDs for each cell.
        places: Each cell's place.
        dates: Each cell's date; or for a peak, the dates among which it lies.
        baselines, limits: For a change of rate, each cell's earlier date and its two thresholds.
    """

    task: int
    target: Target
    definition: Definition
    outputs: list[Output]
    ids: pd.DataFrame
    places: np.ndarray
    dates: np.ndarray
    baselines: np.ndarray = field(default_factory=lambda: np.zeros(0, "M8[D]"))
    limits: np.ndarray = field(default_factory=lambda: np.zeros((0, 2)))


def plan(hub: Hub, round: Round, known: Known) -> tuple[list[Cells], list[str]]:
    """The cells of every target that follows from this count, and notes on what is left out."""
    definitions, found, notes = hub.definitions(round), [], []
    for index, task in enumerate(round.tasks):
        for target in task.targets:
            definition = definitions[target.name]
            if definition.kind == "skip" or definition.of != known.series.target.name:
                continue
            try:
                found.append(cells := _cells(hub, round, index, target, known))
            except NotFromCounts as reason:
                notes.append(f"{target.name!r} is left out: {reason}.")
                continue
            notes += [
                f"The {output.name} of {target.name!r} is left out: counts do not give its IDs."
                for output in task.outputs.values()
                if output not in cells.outputs
            ]
    return found, notes


def without_summed_samples(
    round: Round, known: Known, planned: list[Cells]
) -> tuple[list[Cells], list[str]]:
    """For places that are fitted one by one: the cells less their totals' samples, and a note.

    A sum of independent paths lacks the places' dependence. FluSight takes the nation's samples
    only from a joint model, or from a model of the nation itself.
    """
    found, notes = [], []
    for cells in planned:
        is_total = np.isin(cells.places, [*known.totals])
        samples = [each for each in cells.outputs if each.name == "sample"]
        if not (samples and is_total.any()):
            found.append(cells)
            continue
        # If the hub requires the total, it takes no optional output type without it.
        ids, totals = round.tasks[cells.task].ids, cells.ids[is_total]
        is_needed = [totals[name].isin(ids[name].required) for name in known.series.naming_ids]
        keeps_places = samples[0].is_required or not np.all(is_needed, axis=0).any()
        if others := [each for each in cells.outputs if each not in samples]:
            found.append(replace(cells, outputs=others))
        if keeps_places and not is_total.all():
            found.append(replace(_only(cells, ~is_total), outputs=samples))
        rest = "" if keeps_places else " So are the places', which the hub takes only with them."
        notes.append(
            f"The samples of {', '.join(known.totals)} are left out, since a sum of separate fits "
            f"is no draw from a joint forecast.{rest} A fit with `joint=True` gives them."
        )
    return found, notes


def _only(cells: Cells, kept: np.ndarray) -> Cells:
    """Keep some of a target's cells. It must not be a change of rate, which has no samples."""
    dates = cells.dates if cells.definition.kind == "peak_size" else cells.dates[kept]
    ids = cells.ids[kept].reset_index(drop=True)
    return replace(cells, ids=ids, places=cells.places[kept], dates=dates)


def dates_needed(planned: list[Cells]) -> np.ndarray:
    return np.unique(np.concatenate([np.r_[each.dates, each.baselines] for each in planned]))


def _cells(hub: Hub, round: Round, index: int, target: Target, known: Known) -> Cells:
    task, definition = round.tasks[index], hub.definitions(round)[target.name]
    if definition.kind in ("rate", "rate_change") and not known.populations:
        raise NotFromCounts("it needs populations")
    outputs = [each for each in task.outputs.values() if _can_give(definition, each)]
    if not outputs:
        raise NotFromCounts("counts give none of its output types")
    ids = _grid(round, task, target, known)
    if definition.kind in ("peak_size", "peak_time"):
        dates = _peak_dates(hub, round, known, outputs if definition.kind == "peak_time" else None)
    else:
        ids, dates = _dated(hub, round, task, target, ids, known)
    places = known.series.places(ids).to_numpy()
    cells = Cells(index, target, definition, outputs, ids, places, dates)
    return _with_baselines(hub, round, cells, known) if definition.kind == "rate_change" else cells


def _can_give(definition: Definition, output: Output) -> bool:
    if definition.kind == "peak_time":
        return output.name in ("pmf", "cdf") and output.ids.are_dates
    if definition.kind == "rate_change":
        return output.name in ("pmf", "cdf") and {*output.ids.listed} == {*definition.categories}
    if output.name in ("pmf", "cdf", "quantile"):
        bins = [BIN.fullmatch(each) for each in output.ids.listed]
        return bool(bins) and all(each and (output.name == "pmf" or not each[3]) for each in bins)
    return output.name in ("mean", "median", "sample")


def _grid(round: Round, task: Task, target: Target, known: Known) -> pd.DataFrame:
    """Every combination of task IDs for the places with counts; an end date is filled in later."""
    values = {name: each.allowed for name, each in task.ids.items()}
    values |= {name: (value,) for name, value in target.keys.items()}
    values |= {round.end: (MISSING,)} if round.end else {}
    understood = {round.origin, round.end, round.horizon, *known.series.ids}
    if varying := [name for name, each in values.items() if each[1:] and name not in understood]:
        raise NotFromCounts(f"it varies by {varying[0]}, and the data does not")
    if absent := [name for name in known.series.naming_ids if name not in values]:
        raise NotFromCounts(f"it has no {absent[0]}")
    ids = pd.MultiIndex.from_product(list(values.values()), names=list(values)).to_frame(False)
    ids = ids[known.series.places(ids).isin(known.locations)].reset_index(drop=True)
    if ids.empty:
        raise NotFromCounts("none of its locations has counts")
    return ids


def _dated(
    hub: Hub, round: Round, task: Task, target: Target, ids: pd.DataFrame, known: Known
) -> tuple[pd.DataFrame, np.ndarray]:
    """The cells to come, and those already reported if the hub requires them."""
    unit, ends = known.calendar.unit, task.listed(round.end)
    if target.time_unit not in (None, unit):
        raise NotFromCounts(f"it is by {target.time_unit}, and the data is by {unit}")
    if (horizon := round.horizon) and task.listed(horizon):
        ids = ids[ids[horizon] != MISSING]
        dates = hub.end_dates(_origins(round, ids), ids[horizon], unit)
        required = ids[horizon].isin(task.ids[horizon].required).to_numpy()
        if ends:
            ids = ids.assign(**{str(round.end): dates.astype(str)})
    elif ends:
        ids = ids.drop(columns=round.end).merge(pd.Series(ends, name=round.end), how="cross")
        ids = ids[round.task_ids]
        dates = ids[round.end].to_numpy().astype("M8[D]")
        required = ids[round.end].isin(task.ids[str(round.end)].required).to_numpy()
    else:
        raise NotFromCounts("it has no horizon and no target date")
    _check_dates(dates, known)
    kept = required | ((dates > known.latest_report) & (dates <= known.latest_report + _YEAR))
    kept &= ids[round.end].isin(ends).to_numpy() if ends else True
    if not kept.any():
        raise NotFromCounts(f"it allows no date in the year after {known.latest_report}")
    return ids[kept].reset_index(drop=True), dates[kept]


def _origins(round: Round, ids: pd.DataFrame) -> np.ndarray:
    return ids[round.origin].to_numpy() if round.origin else np.full(len(ids), round.date)


def _check_dates(dates: np.ndarray, known: Known) -> None:
    if len(stray := dates[~is_on(known.calendar, dates)]):
        raise ValueError(
            f"The round asks for {stray[0]}, which is no whole number of {known.calendar.unit}s "
            f"from the data's {known.latest_report}. In a `profile=`, set horizon_offset to the "
            "days from a round's date to the date of its horizon 0."
        )


def _with_baselines(hub: Hub, round: Round, cells: Cells, known: Known) -> Cells:
    limits = {} if round.date is None else cells.definition.limits(round.date)
    if not round.horizon or not (kept := cells.ids[round.horizon].isin(limits).to_numpy()).any():
        raise NotFromCounts("the profile has no thresholds for this round's horizons")
    ids = cells.ids[kept].reset_index(drop=True)
    return replace(
        cells,
        ids=ids,
        places=cells.places[kept],
        dates=cells.dates[kept],
        baselines=hub.end_dates(
            _origins(round, ids), cells.definition.baseline, known.calendar.unit
        ),
        limits=np.array([limits[horizon] for horizon in ids[round.horizon]]),
    )


def _peak_dates(hub: Hub, round: Round, known: Known, own: list[Output] | None) -> np.ndarray:
    """The dates that the hub lists for the peak's time, or without any, the round's season."""
    definitions = hub.definitions(round)
    outputs = own or [
        output
        for task in round.tasks
        for target in task.targets
        for output in task.outputs.values()
        if (definitions[target.name].kind, definitions[target.name].of)
        == ("peak_time", known.series.target.name)
    ]
    listed = sorted({date for each in outputs if each.ids.are_dates for date in each.ids.listed})
    season = known.calendar.locate(np.array([round.date]))[0]
    if not listed:
        dates = known.calendar.dates(season)[0]
        return dates[~np.isnat(dates)]
    dates = np.array(listed, "M8[D]")
    first, last = known.calendar.locate(dates[[0, -1]])[0]
    if not first <= season[0] <= last:
        raise NotFromCounts(
            f"the hub's peak dates, {dates[0]} to {dates[-1]}, are another season's"
        )
    if not is_on(known.calendar, dates).all():
        raise NotFromCounts("the hub's peak dates are not the data's")
    return dates
