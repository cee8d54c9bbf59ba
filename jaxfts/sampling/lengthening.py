"""How a run that is to converge grows, from one look at its diagnostics to the next.

Looks are few and far apart, and the first is not early, so a run can hardly stop on a lucky
stretch. Each step depends only on the draws so far, so a checkpoint needs to hold nothing more.
"""

import math
from dataclasses import dataclass, replace

from jaxfts.data.validation import whole_number
from jaxfts.sampling.run import MAX_SWEEPS, Run, Settings

_FIRST_DRAWS = 2000  # over all chains: fewer would leave a forecast's 95% interval unsteady
_LEAST_DRAWS, _LEAST_NESTED_DRAWS = 100, 10  # of each chain, for R-hat and for nested R-hat
_LEAST_GROWTH, _MOST_GROWTH = 1.5, 3.0
_MARGIN = 1.2  # an ESS is itself an estimate, so aim beyond it
_DRAWS_PER_ESS = 4  # room for this many, since thinning halves them and leaves them correlated


@dataclass(frozen=True)
class Goal:
    """``jaxfts.fit`` describes each field."""

    ess: int
    draws: int = Settings.draws
    max_sweeps: int = 50_000
    seasons: int = 1

    def __post_init__(self) -> None:
        for name in ("ess", "draws", "max_sweeps", "seasons"):
            object.__setattr__(self, name, whole_number(name, getattr(self, name), least=1))
        if self.max_sweeps > MAX_SWEEPS:
            raise ValueError(f"`max_sweeps=` must be below 2**31, not {self.max_sweeps}.")

    def most_draws(self, chains: int) -> int:
        return max(self.draws, math.ceil(_DRAWS_PER_ESS * self.ess / chains), 2)


def first_settings(settings: Settings, goal: Goal) -> Settings:
    """The run up to the first look."""
    least = _LEAST_NESTED_DRAWS if settings.superchains else _LEAST_DRAWS
    draws = max(math.ceil(max(_FIRST_DRAWS, goal.ess) / settings.chains), least)
    if (room := (goal.max_sweeps - settings.warmup) // settings.thin) < 1:
        raise ValueError(
            f"`max_sweeps=` is {goal.max_sweeps}, which leaves no draw after a warm-up of "
            f"{settings.warmup} sweeps; raise it."
        )
    return replace(settings, draws=min(draws, goal.most_draws(settings.chains), room))


def lengthened(run: Run, goal: Goal, enough: float, is_stuck: bool) -> Run | None:
    """A finished run with more to do, or None if it is at the cap.

    Args:
        enough: the least ratio of an ESS to what it must be.
        is_stuck: whether the chains are so far apart that their draws had better be warm-up.
    """
    settings = run.settings
    growth = min(max(_MARGIN / enough, _LEAST_GROWTH), _MOST_GROWTH) if enough > 0 else _MOST_GROWTH
    span = math.ceil(growth * settings.draws) * settings.thin
    # The proposals adapt again for half as long as the run so far.
    if is_stuck and (warmup := run.sweeps * 3 // 2) + span <= goal.max_sweeps // 2:
        run = replace(_kept(run, slice(0)), settings=replace(settings, warmup=warmup))
    room, thin = goal.max_sweeps - run.settings.warmup, settings.thin
    while (draws := min(math.ceil(span / thin), room // thin)) > goal.most_draws(settings.chains):
        thin *= 2
    longer, step = replace(run.settings, draws=max(draws, 1), thin=thin), thin // settings.thin
    if not run.sweeps < longer.sweeps <= goal.max_sweeps:
        return None
    return replace(_kept(run, slice(step - 1, None, step)), settings=longer)


def _kept(run: Run, which: slice) -> Run:
    draws, stats = ({name: x[:, which] for name, x in d.items()} for d in (run.draws, run.stats))
    return replace(run, draws=draws, stats=stats)
