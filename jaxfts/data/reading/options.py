"""The options of `read_counts`, checked once and handed to each step."""

from dataclasses import dataclass
from typing import Any

from jaxfts.data.calendars import JANUARY_WEEKS, WEEK_RULES
from jaxfts.data.validation import check_kind


@dataclass(frozen=True)
class Options:
    """See `read_counts` for the meaning of each."""

    count: Any = None
    exposure: Any = None
    place: Any = None
    place_column: str | None = None
    all_places: bool = False
    date: str | None = None
    year: str | None = None
    week: str | None = None
    month: str | None = None
    season_start: int | str | None = None
    calendar: str | None = None
    dayfirst: bool | None = None
    decimal: str | None = None
    absent_as_zero: bool = False
    predictors: Any = None
    covariates: Any = None
    trials: str | None = None
    encoding: str | None = None
    sheet: str | int | None = None
    where: Any = None
    missing: Any = None
    empty_as_zero: bool = False
    cumulative: bool = False
    as_of: Any = None
    exclude: Any = None
    line_list: str | None = None
    integer: bool = True

    def __post_init__(self) -> None:
        of_counts = "exposure", "trials", "cumulative", "line_list"
        check_kind(self.integer, **{name: getattr(self, name) for name in of_counts})
        if self.calendar not in (None, *WEEK_RULES, *JANUARY_WEEKS):
            raise ValueError(
                f"`calendar=` must be mmwr, iso, date, january or january52; got {self.calendar!r}."
            )
        if self.line_list not in (None, "day", "week", "month"):
            raise ValueError(f"`line_list=` must be day, week or month; got {self.line_list!r}.")
        if self.line_list and as_list(self.covariates):
            raise ValueError(
                "`covariates=` needs a row for each period, and a line list has one for each case. "
                "Count the cases first, and add the covariates to that table."
            )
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
    return [str(names)] if isinstance(names, str | int | float) else [str(name) for name in names]
