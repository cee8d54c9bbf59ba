"""Nothing is lost: the study's folder, a killed process, and a killed worker."""

import json
import os
import shutil
import signal
import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from jaxfts import Curves, Model, backtest
from jaxfts.studies import FTS, load_study, run_study
from jaxfts.studies.engine.identity import describe, digest
from jaxfts.studies.engine.store import Store
from jaxfts.studies.forecasts.forecasters import Plain, Sampled
from tests.studies.toys import climatology, dies_once, flat, monthly

ROOT = Path(__file__).parents[2]
STORED = Path(__file__).with_name("stored_v1")
ORIGINS = {"seasons": range(2012, 2018), "observed": [0, 5]}


def assert_same(left, right):
    pd.testing.assert_frame_equal(left.forecasts, right.forecasts, check_exact=True)
    pd.testing.assert_frame_equal(left.peaks, right.peaks, check_exact=True)
    timings = ["seconds", "cpu_seconds"]
    pd.testing.assert_frame_equal(left.runs.drop(columns=timings), right.runs.drop(columns=timings))


def results(folder):
    return {path: path.stat().st_mtime_ns for path in folder.glob("methods/*/[0-9]*.npz")}


def fragile_backtest(folder, **options):
    method = partial(dies_once, season=2015, marker=f"{folder}/killed")
    return backtest(monthly(), {"m": method}, **ORIGINS, out=f"{folder}/study", **options)


@pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="needs SIGKILL")
@pytest.mark.thorough
def test_a_killed_study_resumes_to_the_same_table(tmp_path):
    code = f"from tests.studies.test_resuming import *; fragile_backtest({str(tmp_path)!r})"
    assert subprocess.run([sys.executable, "-c", code], cwd=ROOT).returncode == -signal.SIGKILL
    before = results(tmp_path / "study")
    assert len(before) == len(load_study(tmp_path / "study").runs) == 6

    resumed = fragile_backtest(tmp_path)
    assert before.items() < results(tmp_path / "study").items()
    assert_same(resumed, backtest(monthly(), {"m": climatology}, **ORIGINS))


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="needs SIGKILL")
@pytest.mark.filterwarnings("ignore::ResourceWarning")
def test_a_cluster_that_loses_a_worker_gives_the_same_table(tmp_path):
    distributed = pytest.importorskip("distributed")
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "local_directory": tmp_path}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster,
        distributed.Client(cluster) as client,
    ):
        workers = set(client.run(os.getpid).values())
        study = fragile_backtest(tmp_path, client=client)
    assert len(workers) == 2
    assert int((tmp_path / "killed").read_text()) in workers
    assert_same(study, backtest(monthly(), {"m": climatology}, **ORIGINS))
    assert_same(study, load_study(tmp_path / "study"))


@pytest.mark.smoke
def test_methods_can_be_added_to_a_folder(tmp_path):
    data = monthly(["01", "Zürich"]).replace(seasons=[f"{y}/{y + 1}" for y in range(2010, 2018)])
    backtest(data, climatology, out=tmp_path)
    assert backtest(data, "RW-FDA", out=tmp_path).runs["method"].unique().tolist() == ["RW-FDA"]
    assert_same(load_study(tmp_path), backtest(data, [climatology, "RW-FDA"]))


@pytest.mark.parametrize(
    "change",
    [
        {"seed": 1},
        {"level": 0.9},
        {"history": 3},
        {"observed": [0, 6]},
        {"seasons": [2012]},
        {"data": monthly(seed=1)},
        {"data": monthly().replace(exposure=None)},
    ],
)
def test_other_settings_are_refused(tmp_path, change):
    call = {"data": monthly(), "methods": "RW-FDA", "out": tmp_path, **ORIGINS}
    backtest(**call)
    before = results(tmp_path)
    with pytest.raises(ValueError, match=f"other settings: {next(iter(change))} was"):
        backtest(**call | change)
    assert results(tmp_path) == before


def scaled(data, rng, by=1):
    return by * climatology(data, rng)


def closure(by):
    return lambda data, rng: scaled(data, rng, by)


class Scaled:
    def __init__(self, by):
        self.by = by

    def __call__(self, data, rng):
        return scaled(data, rng, self.by)


@pytest.mark.parametrize("make", [closure, Scaled, lambda by: partial(scaled, by=by)])
def test_another_method_under_the_same_name_is_refused(tmp_path, make):
    for _ in range(2):
        run_study(flat, {"m": make(1)}, replicates=1, out=tmp_path)
    with pytest.raises(ValueError, match="by was 1, not 2"):
        run_study(flat, {"m": make(2)}, replicates=1, out=tmp_path)
    with pytest.raises(ValueError, match="other settings"):
        run_study(flat, {"m": climatology}, replicates=1, out=tmp_path)
    with pytest.raises(ValueError, match="other settings"):
        run_study(lambda rng: flat(rng), {"m": make(1)}, replicates=1, out=tmp_path)


