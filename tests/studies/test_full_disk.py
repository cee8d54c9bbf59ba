"""A limit on the size of a file stands in for a full disk."""

import errno
from contextlib import contextmanager
from pathlib import Path

import pandas as pd
import pytest

from jaxfts import backtest
from jaxfts.cli import main
from jaxfts.studies import Calibration, ParameterStudy, load_study
from tests.studies.toys import climatology, monthly

resource = pytest.importorskip("resource")
HERE = Path(__file__).parent


@contextmanager
def files_up_to(size):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize(
    ("earlier", "size", "name"),
    [(False, 10, "study.json"), (True, 10, "method.json"), (True, 900, "000000.npz")],
)
def test_a_study_names_the_file_keeps_the_others_and_resumes(tmp_path, earlier, size, name):
    if earlier:
        backtest(monthly(), "RW-FDA", out=tmp_path)
    before, methods = contents(tmp_path), ["RW-FDA", climatology]
    with pytest.raises(OSError, match=name) as caught, files_up_to(size):
        backtest(monthly(), methods, out=tmp_path)
    assert (caught.value.errno, Path(caught.value.filename).name) == (errno.EFBIG, name)
    assert before.items() <= contents(tmp_path).items()
    assert not list(tmp_path.rglob(".partial*"))
    resumed = backtest(monthly(), methods, out=tmp_path)
    pd.testing.assert_frame_equal(resumed.forecasts, backtest(monthly(), methods).forecasts)


@pytest.mark.filterwarnings("ignore::jaxfts.ConvergenceWarning")
@pytest.mark.parametrize(
    ("load", "folder", "name"),
    [
        (load_study, "stored_v1", "forecasts.csv"),
        (ParameterStudy.load, "stored_parameters_v1", "runs.csv"),
        (Calibration.load, "stored_calibration_v1", "runs.csv"),
    ],
)
def test_a_table_is_named_and_its_last_version_stays(tmp_path, load, folder, name):
    study = load(HERE / folder)
    study.to_csv(tmp_path)
    before = contents(tmp_path)
    with pytest.raises(OSError, match=name) as caught, files_up_to(10):
        study.to_csv(tmp_path)
    assert caught.value.filename == str(tmp_path / name)
    assert contents(tmp_path) == before


@pytest.mark.parametrize(("size", "name"), [(100, "forecasts.csv"), (20_000, "comparison.png")])
def test_the_command_names_the_users_file(tmp_path, capsys, monkeypatch, size, name):
    monkeypatch.setattr("jaxfts.cli.preparation.configure_process", lambda: None)
    command = ["study", "--replicates", "1", "--methods", "RW-FDA", "--out", str(tmp_path)]
    assert main(command) == 0
    before = contents(tmp_path)
    with files_up_to(size):
        assert main(command) == 1
    error = f"error: {tmp_path / name}: File too large; make room, or write elsewhere\n"
    assert capsys.readouterr().err == error
    assert contents(tmp_path) == before
