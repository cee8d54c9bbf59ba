"""Small data and cheap methods, importable by the child processes that the tests start."""

import os
import signal
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

from jaxfts import Curves
from jaxfts.studies import targets
from jaxfts.studies.forecasts.forecasters import Plain


def monthly(places=None, seed=0):
    """Eight dated seasons of twelve counts, with a growing population."""
    rng = np.random.default_rng(seed)
    shape = (8, 12) if places is None else (len(places), 8, 12)
    exposure = np.broadcast_to(np.linspace(1000, 2000, 8)[:, None], shape)
    rate = np.exp(-4 + np.sin(np.arange(12) / 2) + rng.normal(0, 0.3, (8, 1)))
    return Curves(
        rng.poisson(exposure * rate).astype(float),
        exposure,
        seasons=range(2010, 2018),
        places=places,
        dates=np.arange("2010-01", "2018-01", dtype="M8[M]").astype("M8[D]").reshape(8, 12),
    )


def climatology(data, rng):
    mean = np.nanmean(data.values[..., :-1, :], axis=-2)[..., targets(data)]
    return rng.poisson(mean, (200, *mean.shape))


def flat(rng):
    return Curves(rng.poisson(20, (4, 6))), 2, np.full((4, 6), 20.0)


def dies_once(data, rng, *, season, marker):
    """Kill this process, the first time that it is asked for `season`."""
    if data.seasons[-1] == season and not Path(marker).exists():
        Path(marker).write_text(str(os.getpid()))
        os.kill(os.getpid(), signal.SIGKILL)
    return climatology(data, rng)


def crashes(data, rng, *, season):
    """Kill this process whenever it is asked for `season`. Other seasons last until then."""
    time.sleep(0.1 if data.seasons[-1] == season else 0.3)
    if data.seasons[-1] == season:
        os.kill(os.getpid(), signal.SIGKILL)
    return climatology(data, rng)


class Batched(Plain):
    """A callable that runs in batches, whose size is a setting of the machine that is asked."""

    def tasks_per_job(self, tasks):
        return int(os.environ.get("TOY_BATCH", "1"))


def use_sampler(monkeypatch, draw):
    """Let `draw(data, model, settings)`, a dict of (chain, draw, ...), stand in for the sampler."""
    from jaxfts.assembly.building import scaling_for
    from jaxfts.sampling.run import Run

    def sample_many(datas, model, settings, seeds, *, pad_to, scaling):
        for index, (data, seed) in enumerate(zip(datas, seeds, strict=True)):
            own = replace(settings, seed=seed)
            try:
                draws = draw(data, model, own)
            except RuntimeError as error:
                yield index, error
            else:
                about = data, model, own, scaling or scaling_for(data, model)
                yield index, Run(*about, draws, {}, {}, {}, own.sweeps)

    monkeypatch.setattr("jaxfts.sampling.batches.sample_many", sample_many)
