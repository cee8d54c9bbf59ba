"""Forecast hubs in the hubverse format: make a submission, check one, and replay past rounds.

Names load on first use, so that checking a file imports no JAX.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jaxfts.hubs.checks.checking import check
    from jaxfts.hubs.replay.backtesting import backtest
    from jaxfts.hubs.submission.forecasting import forecast

__all__ = ["backtest", "check", "forecast"]

_HOMES = {
    "backtest": "replay.backtesting",
    "check": "checks.checking",
    "forecast": "submission.forecasting",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'jaxfts.hubs' has no attribute {name!r}")
    return getattr(import_module(f"jaxfts.hubs.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
