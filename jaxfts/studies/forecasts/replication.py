"""Simulation studies: many data sets from one generator, each forecast by every method."""

import os
from typing import Any

from jaxfts.data.validation import whole_number
from jaxfts.studies.arguments import checked_replicates
from jaxfts.studies.forecasts import forecasting
from jaxfts.studies.forecasts.forecasters import Methods
from jaxfts.studies.forecasts.study import Study
from jaxfts.studies.forecasts.tasks import Generator, Replicates


def run_study(
    generator: Generator,
    methods: Methods,
    *,
    replicates: int = 100,
    level: float = 0.95,
    seed: int = 0,
    out: str | os.PathLike[str] | None = None,
    client: Any = None,
    device: str | None = None,
    progress: bool = True,
) -> Study:
    """Forecast the end of the last season in each of many simulated data sets.

    Args:
        generator: A callable from a NumPy generator to ``(data, observed)`` or
            ``(data, observed, expected)``, as `simulate` is. Point forecasts are scored against
            ``expected`` where it is given, and all else against the counts.
        replicates: How many data sets to draw.
        methods, level, seed, out, client, device, progress: As for `jaxfts.backtest`.
    """
    if not callable(generator):
        raise TypeError(
            "generator must be a callable that takes a NumPy generator, such as "
            f"functools.partial(simulate, dispersion=10), not {type(generator).__name__}."
        )
    count = checked_replicates(replicates)
    tasks = Replicates(generator, count=count, seed=whole_number("seed", seed, least=0))
    return forecasting.run(
        tasks, methods, level=level, out=out, client=client, device=device, progress=progress
    )
