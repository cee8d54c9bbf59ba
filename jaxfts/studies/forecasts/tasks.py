"""The forecasts that a study asks for: rolling origins in one data set, or simulated replicates."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from jaxfts.data.curves import Curves
from jaxfts.studies.engine.identity import describe, digest
from jaxfts.studies.engine.seeds import data_generator, method_seed
from jaxfts.studies.simulation import Simulation

Generator = Callable[[np.random.Generator], "Simulation | tuple"]


@dataclass(frozen=True)
class Case:
    """One task: what a method may see, and what its forecast is scored against.

    Attributes:
        known: The data at the origin. Nothing else reaches a method.
        targets: Indices of the last season's points from the origin on.
        truth: The counts there, ``([place,] time)``.
        expected: Their true means, where a generator knows them.
        seed: The seed of the forecast.
    """

    known: Curves
    targets: np.ndarray
    truth: np.ndarray
    expected: np.ndarray | None
    seed: int


class Shaped(Protocol):
    @property
    def shape(self) -> tuple[int, ...]:
        """``([places,] seasons, points)``. Fits with fewer seasons are padded to this many."""


@dataclass(frozen=True)
class Origins:
    """Every pairing of a season and a number of observed points."""

    data: Curves
    seasons: tuple[Any, ...]
    observed: tuple[int, ...]
    history: int | None
    seed: int

    def __len__(self) -> int:
        return len(self.seasons) * len(self.observed)

    @property
    def shape(self) -> tuple[int, ...]:
        *places, _, points = self.data.values.shape
        most = max(self._row(season) - self._first_row(season) + 1 for season in self.seasons)
        return *places, most, points

    def labels(self, index: int) -> dict[str, Any]:
        season, origin = divmod(index, len(self.observed))
        return {"season": self.seasons[season], "observed": self.observed[origin]}

    def case(self, index: int) -> Case:
        season, observed = self.labels(index).values()
        recent = self.data.since(self.data.seasons[self._first_row(season)])
        return _cut(recent.until(season), observed, None, self.seed, index)

    def settings(self) -> dict[str, Any]:
        return {
            "data": digest(self.data),
            "seasons": self.seasons,
            "observed": self.observed,
            "history": self.history,
            "seed": self.seed,
        }

    def _row(self, season: Any) -> int:
        return list(self.data.seasons).index(season)

    def _first_row(self, season: Any) -> int:
        return 0 if self.history is None else max(0, self._row(season) - self.history)


@dataclass(frozen=True)
class Replicates:
    """Data sets from a generator, each drawn from the study's seed and its own index."""

    generator: Generator
    count: int
    seed: int

    def __len__(self) -> int:
        return self.count

    @cached_property
    def shape(self) -> tuple[int, ...]:
        """That of the first replicate that can be drawn; the study records the others' errors."""
        for index in range(self.count):
            with suppress(Exception):
                return self.case(index).known.values.shape
        return 1, 1

    def labels(self, index: int) -> dict[str, Any]:
        return {"replicate": index}

    def case(self, index: int) -> Case:
        data, observed, expected = unpacked(self.generator(data_generator(self.seed, index)))
        return _cut(data, observed, expected, self.seed, index)

    def settings(self) -> dict[str, Any]:
        return {"generator": describe(self.generator), "replicates": self.count, "seed": self.seed}


# A numbered list of cases, each built only when it is needed.
Tasks = Origins | Replicates


def check_scorable(data: Curves) -> None:
    if not data.integer:
        raise ValueError(
            "The baselines and the log score are for counts, and these values were read as real, "
            "with `integer=False`. To score real values, forecast in Python from "
            "data.until(season, observed), and use weighted_interval_score."
        )


def _cut(data: Curves, observed: int, expected: np.ndarray | None, seed: int, index: int) -> Case:
    check_scorable(data)
    season = data.seasons[-1]
    known = data.until(season, observed=observed)
    targets = observed + np.flatnonzero(data.exists[-1, observed:])
    if not targets.size:
        raise ValueError(f"observed={observed} leaves nothing of season {season} to forecast.")
    return Case(
        known=known,
        targets=targets,
        truth=data.values[..., -1, :][..., targets],
        expected=None if expected is None else expected[..., -1, :][..., targets],
        seed=method_seed(seed, index),
    )


def unpacked(result: object) -> tuple[Curves, int, np.ndarray | None]:
    if not isinstance(result, tuple) or len(result) not in (2, 3):
        raise TypeError(
            "A generator must return (data, observed) or (data, observed, expected), "
            f"not {type(result).__name__}."
        )
    data, observed = result[:2]
    expected = result[2] if len(result) == 3 else None
    if not isinstance(data, Curves):
        raise TypeError(f"A generator's data must be a jaxfts.Curves, not {type(data).__name__}.")
    if expected is not None:
        expected = np.asarray(expected, dtype=float)
        if expected.shape != data.values.shape:
            raise ValueError(
                f"A generator's expected counts must have the data's shape, {data.values.shape}, "
                f"not {expected.shape}."
            )
    return data, observed, expected
