"""The options of `read_counts`, checked once and handed to each step."""

from dataclasses import dataclass
from typing import Any

from jaxfts.data.calendars import WEEK_RULES


@dataclass(frozen=True)
class Options:
    """See `read_counts` for the meaning of each."""

    count: Any
    exposure: Any
    place: Any
    place_column: str | None
    all_places: bool
    date: str | None
    year: str | None
    week: str | None
    month: str | None
    season_start: int | str | None
    calendar: str | None
    dayfirst: bool | None
    decimal: str | None
    absent_as_zero: bool
    predictors: Any
    trials: str | None

    def __post_init__(self) -> None:
        if self.calendar not in (None, *WEEK_RULES):
            raise ValueError(f"`calendar=` must be mmwr, iso or date; got {self.calendar!r}.")
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"`decimal=` must be '.' or ','; got {self.decimal!r}.")
        if self.dayfirst not in (None, True, False):
            raise ValueError(f"`dayfirst=` must be True or False; got {self.dayfirst!r}.")
        if sum(name is not None for name in (self.date, self.week, self.month)) > 1:
            raise ValueError("Give only one of `date=`, `week=` and `month=`.")


def as_list(names: Any) -> list[str]:
    """An option that takes one name or several."""
    if names is None:
        return []
    return [str(names)] if isinstance(names, str | int) else [str(name) for name in names]
