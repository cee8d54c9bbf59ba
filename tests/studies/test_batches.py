"""How a study's fits are batched on a device."""

import threading
from types import SimpleNamespace

import pytest

from jaxfts import Model, backtest
from jaxfts.sampling import batches, layout
from jaxfts.sampling.job import Job
from jaxfts.sampling.run import Settings
from jaxfts.studies import FTS
from tests.studies.toys import monthly

PATIENCE = 60  # seconds, after which a wait fails instead of hanging the tests


def test_free_memory_bounds_a_batch_but_leaves_the_compiled_width_alone(monkeypatch):
    gpu = SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": 2**34})
    monkeypatch.setattr(layout, "default_devices", lambda: [gpu])
    job = Job.new(monthly(), Model(factors=2), Settings(chains=2, draws=1000))
    each, plans = job.bytes_per_draw * 2 * 1000, []
    for room in (3.5, 20.5, 500):
        monkeypatch.setattr(batches, "available_memory", lambda room=room: 10 * room * each)
        chosen, size = batches._plan_batches(job, 64)
        plans.append((chosen.width, size))
    assert plans == [(128, 3), (128, 20), (128, 64)]


@pytest.fixture
def finish(monkeypatch):
    """Make batches of one data set, which start nothing, and which the given function finishes."""
    monkeypatch.setattr(layout, "cores", lambda: 1)
    monkeypatch.setattr(batches, "start_groups", lambda jobs, layout: ([], None))
    return lambda function: monkeypatch.setattr(batches, "finish_groups", function)


def test_the_next_batch_is_sampled_while_a_run_is_read_and_closing_stops_it(finish):
    begun, ends = threading.Event(), []

    def endless_but_the_first(jobs, layout, groups, advance, tick):
        if not jobs[0].settings.seed:
            return ["run"]
        begun.set()
        try:
            for _ in range(100 * PATIENCE):
                tick(1)
                threading.Event().wait(0.01)
        except BaseException:
            ends.append("stopped")
            raise

    finish(endless_but_the_first)
    runs = batches.sample_many([monthly()] * 3, Model(factors=2), Settings(chains=2), [0, 1, 2])
    assert next(runs) == (0, "run")
    assert begun.wait(PATIENCE)
    runs.close()
    assert ends == ["stopped"]


def test_a_study_stores_each_batch_while_the_next_is_sampled(finish, tmp_path, monkeypatch):
    stored, at_start = [], []

    def count():
        return len(list(tmp_path.glob("methods/*/[0-9]*.npz")))

    def start(jobs, layout):
        at_start.append(count())
        return [], None

    def wait_for_the_last(jobs, *_):
        for _ in range(100 * PATIENCE):
            if count() >= len(stored):
                break
            threading.Event().wait(0.01)
        stored.append(count())
        return [RuntimeError("no draws")]

    finish(wait_for_the_last)
    monkeypatch.setattr(batches, "start_groups", start)
    with pytest.warns(RuntimeWarning, match="3 of 3 forecasts failed"):
        backtest(monthly(), FTS(Model(factors=2)), seasons=[2015, 2016, 2017], out=tmp_path)
    assert (at_start, stored) == ([0, 0, 1], [0, 1, 2])
