"""A grid of scenarios, and the data and the truth that a generator gives in each."""

import inspect
import json
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from numbers import Real
from typing import Any

import numpy as np

from jaxfts.assembly import Model
from jaxfts.assembly.checks import check_fittable
from jaxfts.data.curves import Curves
from jaxfts.studies.arguments import as_list
from jaxfts.studies.engine.identity import name_of
from jaxfts.studies.engine.seeds import data_generator
from jaxfts.studies.forecasts.tasks import unpacked

Grid = Mapping[str, Iterable[Any]] | Sequence[Mapping[str, Any]]


@dataclass(frozen=True)
class Scenario:
    """A generator with one point of the grid as its keyword arguments."""

    generator: Callable[..., Any]
    arguments: Mapping[str, Any]

    @property
    def labels(self) -> dict[str, Any]:
        return {name: _label(value) for name, value in self.arguments.items()}

    @property
    def name(self) -> str:
        """A name that is the same for values that a table cannot tell apart, as 10 and 10.0."""
        plain = {k: x if isinstance(x, str) else float(x) for k, x in self.labels.items()}
        return json.dumps(plain, sort_keys=True, ensure_ascii=False)

    def draw(self, seed: int, index: int) -> tuple[Curves, dict[str, Any]]:
        """The data to fit, and the truth. Every scenario has the same random numbers."""
        result = self.generator(data_generator(seed, index), **self.arguments)
        is_tuple = isinstance(result, tuple) and len(result) in (2, 3)
        if not is_tuple or not isinstance(result[0], Curves):
            raise TypeError(
                "A generator must return (data, truth), which are a jaxfts.Curves and a dict from "
                f"quantities to their true values, or a Simulation; not {type(result).__name__}."
            )
        if len(result) == 2 and isinstance(result[1], Mapping):
            return result[0], dict(result[1])
        data, observed, expected = unpacked(result)
        truth = {} if expected is None else {"expected": expected}
        return data.until(data.seasons[-1], observed), truth | dict(getattr(result, "truth", {}))

    def first(self, seed: int, count: int, model: Model) -> tuple[Curves, dict[str, Any]]:
        """The first replicate that can be fitted; the study records the errors of any before it."""
        errors: list[Exception] = []
        for index in range(count):
            try:
                data, truth = self.draw(seed, index)
                check_fittable(data, model)
            except Exception as error:
                errors = errors or [error]
            else:
                return data, truth
        errors[0].add_note(f"No replicate could be drawn and fitted in the scenario {self.labels}.")
        raise errors[0]


def scenarios(generator: Any, grid: Grid | None, reserved: Iterable[str]) -> list[Scenario]:
    """Every combination of a dict's values, or each dict of a list."""
    if not callable(generator):
        raise TypeError(
            "generator must be a callable that takes a NumPy generator, such as simulate, "
            f"not {type(generator).__name__}."
        )
    points = _points({} if grid is None else grid)
    names = list(points[0])
    if taken := [name for name in names if name in reserved]:
        raise ValueError(
            f"The study's tables have a column {taken[0]!r} already: give the generator's "
            "argument another name."
        )
    try:
        inspect.signature(generator).bind("rng", **points[0])
    except TypeError as error:
        raise TypeError(
            f"{name_of(generator)} must take a NumPy generator, and the grid's names as keywords: "
            f"{error}."
        ) from None
    found = [Scenario(generator, {name: point[name] for name in names}) for point in points]
    seen: set[str] = set()
    for each in found:
        if each.name in seen:
            raise ValueError(
                f"Two scenarios are labelled {each.labels}: drop one, or put names in the grid "
                "and look their values up in the generator."
            )
        seen.add(each.name)
    return found


def _points(grid: Any) -> list[Mapping[str, Any]]:
    if isinstance(grid, Mapping):
        axes = map(as_list, grid.values())
        grid = [dict(zip(grid, values, strict=True)) for values in product(*axes)]
    if not isinstance(grid, list | tuple) or not all(isinstance(x, Mapping) for x in grid):
        raise TypeError(
            'grid must be a dict of lists, such as {"dispersion": [5, 50]}, or a list of dicts.'
        )
    if not grid:
        raise ValueError("The grid has no scenario: give each name at least one value.")
    if any(point.keys() != grid[0].keys() for point in grid):
        raise ValueError("Every scenario of the grid must have the same names.")
    return list(grid)


def _label(value: Any) -> Any:
    """A number or text, which a table can group by and JSON can hold."""
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, Real) and not math.isnan(value):
        return value if isinstance(value, int) else float(value)
    return name_of(value) if callable(value) else str(value)
