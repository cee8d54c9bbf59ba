"""Backtests, simulation studies and calibration, with the paper's competitors and scores."""

from jaxfts.studies.baselines import BASELINES
from jaxfts.studies.estimates.calibration import calibrate
from jaxfts.studies.estimates.estimation import parameter_study
from jaxfts.studies.estimates.performance import ParameterStudy
from jaxfts.studies.estimates.ranks import Calibration
from jaxfts.studies.forecasts.forecasters import FTS
from jaxfts.studies.forecasts.replication import run_study
from jaxfts.studies.forecasts.study import Study, load_study
from jaxfts.studies.method import Prediction, targets
from jaxfts.studies.scores import QUANTILE_LEVELS, weighted_interval_score
from jaxfts.studies.simulation import Simulation, simulate

__all__ = [
    "BASELINES",
    "FTS",
    "QUANTILE_LEVELS",
    "Calibration",
    "ParameterStudy",
    "Prediction",
    "Simulation",
    "Study",
    "calibrate",
    "load_study",
    "parameter_study",
    "run_study",
    "simulate",
    "targets",
    "weighted_interval_score",
]
