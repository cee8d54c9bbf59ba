"""The options that only `jaxfts forecast` has."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Annotated

from jaxfts.cli.options import option

_forecast = partial(option, "Forecast")
_output = partial(option, "Output")


@dataclass(frozen=True)
class ForecastOptions:
    origin: Annotated[
        str | None,
        _forecast("Forecast from the past: use only what was known then.", metavar="SEASON|DATE"),
    ] = None
    observed: Annotated[
        int | None, _forecast("How many points of that season were known.", metavar="N", min=0)
    ] = None
    seasons: Annotated[int, _forecast("How many seasons to forecast.", metavar="N", min=1)] = 1
    level: Annotated[float, _forecast("The intervals' probability.", metavar="P")] = 0.95
    shortest: Annotated[
        bool, _forecast("Shortest intervals, not equal-tailed ones.", "--shortest")
    ] = False
    joint: Annotated[
        bool, _forecast("Fit several places in one model, or each alone.", "--joint/--separate")
    ] = True

    @property
    def interval(self) -> str:
        return "shortest" if self.shortest else "equal_tailed"


@dataclass(frozen=True)
class OutputOptions:
    out: Annotated[Path, _output("The folder for the results.", metavar="DIR")] = Path("forecast")
    checkpoint: Annotated[
        Path | None,
        _output("Save the run here as it goes; the same command resumes it.", metavar="FILE"),
    ] = None
    hub: Annotated[bool, _output("Also write hub.csv, in the hubverse format.", "--hub")] = False
    hub_target: Annotated[
        str | None, _output("The hub's target. Default: inc cases.", metavar="NAME")
    ] = None
    hub_location: Annotated[
        str | None, _output("The hub's code for a single place.", metavar="CODE")
    ] = None
    reference_date: Annotated[
        str | None, _output("The hub's horizon 0. Default: the latest report.", metavar="DATE")
    ] = None
