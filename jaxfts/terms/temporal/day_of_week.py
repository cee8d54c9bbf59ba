"""An effect of each day of the week, for daily counts."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxfts.data.calendars import DAY
from jaxfts.data.curves import Curves
from jaxfts.model.interface import Cells, Term

_DAYS = 7


@dataclass(frozen=True)
class DayOfWeek(Term):
    """Seven effects on the log mean, from Monday on, as "day_of_week" in the posterior.

    They sum to zero, so that the level stays with the other terms. All places share them.

    Attributes:
        scale: each effect is about N(0, scale²) in the prior.
    """

    scale: float = 1.0

    def check(self, data: Curves) -> None:
        if data.dates is None or not (np.diff(data.dates[data.exists]) == DAY).any():
            raise ValueError("it needs daily counts with their dates; leave it out for others.")

    def priors(self) -> Mapping[str, Any]:
        import numpyro.distributions as dist  # only now, since it is slow to import

        return {"day_of_week": dist.ZeroSumNormal(self.scale, (_DAYS,))}

    def effect(self, p: Mapping[str, Any], cells: Cells) -> Any:
        return p["day_of_week"][cells.weekday]
