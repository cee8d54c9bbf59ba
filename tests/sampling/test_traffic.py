"""What the driver asks of a device, and what it fetches."""

import jax
import numpy as np
import pytest

import jaxfts
from benchmarks.release.stand_in import share_of_speed
from jaxfts.sampling import driver, groups, layout, pacing
from jaxfts.sampling.job import Job
from jaxfts.sampling.run import Settings


@pytest.fixture(scope="module")
def london():
    return jaxfts.datasets.london_measles()


def waits_on_stand_in(data, settings, **costs):
    """The share of the device's speed, and each call's time, by a clock that only calls move."""
    waits = []
    share = share_of_speed(
        data, jaxfts.Model(), settings, sleep=waits.append, clock=lambda: sum(waits), **costs
    )
    return share, waits


@pytest.mark.parametrize("chains", [4, 64])
@pytest.mark.parametrize("call_seconds", [0, 0.1, 0.3])
def test_a_device_with_a_fixed_cost_a_call_reaches_most_of_its_speed(london, chains, call_seconds):
    share, _ = waits_on_stand_in(london, Settings(chains=chains), call_seconds=call_seconds)
    assert 0.8 < share <= 1 + 1e-9


@pytest.mark.parametrize("sweep_seconds", [0.0005, 0.005, 0.2])
def test_calls_to_a_prompt_device_stay_short(london, sweep_seconds):
    costs = {"call_seconds": 0.001, "sweep_seconds": sweep_seconds}
    _, waits = waits_on_stand_in(london, Settings(chains=64, draws=100), **costs)
    assert max(waits) < 1.1 * pacing.CHUNK_SECONDS


@pytest.mark.parametrize("count", [0, 1, 5, 12, 16])
def test_only_the_kept_slots_leave_a_device(count):
    records = np.arange(16 * 2 * 3, dtype="f4").reshape(16, 2, 3)
    several = layout.Layout(tuple(jax.devices()) * 2, 2, 1)
    pieces = several.leading(jax.device_put(records), count)
    assert sum(map(len, pieces)) == count
    np.testing.assert_array_equal(np.concatenate([records[:0], *pieces]), records[:count])


def test_the_state_is_fetched_only_at_the_end(london, monkeypatch):
    fetched, get = [], jax.device_get
    monkeypatch.setattr(jax, "device_get", lambda tree: fetched.append(tree) or get(tree))
    monkeypatch.setattr(pacing, "CHUNK_SECONDS", 0)
    driver.sample(Job.new(london, jaxfts.Model(), Settings(chains=1, warmup=60, draws=30)))
    *records, state = fetched
    assert state.sweeps == 90
    assert sum(len(piece) for pieces in records for piece in pieces) == 30


def test_a_wide_group_holds_one_copy_of_a_fits_data_and_one_a_lane_of_several(london):
    wide, settings = (
        layout.Layout((jax.devices()[0],), 4, 1),
        Settings(chains=3, precision="float32"),
    )
    datas = london, london.replace(values=london.values + 1)
    jobs = [Job.new(data, jaxfts.Model(), settings) for data in datas]
    (alone,) = groups.make_groups(jobs[:1], wide)
    assert alone.lanes.problem.data.counts.shape == jobs[0].problem.data.counts.shape
    found = [group.lanes.problem.data.counts[:, 0, 0] for group in groups.make_groups(jobs, wide)]
    np.testing.assert_array_equal(found - london.values[0, 0], [[0, 0, 0, 1], [1, 1, 1, 1]])
