"""The terms of θ's mean, for ``Model(terms=[...])`` and ``Model.add``."""

from jaxfts.terms.regression.covariates import Covariates
from jaxfts.terms.regression.harmonics import Harmonics
from jaxfts.terms.regression.level import Level
from jaxfts.terms.seasonal.term import Seasonal
from jaxfts.terms.sparse.late_reports import LateReports
from jaxfts.terms.sparse.outliers import Outliers
from jaxfts.terms.sparse.shocks import Shocks
from jaxfts.terms.temporal.day_of_week import DayOfWeek
from jaxfts.terms.temporal.mean_season import MeanSeason
from jaxfts.terms.temporal.stochastic_volatility import StochasticVolatility
from jaxfts.terms.temporal.trend import Trend

__all__ = [
    "Covariates",
    "DayOfWeek",
    "Harmonics",
    "LateReports",
    "Level",
    "MeanSeason",
    "Outliers",
    "Seasonal",
    "Shocks",
    "StochasticVolatility",
    "Trend",
]
