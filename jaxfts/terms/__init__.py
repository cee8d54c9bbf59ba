"""Terms to add to a model with ``Model.add``."""

from jaxfts.terms.day_of_week import DayOfWeek

__all__ = ["DayOfWeek"]
