"""``fit`` and ``fit_many``: from curves to posteriors."""

import math
import os
import warnings
from collections.abc import Generator, Iterable, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np

from jaxfts.assembly import Model
from jaxfts.assembly.building import rounded_seasons
from jaxfts.assembly.checks import check_fittable
from jaxfts.data.curves import Curves
from jaxfts.files import check_writable
from jaxfts.results import diagnostics, storage
from jaxfts.results.fit import Fit, assess, warn_if_poor
from jaxfts.results.forecasts.seasons import checked_count
from jaxfts.sampling import driver
from jaxfts.sampling.batches import sample_many
from jaxfts.sampling.checks import check_memory
from jaxfts.sampling.devices import Work, check_device, on_device
from jaxfts.sampling.job import Job
from jaxfts.sampling.lengthening import Goal, first_settings, lengthened
from jaxfts.sampling.progress import Bar, Tick, progress_bar, unseen
from jaxfts.sampling.run import Run, SamplingError, Settings

_NAMED_IN_A_WARNING = 10
_WARM_START_WARMUP = 100


def fit(
    data: Curves,
    model: Model | None = None,
    *,
    chains: int = Settings.chains,
    warmup: int | None = None,
    draws: int = Settings.draws,
    thin: int = Settings.thin,
    seed: int = Settings.seed,
    kernel: str = Settings.kernel,
    precision: str = Settings.precision,
    superchains: int | None = None,
    device: str | None = None,
    progress: bool = True,
    checkpoint: str | os.PathLike[str] | None = None,
    start: Fit | None = None,
    ess: int | None = None,
    max_sweeps: int = Goal.max_sweeps,
    seasons: int = Goal.seasons,
) -> Fit:
    """Sample the posterior, and warn if the chains have not converged.

    Args:
        data: the counts. With several places, they are fitted jointly.
        model: by default NB-FTS with the paper's priors, or that of ``start``.
        chains: they are spread over all the GPUs, or all the cores.
        warmup: sweeps of each chain that tune the proposals, and are discarded. By default 500,
            or 100 for a Gibbs kernel with ``start``.
        draws: draws kept from each chain.
        thin: sweeps for each kept draw.
        seed: the same seed gives the same draws on the same machine.
        kernel: "fast"; "paper" for the published sweep; or "nuts". Their posterior is the same.
        precision: "float64", or "float32" for a GPU.
        superchains: for many short chains, the number of groups that each share a start.
            Convergence is then judged by nested R-hat.
        device: "cpu" or "gpu". By default, the one that should be faster for this much work.
        progress: whether to show the device and a bar, on a terminal or in a notebook.
        checkpoint: a file that is rewritten as the run goes. If it exists, the run goes on from it.
        start: an earlier fit of this model, whose chains these go on from. The data may since have
            gained or lost weeks, seasons or places.
        ess: if given, the chains go on until the diagnostics pass with this many effective draws.
            ``warmup`` and ``thin`` then grow as needed, and ``draws`` is the most that are kept.
        max_sweeps: with ``ess``, the most that a chain may make, warm-up included.
        seasons: with ``ess``, how many seasons of the forecast must pass.
    """
    check_device(device)
    if not isinstance(start, Fit | None):
        raise TypeError(
            f"start must be a jaxfts.Fit, not {type(start).__name__}; jaxfts.load opens a file."
        )
    if warmup is None:
        warmup = Settings.warmup if start is None or kernel == "nuts" else _WARM_START_WARMUP
    settings = Settings(
        chains=chains,
        warmup=warmup,
        draws=draws,
        thin=thin,
        seed=seed,
        kernel=kernel,
        precision=precision,
        superchains=superchains,
    )
    if model is None:
        model = Model() if start is None else start.model
    goal = None if ess is None else Goal(ess, draws, max_sweeps, seasons)
    job = _new_job(data, model, settings, goal, start)
    save = None if checkpoint is None else partial(storage.save_run, path=checkpoint)
    if checkpoint is not None:
        check_writable(Path(checkpoint).parent, "checkpoint")
    run = _matching(checkpoint, job, goal) if checkpoint and Path(checkpoint).exists() else None
    sweeps = run.settings.sweeps - run.sweeps if run else job.settings.sweeps
    work = Work.of(model, settings.chains, data.values.size)
    with on_device(device, work) as choice, progress_bar(progress, sweeps, choice) as bar:
        if run is None:
            runs = [driver.sample(job, tick=bar.tick, checkpoint=save)]
        else:
            runs = [driver.resume(run, tick=bar.tick, checkpoint=save)]
        del job, run  # a run that grows must be able to free these draws
        if save:
            save(runs[0])
        result = Fit(runs[0]) if goal is None else _converged(runs.pop(), goal, bar, save)
    warn_if_poor(result, goal.seasons if goal else 1)
    return result


