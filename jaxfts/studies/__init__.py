"""Backtests, simulation studies and calibration, with the paper's competitors and scores."""

from jaxfts.studies.baselines import BASELINES
from jaxfts.studies.calibration import calibrate
from jaxfts.studies.estimates import ParameterStudy
from jaxfts.studies.estimation import parameter_study
from jaxfts.studies.forecasters import FTS
from jaxfts.studies.method import Prediction, targets
from jaxfts.studies.ranks import Calibration
from jaxfts.studies.replication import run_study
from jaxfts.studies.scores import QUANTILE_LEVELS, weighted_interval_score
from jaxfts.studies.simulation import Simulation, simulate
from jaxfts.studies.study import Study, load_study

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
