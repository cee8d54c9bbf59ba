"""Joint fits of real counts, beside the release's: hubs' rounds, and twelve states."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

from benchmarks.figures import Figure, Findings
from benchmarks.places import most_complete
from benchmarks.release.archive import RELEASE, unpacked
from benchmarks.release.ratios import Score, draws_a_second, log_ratio, ratio_figure
from benchmarks.release.side import ROOT, Given, started
from benchmarks.surveillance.section import data_folder
from jaxfts import Curves, datasets
from jaxfts.hubs.config.hub import Hub
from jaxfts.hubs.config.releases import read_releases
from jaxfts.hubs.submission.known import Selection, known_at
from jaxfts.results.arviz_compat import ess

_SEEDS, _CHAINS = 3, 2


def _round(folder: str, date: str) -> Curves:
    hub = Hub(data_folder(folder))
    series = hub.series(round := hub.round(date))[0]
    return known_at(hub, round, series, read_releases(hub, series), Selection()).data


def _states() -> Curves:
    return most_complete(datasets.tycho("measles").until(1956).since(1951), 12).until(1956, 10)


# Each one's data, whether it has the surveillance model, and the ratio that it aims at.
CASES: dict[str, tuple[Callable[[], Curves], bool, float]] = {
    "flusight": (partial(_round, "flusight", "2025-01-04"), True, 4),
    "covid": (partial(_round, "hubs/covid", "2026-01-17"), True, 4),
    "states": (_states, False, 2),
}


def compare(name: str) -> Findings:
    build, is_surveillance, aim = CASES[name]
    try:
        case = Given(build().to_dataset(), is_surveillance)
    except FileNotFoundError as error:
        return Findings(notes=[f"`{name}` was skipped: {error}"])
    with unpacked() as folder:
        if folder is None:
            return Findings(
                notes=[f"`{name}` was skipped: it needs a git checkout with {RELEASE}."]
            )
        return Findings(_figures(name, case, folder, aim))


def _figures(name: str, case: Given, release: Path, aim: float) -> list[Figure]:
    """The sides take turns, and swap places from seed to seed."""
    with started(ROOT) as ours, started(release) as theirs:
        sides, compiling, pairs = (ours, theirs), [], []
        for side in sides:
            cold, warm = (side.fit(case, chains=_CHAINS, warmup=4, draws=4) for _ in range(2))
            compiling.append(cold.seconds - warm.seconds)
        for seed in range(_SEEDS):
            order = -1 if seed % 2 else 1
            turns = [x.fit(case, chains=_CHAINS, seed=seed) for x in sides[::order]][::order]
            pairs.append([Score(x.seconds, x.sweeps, ess(x.log_mean)) for x in turns])

    def ratio(what: str, values: list[float], unit: str, most: float | None) -> Figure:
        detail = " against ".join(f"{each:.3g} {unit}" for each in values)
        title = f"{name}: {what}, over release {RELEASE}"
        return Figure(title, values[0] / values[1], "×", detail, most, at_most=True)

    sweeps = [
        1000 * sum(x.seconds / x.sweeps for x in own) / _SEEDS for own in zip(*pairs, strict=True)
    ]
    rates = " against ".join(f"{draws_a_second(own):.3g}" for own in zip(*pairs, strict=True))
    title = f"{name}: effective forecast draws a second, over release {RELEASE}"
    return [
        ratio_figure(title, [log_ratio(draws_a_second, pairs)], rates, must=aim),
        ratio("the call's time a sweep", sweeps, "ms", None),
        ratio("time to trace and compile", compiling, "s", 0.5 if case.is_surveillance else None),
        ratio("peak memory", [each.gigabytes for each in turns], "GB", 1),
    ]
