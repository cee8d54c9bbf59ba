"""The figures of the comparison, from pairs of fits: the working tree's and the release's."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from benchmarks.figures import Figure

LEAST_RATIO = 0.95


class Score(NamedTuple):
    seconds: float
    sweeps: int
    ess: np.ndarray  # of each forecast point


Pairs = Sequence[Sequence[Score]]  # for each seed, ours and then the release's


def draws_a_second(scores: Sequence[Score]) -> float:
    """The seeds are pooled before the least point is taken, or that would mostly pick out noise."""
    return float(sum(each.ess for each in scores).min() / sum(each.seconds for each in scores))


def seconds_a_sweep(scores: Sequence[Score]) -> float:
    return sum(each.seconds for each in scores) / sum(each.sweeps for each in scores)


def log_ratio(measure: Callable[[Sequence[Score]], float], pairs: Pairs) -> tuple[float, float]:
    """The log of ours over theirs, and its standard error by the jackknife over seeds."""

    def of(some: Pairs) -> float:
        ours, theirs = zip(*some, strict=True)
        return float(np.log(measure(ours) / measure(theirs)))

    without = [of([*pairs[:index], *pairs[index + 1 :]]) for index in range(len(pairs))]
    return of(pairs), float(np.std(without) * np.sqrt(len(pairs) - 1))


def ratio_figure(
    name: str, logs: Sequence[tuple[float, float]], detail: str, **must: float
) -> Figure:
    """The geometric mean of ratios, from their logs and those logs' standard errors."""
    values, errors = np.transpose(logs)
    ratio = float(np.exp(values.mean()))
    error = ratio * float(np.linalg.norm(errors)) / len(logs)
    return Figure(name, ratio, "×", detail, error=error, **must)


def figures(
    pairs: dict[str, Pairs], compile_seconds: dict[str, Sequence[float]], release: str
) -> list[Figure]:
    """A ratio for each case, and then geometric means over the cases."""

    def figure(name: str, *rest: Any, **must: float) -> Figure:
        return ratio_figure(f"{name}, over release {release}", *rest, **must)

    rates = {case: log_ratio(draws_a_second, pairs[case]) for case in pairs}
    times = {case: log_ratio(seconds_a_sweep, pairs[case]) for case in pairs}
    found = []
    for case in pairs:
        ours, theirs = map(draws_a_second, zip(*pairs[case], strict=True))
        detail = f"{ours:,.0f} against {theirs:,.0f}, from {len(pairs[case])} seeds each"
        name = f"{case}: effective forecast draws a second"
        found.append(figure(name, [rates[case]], detail, must=LEAST_RATIO))

    name, detail = "all cases: effective forecast draws a second", "the geometric mean"
    found.append(figure(name, list(rates.values()), detail, must=LEAST_RATIO))
    detail = ", ".join(f"{case} {np.exp(value):.2f}" for case, (value, _) in times.items())
    found.append(figure("all cases: the call's time a sweep", list(times.values()), detail))
    ours, theirs = np.sum(list(compile_seconds.values()), axis=0)
    detail = f"{ours:.0f} s against {theirs:.0f} s, both sides compiling at once"
    name = f"all cases: cold compile, over release {release}"
    return [*found, Figure(name, float(ours / theirs), "×", detail)]