def _new_job(
    data: Curves, model: Model, settings: Settings, goal: Goal | None, start: Fit | None
) -> Job:
    earlier = None if start is None else start._run
    if goal is None:
        return Job.new(data, model, settings, start=earlier)
    check_fittable(data, model, settings.precision)
    seasons = 0 if settings.kernel == "nuts" else rounded_seasons(data)
    job = Job.new(data, model, first_settings(settings, goal), seasons, earlier)
    largest = _largest(settings, goal)
    check_memory(job.bytes_per_draw, largest)
    checked_count(goal.seasons, data, largest.chains * largest.draws)
    return job


def _largest(settings: Settings, goal: Goal | None) -> Settings:
    """With the most draws that the run may come to keep."""
    return settings if goal is None else replace(settings, draws=goal.most_draws(settings.chains))


def _converged(run: Run, goal: Goal, bar: Bar, save: driver.Checkpoint = None) -> Fit:
    """Go on from a finished run until its diagnostics pass, or it reaches its cap."""
    while True:
        verdict = assess(result := Fit(run, goal), goal.seasons)
        if verdict.enough == math.inf:  # any divergences would only recur
            return result
        longer = lengthened(run, goal, verdict.enough, verdict.rhat > diagnostics.STUCK_RHAT)
        if longer is None:
            return result
        figures = f"R-hat {verdict.rhat:.3f}, ESS {verdict.enough * goal.ess:.0f} of {goal.ess}"
        bar.extend(longer.settings.sweeps - longer.sweeps, figures)
        del result, run
        job = Job.continuing(longer)
        del longer  # the job has its own copy of the draws, which are most of the memory
        run = driver.sample(job, tick=bar.tick, checkpoint=save)
        del job
        if save:
            save(run)


def _matching(path: str | os.PathLike[str], job: Job, goal: Goal | None) -> Run:
    """The checkpoint's run, if it is the start of the one asked for."""
    run, asked = storage.load_run(path), job.settings
    longer = replace(run.settings, draws=max(run.settings.draws, asked.draws))
    if goal:  # it may have grown, and goes on from whatever length it was last given
        longer = run.settings
        if longer.warmup >= asked.warmup and not longer.thin % asked.thin:
            asked = replace(asked, warmup=longer.warmup, draws=longer.draws, thin=longer.thin)
    different = ["other data"] * (not job.has_data_of(run))
    different += ["another model"] * (run.model != job.model)
    if changed := [
        f"`{name}={own}`, not {given}"
        for name, own in vars(longer).items()
        if own != (given := getattr(asked, name))
    ]:
        different.append(f"other sampler settings (it has {'; '.join(changed)})")
    if different:
        raise ValueError(
            f"The checkpoint {os.fspath(path)} is of a run with {' and '.join(different)}; "
            "repeat the first call, or name another file."
        )
    return replace(run, model=job.model, settings=longer)  # a file holds no class of a user's


