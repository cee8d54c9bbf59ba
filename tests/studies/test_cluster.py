"""Local Dask clusters that lose their workers, their scheduler or their client."""

import os
import signal
import time
from contextlib import contextmanager
from functools import partial
from threading import Event, Thread

import pandas as pd
import pytest

from jaxfts import backtest
from jaxfts.compiling import cache
from jaxfts.sampling import devices
from jaxfts.studies import load_study
from jaxfts.studies.engine import dispatch
from jaxfts.studies.forecasts.forecasters import Plain
from tests.studies.toys import Batched, climatology, crashes, monthly

dask = pytest.importorskip("dask")
distributed = pytest.importorskip("distributed")
pytestmark = pytest.mark.filterwarnings("ignore::ResourceWarning")

SEASONS = range(2012, 2018)
KEPT = "Finished results are kept.*resume"
PATIENCE = 120  # seconds, after which a wait fails instead of hanging the tests
# Workers that are threads of this process share these with the test.
reached, go_on = Event(), Event()


@pytest.fixture
def connect(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXFTS_WORKER_TIMEOUT", str(PATIENCE))
    reached.clear()
    go_on.clear()

    @contextmanager
    def connect(n_workers=1, **options):
        local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp"}
        local |= {"processes": False, "threads_per_worker": 1, "local_directory": tmp_path}
        with (
            # By default Dask closes a worker that takes 15 s to restart, as on a busy machine.
            dask.config.set({"distributed.deploy.lost-worker-timeout": f"{PATIENCE}s"}),
            distributed.LocalCluster(n_workers=n_workers, **local | options) as cluster,
            distributed.Client(cluster) as client,
        ):
            try:
                yield client
            finally:
                go_on.set()

    return connect


def run(method, **options):
    return backtest(monthly(), {"m": method}, seasons=SEASONS, **options)


def wait_until(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def held_up(data, rng):
    """The third task that is begun waits for the test."""
    begun = distributed.get_worker().state.executed_count if not go_on.is_set() else 0
    if begun >= 5:  # three of them sent the study and asked for the size of a batch
        reached.set()
        go_on.wait(PATIENCE)
    return climatology(data, rng)


def lose_workers(client):
    client.sync(client.cluster.workers[0].close, executor_wait=False)


def lose_scheduler(client):
    client.sync(client.cluster.scheduler.close)


def cancel(client):
    client.cancel([distributed.Future(key, client) for key in list(client.futures)])


@pytest.mark.parametrize(
    ("mishap", "kind", "cause"),
    [
        (lose_workers, TimeoutError, "after 1 seconds with no worker"),
        (lose_scheduler, ConnectionError, "scheduler"),
        (distributed.Client.close, ConnectionError, "client is closed"),
        (cancel, ConnectionError, "cancelled"),
    ],
)
def test_a_cluster_that_fails_stops_the_study_and_it_resumes(
    connect, tmp_path, monkeypatch, mishap, kind, cause
):
    def strike(client):
        wait_until(lambda: reached.is_set() and len(list(out.glob("methods/*/0*.npz"))) == 2)
        mishap(client)

    monkeypatch.setenv("JAXFTS_WORKER_TIMEOUT", "1")
    out = tmp_path / "study"
    # Closing the cluster would otherwise look for its scheduler for half a minute.
    with dask.config.set({"distributed.comm.timeouts.connect": "3s"}), connect() as client:
        (thread := Thread(target=strike, args=(client,))).start()
        with pytest.raises(kind, match=f"{cause}.*{KEPT}"):
            run(held_up, out=out, client=client)
        go_on.set()
        thread.join(PATIENCE)
    assert len(load_study(out).runs) == 2
    pd.testing.assert_frame_equal(run(held_up, out=out).forecasts, run(climatology).forecasts)


def test_a_study_says_that_it_waits_for_a_slow_queue_and_then_runs(connect, caplog, monkeypatch):
    def grant(client):
        wait_until(lambda: "Waiting for workers" in caplog.text)
        client.cluster.scale(1)

    monkeypatch.setattr("jaxfts.studies.engine.cluster._QUIET_SECONDS", 0)
    with connect(n_workers=0) as client:
        (thread := Thread(target=grant, args=(client,))).start()
        study = run(climatology, client=client)
        thread.join(PATIENCE)
    assert caplog.text.count(f"stops after {PATIENCE} seconds") == 1
    pd.testing.assert_frame_equal(study.forecasts, run(climatology).forecasts)


def test_a_job_may_outlast_the_time_to_wait_for_a_worker(connect, monkeypatch, caplog):
    monkeypatch.setenv("JAXFTS_WORKER_TIMEOUT", "0.1")
    with connect() as client:
        found = dispatch.run_jobs(lambda _, job: time.sleep(job), None, [1.2], client, None)
        assert list(found) == [(1.2, None)]
    assert "Waiting for workers" not in caplog.text


def test_a_connection_that_breaks_is_told_from_a_jobs_own_error(connect, monkeypatch, tmp_path):
    def broken(future):
        raise distributed.comm.CommClosedError("Stream is closed")

    def read(_, name):
        return (tmp_path / name).read_text()

    (tmp_path / "present").touch()
    with connect() as client:
        with pytest.raises(FileNotFoundError, match="absent"):
            list(dispatch.run_jobs(read, None, ["absent"], client, None))
        monkeypatch.setattr(distributed.Future, "result", broken)
        with pytest.raises(ConnectionError, match=f"lost its scheduler.*{KEPT}"):
            list(dispatch.run_jobs(read, None, ["present"], client, None))


def test_a_closed_client_and_a_bad_time_are_refused(connect, monkeypatch):
    with connect() as client, monkeypatch.context() as patch:
        for text in ("soon", "0", "nan"):
            patch.setenv("JAXFTS_WORKER_TIMEOUT", text)
            with pytest.raises(ValueError, match="JAXFTS_WORKER_TIMEOUT must be a positive"):
                run(climatology, client=client)
    with pytest.raises(ConnectionError, match="client is closed"):
        run(climatology, client=client)


@pytest.mark.thorough
@pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="needs SIGKILL")
def test_only_the_task_that_crashes_its_worker_fails(connect):
    """It shares its batch with one task, and its worker with the other batches."""
    method = Batched(partial(crashes, season=2013), "m")
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        connect(processes=True, threads_per_worker=3, env={"TOY_BATCH": "2"}) as client,
        pytest.warns(RuntimeWarning, match="1 of 6 forecasts failed.*KilledWorker"),
    ):
        study = run(method, client=client)
    assert study.failures["season"].tolist() == [2013]
    healthy = run(climatology).forecasts.query("season != 2013").reset_index(drop=True)
    pd.testing.assert_frame_equal(study.forecasts, healthy)


