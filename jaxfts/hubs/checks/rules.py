"""The rules that a task's rows must keep: on their values, their completeness and their samples."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from jaxfts.hubs.checks.problems import Problem, described, in_rows, some
from jaxfts.hubs.config.hub import Hub
from jaxfts.hubs.config.tables import numbers
from jaxfts.hubs.config.tasks import MISSING, Output, Round, Samples, Task, is_date

# That of R's all.equal, with which a hub compares a sum of probabilities with 1.
_SUM_TOLERANCE = 1.5e-8
# From this version of the schema, a hub checks each output type apart from the others.
_TYPES_APART = 4
# A hub holds whole numbers in R's integers, which have 32 bits.
_LARGEST_INTEGER = 2**31 - 1


def broken(hub: Hub, round: Round, owned: list[pd.DataFrame]) -> Iterator[Problem]:
    """The rules that are broken. `owned` has, for each task, the distinct rows that it allows."""
    for task, rows in zip(round.tasks, owned, strict=True):
        rows = rows.assign(number=numbers(rows["value"]))
        yield from _end_dates(hub, round, task, rows)
        yield from _populations(hub, round, task, rows)
        for output in task.outputs.values():
            own = rows[rows["output_type"] == output.name]
            yield from _values(output, own)
            yield from _required(round, task, output, own, rows)
            if own.empty:
                continue
            if output.name in ("quantile", "cdf"):
                yield from _order(round, output, own)
            elif output.name == "pmf":
                yield from _sums(round, own)
            elif output.samples:
                yield from _samples(round, output.samples, own)
    yield from _shared_samples(round, owned)


def _values(output: Output, rows: pd.DataFrame) -> Iterator[Problem]:
    number = rows["number"]
    is_finite = np.isfinite(number)
    faults = {
        "a finite number": ~is_finite,
        f"at least {output.minimum:g}": is_finite & (number < output.minimum),
        f"at most {output.maximum:g}": is_finite & (number > output.maximum),
        "a whole number": is_finite & (number != number.round()) & output.is_integer,
        "under 2^31": is_finite & (number.abs() > _LARGEST_INTEGER) & output.is_integer,
    }
    for what, wrong in faults.items():
        yield from in_rows("value", rows[wrong], "{row[value]!r} must be {what}.", what=what)


def _order(round: Round, output: Output, rows: pd.DataFrame) -> Iterator[Problem]:
    listed = output.ids.listed
    if output.ids.is_numeric or output.ids.are_dates:
        listed = tuple(sorted(listed, key=float if output.ids.is_numeric else str))
    ranks = rows["output_type_id"].map({name: rank for rank, name in enumerate(listed)})
    rows = rows.iloc[np.argsort(ranks.to_numpy(), kind="stable")].dropna(subset="number")
    before = rows.groupby(round.free_ids)[["number", "value", "output_type_id"]].shift()
    yield from in_rows(
        "order",
        rows.join(before.add_prefix("last_"))[rows["number"] < before["number"]].sort_index(),
        "The {row[output_type]} falls from {row[last_value]} at {row[last_output_type_id]} to "
        "{row[value]} at {row[output_type_id]}.",
    )


def _sums(round: Round, rows: pd.DataFrame) -> Iterator[Problem]:
    total = rows.groupby(round.free_ids)["number"].transform("sum")
    wrong = rows.assign(total=total)[(total - 1).abs() > _SUM_TOLERANCE]
    yield from in_rows("sum", wrong, "The probabilities sum to {row[total]:.10g}, not 1.")


def _required(
    round: Round, task: Task, output: Output, own: pd.DataFrame, rows: pd.DataFrame
) -> Iterator[Problem]:
    """Whatever optional values are given must come with all the required ones."""
    names = round.free_ids
    is_apart = not output.is_required or (round.version >= _TYPES_APART and len(own))
    cells = (own if is_apart else rows)[names]
    fixed = {
        name: task.ids[name].required if task.ids[name].listed else (MISSING,) for name in names
    }
    if output.is_required and all(fixed.values()):
        cells = pd.concat([cells, pd.DataFrame({name: fixed[name][:1] for name in names})])
    for name in names:
        others = cells.drop(columns=name).drop_duplicates()
        added = [others.assign(**{name: value}) for value in task.ids[name].required]
        cells = pd.concat([cells, *added]).drop_duplicates()
    if cells.empty:
        return
    given = own.groupby(names)["output_type_id"].agg(set).to_dict() if len(own) else {}
    for cell in cells.itertuples(index=False, name=None):
        ids = given.get(cell if names[1:] else cell[0], set())
        absent = [each for each in output.ids.required if each not in ids]
        if absent or not ids:
            what = f"{output.name} {some(absent)}" if ids else output.name
            where = described(dict(zip(names, cell, strict=True)))
            yield Problem("required rows", None, f"There is no {what} for {where}.")


def _end_dates(hub: Hub, round: Round, task: Task, rows: pd.DataFrame) -> Iterator[Problem]:
    """Each end date must match its horizon, unless the day that horizons count from is unknown."""
    units = {target.time_unit for target in task.targets}
    horizons, ends = task.listed(round.horizon), task.listed(round.end)
    if not (horizons and ends) or len(units) != 1 or round.date is None:
        return
    if (unit := units.pop()) is None:
        return
    usual = hub.end_dates(round.date, horizons, unit).astype(str)
    if hub.horizon_offset is None and not np.isin(usual, ends).all():
        return
    rows = rows[(rows[round.horizon] != MISSING) & rows[round.end].isin(ends)]
    if round.origin:
        rows = rows[rows[round.origin].map(is_date).astype(bool)]
    origins = rows[round.origin].to_numpy() if round.origin else round.date
    rows = rows.assign(due=hub.end_dates(origins, rows[round.horizon], unit).astype(str))
    yield from in_rows(
        "end date",
        rows.assign(end=rows[round.end], horizon=rows[round.horizon])[
            rows["due"] != rows[round.end]
        ],
        "Horizon {row[horizon]} is {row[due]}, not {row[end]}.",
    )


def _populations(hub: Hub, round: Round, task: Task, rows: pd.DataFrame) -> Iterator[Problem]:
    names = [target.name for target in task.targets]
    for series in hub.series(round):
        if series.target.name in names and series.definition.below_population:
            own = rows[rows["output_type"].isin(["quantile", "sample", "mean", "median"])]
            for name, value in series.target.keys.items():
                own = own[own[name] == value]
            own = own.assign(people=series.places(own).map(hub.populations(series)).astype(float))
            yield from in_rows(
                "population",
                own[own["number"] >= own["people"]],
                "{row[value]} must be under the population, {row[people]:.0f}.",
            )


def _samples(round: Round, rules: Samples, rows: pd.DataFrame) -> Iterator[Problem]:
    """A sample may be joint over more than the hub asks, but not over less."""
    names = round.free_ids
    compound = [name for name in names if rules.compound is None or name in rules.compound]
    joint = [name for name in names if name not in compound]
    unit = rows.groupby(compound).ngroup() if compound else pd.Series(0, rows.index)
    ids = rows["output_type_id"]

    if (kind := round.types["output_type_id"]) in ("integer", "double"):
        is_valid = ids.str.fullmatch(r"-?\d+") if kind == "integer" else numbers(ids).notna()
        message = "{row[output_type_id]!r} must be of type {kind}, as the hub's other IDs are."
        yield from in_rows("output type ID", rows[~is_valid.astype(bool)], message, kind=kind)
    if most := rules.longest_id:
        message = "{row[output_type_id]!r} must have at most {most} characters."
        yield from in_rows("output type ID", rows[ids.str.len() > most], message, most=most)
    span = len(rows[joint].drop_duplicates()) if joint else 1
    size = ids.groupby([unit, ids]).transform("size")
    yield from in_rows(
        "joint samples",
        rows.assign(size=size)[size < span],
        "The sample has {row[size]} of the {span} values of {joint} that the others have, and "
        "each must have them all.",
        span=span,
        joint=" and ".join(joint),
    )
    count = ids.groupby(unit).transform("nunique")
    usual = count.mode()[0]
    least, most = (usual,) * 2 if rules.least <= usual <= rules.most else (rules.least, rules.most)
    yield from in_rows(
        "number of samples",
        rows.assign(count=count)[(count < least) | (count > most)],
        "There are {row[count]} samples, and there must be {wanted}.",
        wanted=least if least == most else f"{least} to {most}",
    )
    # Samples that share one unit must share them all.
    reach = ids.map(unit.groupby(ids).agg(frozenset))
    is_mixed = reach.groupby(unit).transform("nunique") > 1
    message = "Samples that share a {compound} must all cover the same ones."
    if count.nunique() == 1:
        yield from in_rows("joint samples", rows[is_mixed], message, compound=", ".join(compound))


def _shared_samples(round: Round, owned: list[pd.DataFrame]) -> Iterator[Problem]:
    seen: set[str] = set()
    for task, rows in zip(round.tasks, owned, strict=True):
        if "sample" in task.outputs and task.outputs["sample"].samples:
            rows = rows[rows["output_type"] == "sample"]
            again = rows[rows["output_type_id"].isin(seen)]
            yield from in_rows("joint samples", again, "Another task has a sample with this ID.")
            seen |= set(rows["output_type_id"])
