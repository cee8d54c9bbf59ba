"""How a study's fits are batched on a device."""

from types import SimpleNamespace

from jaxfts import Model
from jaxfts.sampling import batches, layout
from jaxfts.sampling.job import Job
from jaxfts.sampling.run import Settings
from tests.studies.toys import monthly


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
