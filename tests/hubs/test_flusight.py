"""The real hub, where there is a copy."""

import subprocess
import sys

import pandas as pd
import pytest

from benchmarks.release import waiting
from benchmarks.release.archive import ROOT
from jaxfts import hubs
from tests.hubs.made_up import ROUND, read, submit

MODELS = ("FluSight-baseline", "FluSight-ensemble", "UMass-flusion")


def assert_complete(table):
    assert table.groupby("target")["location"].nunique().tolist() == [53] * 4
    assert len(table) == 53 * (4 * (23 + 100 + 5) + 23 + 28)
    samples = table[table["output_type"] == "sample"]
    wide = samples.pivot(index=["horizon", "output_type_id"], columns="location", values="value")
    assert wide.pop("US").equals(wide.sum(axis=1))


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("round", [ROUND, pytest.param("*", marks=pytest.mark.slow)])
def test_the_hubs_own_files_pass(flusight, model, round):
    files = (flusight / "model-output" / model).glob(f"{round}-{model}.csv")
    assert {len(hubs.check(flusight, file)) for file in files} == {0}


@pytest.mark.usefixtures("_no_plots")
@pytest.mark.filterwarnings("ignore:The (last count|reports|median) of")
def test_a_round_has_every_location_and_target(flusight, tmp_path):
    submission, spy = submit(flusight, out=tmp_path)
    assert_complete(read(submission))
    assert submission.problems.empty
    assert str(spy.data.dates[-1, 0])[:7] in ("2024-07", "2024-08")


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="other systems count memory in other units")
def test_the_command_stays_within_2_gb_with_the_most_draws_that_it_keeps(flusight, tmp_path):
    options = ["--round", ROUND, "--model-id", "a-b", "--out", tmp_path, "--max-sweeps", "1500"]
    command = [sys.executable, "-c", waiting.COMMAND, "hub", "forecast", flusight.resolve()]
    printed = subprocess.check_output([*command, *options], cwd=ROOT, text=True)
    assert float(printed.split()[-1]) < 2
    assert_complete(pd.read_csv(tmp_path / f"{ROUND}-a-b.csv", dtype={"location": str}))