def fit_many(
    datas: Iterable[Curves],
    /,
    model: Model | None = None,
    *,
    chains: int = Settings.chains,
    warmup: int = Settings.warmup,
    draws: int = Settings.draws,
    thin: int = Settings.thin,
    seed: int | Sequence[int] = Settings.seed,
    kernel: str = Settings.kernel,
    precision: str = Settings.precision,
    superchains: int | None = None,
    device: str | None = None,
    progress: bool = True,
    errors: str = "raise",
    ess: int | None = None,
    max_sweeps: int = Goal.max_sweeps,
    seasons: int = Goal.seasons,
) -> list[Any]:
    """Fit each data set separately, many at a time, and return the fits in order.

    Data sets that differ only in their values and their number of seasons compile once. The
    arguments are those of ``fit``, and:

    Args:
        seed: one for each data set, or one from which theirs follow.
        errors: "raise", or "return" to put the error in the place of a fit that failed.
    """
    if errors not in ("raise", "return"):
        raise ValueError(f'errors must be "raise" or "return", not {errors!r}.')
    check_device(device)
    datas, model = _listed(datas), Model() if model is None else model
    settings = Settings(
        chains=chains,
        warmup=warmup,
        draws=draws,
        thin=thin,
        kernel=kernel,
        precision=precision,
        superchains=superchains,
    )
    goal = None if ess is None else Goal(ess, draws, max_sweeps, seasons)
    _check_all(datas, model, _largest(settings, goal), errors)
    first = first_settings(settings, goal) if goal else settings
    pad_to = max(map(rounded_seasons, datas), default=0) if goal else 0
    options: dict[str, Any] = vars(first) | {"seed": seed, "pad_to": pad_to}
    cells = sum(data.values.size for data in datas)
    # With a goal, each fit makes most of its sweeps by itself.
    side_by_side = first.chains * (1 if goal else len(datas))
    work = Work.of(model, side_by_side, cells // len(datas)) if datas else None
    results: list[Any] = [None] * len(datas)
    poor = []
    with (
        on_device(device, work) as choice,
        progress_bar(progress, len(datas) * first.sweeps, choice) as bar,
        closing(iter_fits(datas, model, tick=bar.tick, **options)) as fits,
    ):
        for index, result in fits:  # the next batch is sampled meanwhile
            if goal and isinstance(result, Fit):
                result = _converged_or_error(result._run, goal, bar)
            if isinstance(result, Exception) and errors == "raise":
                raise _numbered(result, index)
            if isinstance(result, Fit) and not assess(result, goal.seasons if goal else 1).ok:
                poor.append(index)
            results[index] = result
    _warn_of_poor_fits(results, poor, goal)
    return results


def iter_fits(
    datas: Sequence[Curves],
    model: Model | None = None,
    *,
    seed: int | Sequence[int] = Settings.seed,
    pad_to: int | None = None,
    tick: Tick = unseen,
    **options: Any,
) -> Generator[tuple[int, Fit | Exception], None, None]:
    """Yield (index, fit or error) batch by batch, with no warnings; ``options`` are ``Settings``.

    Calls with the same ``pad_to``, a number of seasons, share one compilation.
    """
    if isinstance(seed, Integral):
        root = np.random.SeedSequence(Settings(seed=int(seed)).seed)
        seeds = [int(child.generate_state(1)[0]) for child in root.spawn(len(datas))]
    else:
        seeds = [Settings(seed=each).seed for each in np.atleast_1d(np.asarray(seed, object))]
    if len(seeds) != len(datas):
        raise ValueError(f"seed has {len(seeds)} values for {len(datas)} data sets; give one each.")
    runs = sample_many(
        datas, model or Model(), Settings(**options), seeds, pad_to=pad_to or 0, tick=tick
    )
    with closing(runs):
        for index, run in runs:
            yield index, run if isinstance(run, Exception) else Fit(run)


def _listed(datas: Iterable[Curves]) -> list[Curves]:
    if isinstance(datas, Curves):
        raise TypeError("fit_many takes a list of Curves; for one, use jaxfts.fit.")
    return list(datas)


def _check_all(datas: list[Curves], model: Model, settings: Settings, errors: str) -> None:
    """Find bad data, and results too large to keep, before any time goes into sampling."""
    size = 0
    for index, data in enumerate(datas):
        try:
            size += Job.new(data, model, settings).bytes_per_draw
        except (TypeError, ValueError) as error:
            if errors == "raise" or isinstance(error, TypeError):
                raise _numbered(error, index) from None
    check_memory(size, settings)


def _numbered(error: Exception, index: int) -> Exception:
    return type(error)(f"Data set {index}: {error}")


def _converged_or_error(run: Run, goal: Goal, bar: Bar) -> Fit | SamplingError:
    try:
        return _converged(run, goal, bar)
    except SamplingError as error:
        return error


def _warn_of_poor_fits(results: list[Any], indices: list[int], goal: Goal | None) -> None:
    poor = [repr(name) if (name := results[i].data.name) else str(i) for i in sorted(indices)]
    if poor:
        names = ", ".join(poor[:_NAMED_IN_A_WARNING]) + ", ..." * (len(poor) > _NAMED_IN_A_WARNING)
        cure = "max_sweeps" if goal else "draws or thin"
        warnings.warn(
            f"{len(poor)} of {len(results)} fits have a poor R-hat or few effective draws "
            f"({names}). See their diagnostics(), and raise {cure}.",
            diagnostics.ConvergenceWarning,
            stacklevel=3,
        )
