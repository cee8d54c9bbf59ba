"""``benchmark`` and its command: users' own samplers, failures and refusals."""

import json
import os
import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pytest

import jaxfts
from benchmarks.cases import simulate, small
from jaxfts.benchmarking import ours, own_function, processes, shipped
from jaxfts.benchmarking.posing import forecast_points, problem_for
from jaxfts.cli import main

LONDON = jaxfts.datasets.london_measles()
POINTS = 40
SOURCE = """
import numpy as np

def sample(data, model, seconds, seed):
    return {"log_mean": np.random.default_rng(seed).normal(size=(2, 500, 40)), "seconds": seconds}
"""
with_reference = pytest.mark.usefixtures("known_reference")


def draws_table(name="log_mean[{}]", shift=0.0):
    values = np.random.default_rng(1).normal(shift, size=(1000, POINTS))
    table = pd.DataFrame(values, columns=[name.format(i + 1) for i in range(POINTS)])
    return table.assign(**{".chain": np.tile([1, 2], 500), "seconds": 5.0})


@with_reference
def test_the_command_reports_every_sampler_whatever_became_of_the_others(monkeypatch, capsys):
    """Two verdicts of agreement: a false-alarm rate of 0.2%."""
    monkeypatch.setitem(shipped.PACKAGES, "nutpie", "no_such_package")
    Path("mine.py").write_text(SOURCE)
    draws_table().to_csv("=$x^$.csv", index=False)
    draws_table(shift=1).to_csv("wrong.csv", index=False)
    peers = "nutpie,mine:absent,mine.py:sample,=$x^$.csv,wrong.csv"
    assert main(["bench", "--peers", peers, "--seconds", "4", "--seed", "3"]) == 0
    table = pd.read_csv("bench/bench.csv", index_col="sampler").fillna("")
    assert table[["status", "agreement"]].T.to_dict("list") == {
        "jaxfts": ["converged", ""],
        "nutpie": ["not installed", ""],
        "mine:absent": ["failed", ""],
        "mine.py:sample": ["converged", "agrees"],
        "'=$x^$.csv": ["converged", "agrees"],
        "wrong.csv": ["converged", "DISAGREES"],
    }
    assert table["seconds"].tolist() == [2, "", "", 4, 5, 5]
    said = capsys.readouterr()
    assert "pip install no_such_package" in said.err
    assert "has no attribute 'absent'" in said.err
    assert "DISAGREES" in said.out
    assert Path("bench/bench.png").read_bytes().startswith(b"\x89PNG")
    assert json.loads(Path("bench/problem.json").read_bytes())["targets"] == list(range(14, 54))


def run_own(returned):
    function = lambda seconds, seed: returned  # noqa: E731  (no process could import it)
    cores = processes.available_cores()
    return own_function.measure(function, (), cores, points=2, seconds=1, seed=0)


def test_a_function_need_not_be_importable():
    values = np.arange(20.0).reshape(1, 10, 2)
    found = run_own({"log_mean": values, "compile_seconds": 7, "seconds": 3})
    np.testing.assert_array_equal(found.draws["log_mean"], values)
    assert (found.seconds, found.compile_seconds) == (3, 7)


@pytest.mark.parametrize(
    ("returned", "message"),
    [
        (None, "must return a dict"),
        ({"log_mean": np.zeros((10, 2))}, r"\(chain, draw, 2\), not \(10, 2\)"),
        ({"log_mean": np.full((1, 10, 2), np.nan)}, "not a finite number in draw 1 of chain 1"),
    ],
)
def test_a_functions_faults_are_named(returned, message):
    with pytest.raises(processes.SamplerError, match=message):
        run_own(returned)


@with_reference
@pytest.mark.parametrize(
    ("name", "options"),
    [("log_mean.{}", {}), ("log_mean.{}.", {"sep": ";", "decimal": ",", "encoding": "utf-8-sig"})],
)
def test_a_file_may_be_written_as_r_writes_it(name, options):
    draws_table().to_csv("plain.csv", index=False)
    draws_table(name).iloc[:, ::-1].to_csv("r.csv", **options)
    _, plain, other = jaxfts.benchmark(LONDON, peers=["plain.csv", Path("r.csv")]).table.iloc
    assert (other["chains"], other["draws"]) == (2, 500)
    assert (other["ess"], other["gap"]) == pytest.approx((plain["ess"], plain["gap"]))


