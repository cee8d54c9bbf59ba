"""`jaxfts backtest` and `jaxfts study`: compare methods on one's own data, or on simulated data."""

import re
import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from jaxfts.cli import console, preparation
from jaxfts.cli.options import SamplerOptions, option
from jaxfts.cli.table_options import TableOptions
from jaxfts.files import atomic_folder, write_figure

if TYPE_CHECKING:
    from jaxfts.data.curves import Curves
    from jaxfts.studies import Study

EXAMPLES = """Examples:

jaxfts backtest

jaxfts backtest cases.csv --seasons 2015:2019,2023 --observed 9,25 --out results

jaxfts backtest --methods NB-FTS,sqrt-SARIMA --scheduler tcp://scheduler:8786
"""
STUDY_EXAMPLES = "Example: jaxfts study --dispersion 1000 --replicates 20 --methods NB-FTS,NB-TS"

NAMES = ("scores.csv", "forecasts.csv", "peaks.csv", "runs.csv", "comparison.png")
# Not that of `jaxfts forecast`, so that neither command removes the other's files from a folder.
MANIFEST = ".jaxfts-study-files"

_comparison = partial(option, "Comparison")
_origins = partial(option, "Origins")
_design = partial(option, "Design")
_Out = Annotated[Path, _comparison("The folder; the same command resumes it.", metavar="DIR")]


@dataclass(frozen=True)
class ComparisonOptions:
    methods: Annotated[
        str,
        _comparison(
            "From NB-FTS, Pois-FTS, Gauss-FTS, Bin-FTS, NB-surveillance, Mean-FDA, RW-FDA, "
            "SARIMA, sqrt-SARIMA, NB-TS, Pois-TS and Endemic-epidemic.",
            metavar="A,B",
        ),
    ] = "NB-FTS,Mean-FDA,RW-FDA"
    factors: Annotated[
        int | None, _comparison("Seasonal shapes of the FTS methods.", metavar="K", min=1)
    ] = None
    level: Annotated[float, _comparison("The intervals' probability.", metavar="P")] = 0.95
    scheduler: Annotated[
        str | None, _comparison("Run on this Dask scheduler's workers.", metavar="ADDRESS")
    ] = None
    batch: Annotated[
        int | None,
        _comparison("FTS tasks run together. Default: enough for a worker.", metavar="N", min=1),
    ] = None


@dataclass(frozen=True)
class OriginOptions:
    seasons: Annotated[
        str | None, _origins("Seasons and ranges. Default: the last five.", metavar="A:B,C")
    ] = None
    observed: Annotated[
        str | None, _origins("Points known of each. Default: a quarter.", metavar="N,N")
    ] = None
    history: Annotated[
        int | None, _origins("Earlier seasons to use. Default: all.", metavar="N", min=1)
    ] = None
    joint: Annotated[
        bool, _origins("Fit several places in one model, or each alone.", "--joint/--separate")
    ] = True


def backtest(
    origins: OriginOptions,
    comparison: ComparisonOptions,
    table: TableOptions,
    sampler: SamplerOptions,
    out: _Out = Path("backtest"),
) -> None:
    """Forecast past seasons from what was known then, and score each method.

    Writes forecasts.csv, scores.csv, peaks.csv, runs.csv and a plot.
    """
    from jaxfts.studies.forecasts import backtesting

    data = table.read()
    preparation.check_folder(out, NAMES, inputs=[table.file, table.exposure])
    run = partial(
        backtesting.backtest,
        data,
        seasons=None if origins.seasons is None else _seasons(origins.seasons, data),
        observed=None if origins.observed is None else _numbers(origins.observed),
        history=origins.history,
    )
    _compare(run, comparison, sampler, out, joint=origins.joint or data.places is None)


def study(
    comparison: ComparisonOptions,
    sampler: SamplerOptions,
    replicates: Annotated[int, _design("Data sets to simulate.", metavar="N", min=1)] = 100,
    dispersion: Annotated[float, _design("The negative binomial's r.", metavar="R")] = 10.0,
    out: _Out = Path("study"),
) -> None:
    """Score each method on data simulated as in the paper's section 5."""
    from jaxfts.studies import run_study, simulate

    generator = partial(simulate, dispersion=dispersion)
    generator(0)  # refuses a bad design once, instead of in every replicate
    run = partial(run_study, generator, replicates=replicates)
    _compare(run, comparison, sampler, out, joint=True)


def _compare(
    run: Callable[..., "Study"],
    options: ComparisonOptions,
    sampler: SamplerOptions,
    out: Path,
    joint: bool,
) -> None:
    from jaxfts.results.diagnostics import ConvergenceWarning
    from jaxfts.studies import load_study
    from jaxfts.studies.forecasts.forecasters import FTS, Sampled, by_name

    settings: dict[str, Any] = sampler.keywords() | {"batch": options.batch}
    seed, device = settings.pop("seed"), settings.pop("device", None)
    methods = [
        FTS(replace(named.method.model, factors=options.factors), joint=joint, **settings)
        if isinstance(named, Sampled)
        else named
        for named in map(by_name, options.methods.split(","))
    ]
    preparation.configure_process()
    with _client(options.scheduler) as client, warnings.catch_warnings():
        # Loading gives this warning, for all the methods in the folder.
        warnings.simplefilter("ignore", ConvergenceWarning)
        run(methods, level=options.level, seed=seed, out=out, client=client, device=device)
    _report(load_study(out), out)


def _report(study: "Study", out: Path) -> None:
    from jaxfts.studies.engine.convergence import tally

    scores = study.scores(["observed"] if "observed" in study.runs else [])
    with atomic_folder(out, MANIFEST) as staging:
        study.to_csv(staging)
        write_figure(study.plot(), staging / "comparison.png")
    console.say(scores.round(3).to_string(na_rep="-"))
    console.say(f"{tally(study.runs, 'forecasts')}.")
    for method, ess in study.runs.groupby("method")["ess"].median().dropna().items():
        console.say(console.printable(f"{method}: the median fit's forecast ESS is {ess:.0f}."))
    console.say(f"Wrote {', '.join(NAMES)} in {out}")


def _client(address: str | None) -> AbstractContextManager[Any]:
    if address is None:
        return nullcontext()
    try:
        from distributed import Client
    except ImportError as error:
        raise ImportError('--scheduler needs Dask: pip install "dask[distributed]"') from error
    try:
        return Client(address)
    except OSError as error:
        raise ConnectionError(
            f"No Dask scheduler answers at {address} ({error}): start one, or correct --scheduler."
        ) from error


def _seasons(text: str, data: "Curves") -> list[Any]:
    """Read a list such as "1950:1963,1965". 1950-1963 is a range too, unless it is a label."""
    labels, chosen = data.seasons.tolist(), []
    for item in map(str.strip, text.split(",")):
        ends = [item] if item in labels else re.split(r"\s*[:-]\s*", item, maxsplit=1)
        first, last = (len(data.until(end).seasons) for end in (ends[0], ends[-1]))
        if first > last:
            raise ValueError(f"--seasons {item} runs backwards: put the earlier season first.")
        chosen += labels[first - 1 : last]
    return chosen


def _numbers(text: str) -> list[int]:
    try:
        return [int(item) for item in text.split(",")]
    except ValueError:
        raise ValueError(f"--observed takes whole numbers, such as 9,25, not {text!r}.") from None
