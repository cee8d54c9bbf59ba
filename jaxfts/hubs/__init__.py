"""Forecast hubs in the hubverse format: make a submission, check one, and replay past rounds."""

from jaxfts.hubs.backtesting import backtest
from jaxfts.hubs.checking import check
from jaxfts.hubs.submission import forecast

__all__ = ["backtest", "check", "forecast"]