@with_reference
@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda x: x.drop(columns="seconds"), "add a column `seconds`"),
        (lambda x: x.assign(seconds=0), "positive number of seconds"),
        (lambda x: x.iloc[:, 1:], r"log_mean\[40\], and it has 39"),
        (lambda x: x.assign(r=["1", "x"] * 500), "r must be a number, and is 'x' in draw 2"),
        (lambda x: x[:-1], "499 to 500 draws"),
        (lambda x: x[:6], "needs at least 8"),
        (lambda x: x[:0], "no draws"),
    ],
)
def test_a_bad_file_is_refused(spoil, message):
    spoil(draws_table()).to_csv("draws.csv", index=False)
    with pytest.raises(ValueError, match=f"draws.csv: .*{message}"):
        jaxfts.benchmark(LONDON, peers="draws.csv")


@with_reference
@pytest.mark.parametrize(
    ("data", "model", "message"),
    [
        (simulate(places=3), None, "have 3: choose one"),
        (LONDON.replace(predictors={"x": np.arange(22.0)}), None, "have predictors"),
        (LONDON, jaxfts.Model("poisson"), "poisson family"),
        (LONDON, jaxfts.Model(fixed={"r": 5}), "has fixed"),
        (LONDON, jaxfts.Model(priors=jaxfts.Priors(noise_max=1)), "has noise_max"),
        (LONDON, jaxfts.Model(factors=8), "at most `factors=7`"),
    ],
)
def test_what_the_peers_cannot_fit_is_refused(data, model, message):
    with pytest.raises(ValueError, match=message):
        jaxfts.benchmark(data, model, peers="numpyro")


@with_reference
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--peers stan --model surveillance", "as --model surveillance does"),
        ("--peers pymc", "none of numpy, numpyro, nutpie, stan"),
        ("--peers gone.py:sample", "no file gone.py"),
        ("--peers stan,stan", "'stan' two rows"),
        ("--peers stan --cores 9999", "--cores 9999 is more"),
        ("--peers stan --chains 2 --chains 4", "give it once"),
        ("--peers stan --precision half", "float64 or float32"),
        ("--factors 3", "add FILE or --peers"),
    ],
)
def test_a_bad_command_is_refused(arguments, message, capsys):
    assert main(["bench", *arguments.split()]) == 1
    assert message in capsys.readouterr().err
    assert not Path("bench").exists()


def test_a_complete_season_is_followed_by_one_to_forecast():
    problem = problem_for(LONDON.until(1964), jaxfts.Model())
    assert problem.counts.shape == LONDON.values.shape
    assert not problem.observed[-1].any()
    assert problem.targets.tolist() == np.flatnonzero(LONDON.exists[-1]).tolist()


def test_a_users_sampler_is_asked_for_the_points_that_we_forecast(places_fit):
    assert ours.draws_of(places_fit)["log_mean"].shape[2] == forecast_points(places_fit.data)


def test_memory_is_that_of_the_job_and_of_what_it_starts():
    holds = "import time; held = b'x' * 300_000_000; time.sleep(1)"
    job = partial(partial, subprocess.call, [sys.executable, "-c", holds])
    outcome = processes.run([(job, processes.available_cores())])
    assert 0.3 < outcome.peak_gigabytes < 0.4


@pytest.mark.skipif(not hasattr(os, "sched_getaffinity"), reason="this system cannot pin")
def test_a_job_has_only_its_cores():
    last = processes.available_cores()[-1:]
    assert processes.run([(partial(partial, os.sched_getaffinity, 0), last)]).results == [{*last}]


@pytest.mark.parametrize(
    ("job", "limit", "message"),
    [(partial(os._exit, 3), 60, "status 3"), (partial(partial, int), -1, "was stopped")],
)
def test_a_crash_or_an_overrun_leaves_no_process(job, limit, message):
    before, cores = psutil.Process().children(), processes.available_cores()
    waits = partial(subprocess.call, [sys.executable, "-c", "import time; time.sleep(60)"])
    with pytest.raises(processes.SamplerError, match=message):
        processes.run([(job, cores), (waits, cores)], limit=limit)
    assert set(psutil.Process().children()) <= set(before)


@pytest.mark.thorough
def test_a_real_run_from_a_table(tmp_path, monkeypatch):
    """Its last season is complete. It ends by the clock, so only its form is checked."""
    pytest.importorskip("polyagamma")
    monkeypatch.setattr("jaxfts.compiling.cache.enable_compilation_cache", lambda: None)
    monkeypatch.chdir(tmp_path)
    counts = small()[0].values[:-1].ravel()
    dates = pd.date_range("2001-01-01", periods=len(counts), freq="MS")
    pd.DataFrame({"date": dates, "cases": counts}).to_csv("cases.csv", index=False)
    assert (
        main(["bench", "cases.csv", "--factors", "2", "--peers", "numpy", "--seconds", "15"]) == 0
    )
    table = pd.read_csv("bench/bench.csv")
    assert table["sampler"].tolist() == ["jaxfts", "numpy"]
    assert (table[["effective_draws_per_second", "peak_memory_gb"]] > 0).all(axis=None)