@pytest.mark.thorough
def test_a_worker_sizes_its_batches_and_keeps_its_own_cache(connect, tmp_path, monkeypatch):
    def folders():
        return list(client.run(lambda: cache.folder).values())

    own = {"TOY_BATCH": "3", "JAXFTS_CACHE_DIR": os.fspath(tmp_path / "worker")}
    method = Batched(climatology, "m")
    with connect(processes=True, env=own) as client, monkeypatch.context() as patch:
        patch.setenv("TOY_BATCH", "1")
        patch.setattr(cache, "folder", None)
        study, here = run(method, client=client), run(method)
        assert folders() == [None]
        patch.setattr(cache, "folder", tmp_path / "client")
        run(method, client=client)
        assert folders() == [tmp_path / "worker"]
    # The tasks of a batch share its time.
    assert (study.runs["seconds"].nunique(), here.runs["seconds"].nunique()) == (2, 6)
    pd.testing.assert_frame_equal(study.forecasts, here.forecasts, check_exact=True)


def test_a_worker_chooses_the_device_or_refuses_an_absent_one(connect, monkeypatch, caplog):
    monkeypatch.setattr(devices, "find_machine", lambda: devices.Machine({"cpu": [0]}, "cpu", 3))
    monkeypatch.setattr(Plain, "work", lambda *_: devices.Work(2, 96, False))
    caplog.set_level("INFO", "jaxfts")
    with connect() as client:
        run(climatology, client=client)
        with pytest.raises(ValueError, match="asks for a GPU"):
            run(climatology, client=client, device="gpu")
    said = [line for line in caplog.messages if line.startswith("Sampling")]
    assert said == ["Sampling on a worker's 3 CPU cores: JAX finds no GPU."]