def with_lookup(data, rng, lookup):
    return climatology(data, rng)


@pytest.mark.parametrize(
    "make",
    [
        lambda value: pd.DataFrame({"weight": [1, value]}),
        lambda value: pd.Series([1, value]),
        lambda value: pd.Index([1, value]),
        lambda value: xr.Dataset({"lookup": ("x", [1, value])}),
        lambda value: pd.Timestamp(2020, value, 1),
        lambda value: Path(f"{value}.csv"),
        lambda value: {"a", value},
    ],
    ids=["frame", "series", "index", "dataset", "date", "path", "set"],
)
def test_a_bound_value_is_known_by_its_content(tmp_path, make):
    def run(lookup):
        run_study(flat, partial(with_lookup, lookup=lookup), replicates=1, out=tmp_path)

    run(make(2))
    before, used = results(tmp_path), make(2)
    getattr(used, "weight", None)  # pandas may now keep the column in a cache
    run(used)
    assert results(tmp_path) == before
    with pytest.raises(ValueError, match="lookup was"):
        run(make(3))


@pytest.mark.parametrize("other", [FTS(draws=7), FTS(joint=False), FTS(Model(factors=2))])
def test_other_sampler_settings_are_refused(tmp_path, other):
    Store(tmp_path).open({}, {"m": Sampled(FTS()).settings()}, {"m": 1})
    with pytest.raises(ValueError, match="other settings"):
        Store(tmp_path).open({}, {"m": Sampled(other).settings()}, {"m": 1})


def test_a_failure_is_stored_and_tried_again(tmp_path):
    trouble = [MemoryError("full")]

    def method(data, rng):
        if trouble:
            raise trouble.pop()
        return climatology(data, rng)

    with pytest.warns(RuntimeWarning):
        backtest(monthly(), method, out=tmp_path)
    assert load_study(tmp_path).failures["reason"].tolist() == ["MemoryError: full"]
    assert_same(backtest(monthly(), method, out=tmp_path), backtest(monthly(), method))


@pytest.mark.smoke
def test_version_1_stays_readable_and_resumable(tmp_path):
    stored = load_study(STORED)
    assert stored.forecasts["place"].tolist() == ["a", "a", "b", "b", "total", "total"] * 2
    np.testing.assert_array_equal(stored.forecasts["truth"][:6], [7, 8, 15, 16, 22, 24])

    folder = shutil.copytree(STORED, tmp_path / "study")
    data = Curves(np.arange(1, 17).reshape(2, 2, 4), places=["a", "b"])
    resumed = backtest(data, "RW-FDA", observed=2, out=folder)
    assert resumed.forecasts["error"].tolist() == [4, 4, 4, 4, 8, 8]
    assert_same(load_study(folder), stored)


def test_damaged_foreign_and_newer_folders_are_named(tmp_path):
    folder = shutil.copytree(STORED, tmp_path / "study")
    result = next(iter(results(folder)))
    result.write_bytes(result.read_bytes()[:200])
    with pytest.raises(ValueError, match=f"{result.name} is damaged"):
        load_study(folder)
    for text, message in [
        (json.dumps({"format": "jaxfts-study", "version": 2}), "upgrade"),
        ("{}", "not from jaxfts"),
        ("{", "damaged"),
    ]:
        (folder / "study.json").write_text(text)
        with pytest.raises(ValueError, match=message):
            backtest(monthly(), climatology, out=folder)
    with pytest.raises(FileNotFoundError, match="no study"):
        load_study(tmp_path)


def test_resuming_a_joint_model_begun_under_the_earlier_carry_over_warns(tmp_path, monkeypatch):
    def forecasts(self, cases, tasks):
        for index, outcome in Plain(climatology, "toy").forecasts(cases, tasks):
            yield index, outcome._replace(converged=True)

    monkeypatch.setattr(Sampled, "forecasts", forecasts)
    run = partial(backtest, monthly(["A", "B"]), "NB-FTS", **ORIGINS, out=tmp_path)
    for _ in "ab":  # under one definition there is nothing to say
        run()
        min(results(tmp_path)).unlink()
    (path,) = tmp_path.glob("methods/*/method.json")
    entry = json.loads(path.read_text())
    del entry["revision"]
    path.write_text(json.dumps(entry))
    with pytest.warns(RuntimeWarning, match="earlier definition of the carry-over"):
        run()
    run()  # and a finished study only opens


def test_a_callable_with_a_model_bound_to_it_is_known_as_in_format_1():
    """The digest is what the release that wrote format 1 gives."""

    def known_as(model):
        return digest(json.dumps(describe(partial(max, model)), sort_keys=True))

    assert known_as(Model("poisson", 3)) == "84f532b5f236d340"
    assert known_as(Model("poisson", 3, drift=True)) != "84f532b5f236d340"
