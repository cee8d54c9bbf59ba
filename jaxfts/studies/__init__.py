"""Backtests and simulation studies, with the paper's competitors and scores."""

from jaxfts.studies.backtesting import backtest
from jaxfts.studies.forecasters import FTS
from jaxfts.studies.method import Prediction, targets
from jaxfts.studies.replication import run_study
from jaxfts.studies.simulation import Simulation, simulate
from jaxfts.studies.study import Study, load_study

__all__ = [
    "FTS",
    "Prediction",
    "Simulation",
    "Study",
    "backtest",
    "load_study",
    "run_study",
    "simulate",
    "targets",
]
