import csv
from pathlib import Path

import pandas as pd
import pytest

from jaxfts.files import atomic_folder, atomic_path, write_csv


def contents(folder):
    return {file.name: file.read_text() for file in folder.iterdir()}


def write_all(folder, text, names, then=lambda: None):
    with atomic_folder(folder) as staging:
        for name in names:
            (staging / name).write_text(text)
        then()


def interrupt():
    raise KeyboardInterrupt


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    def write_half():
        with atomic_path(tmp_path / "a.txt") as temporary:
            temporary.write_text("ne")
            interrupt()

    (tmp_path / "a.txt").write_text("old")
    with pytest.raises(KeyboardInterrupt):
        write_half()
    assert contents(tmp_path) == {"a.txt": "old"}


def test_formulas_become_text_and_numbers_stay_numbers(tmp_path):
    cells = ["=1+1", "+cmd", "-2+3", "@SUM(A1)", " =1", "\tx", "-1", "01", "Zürich", None]
    frame = pd.DataFrame({"=a": cells, "b": pd.Categorical(cells), "n": -1.5})
    write_csv(frame, tmp_path / "new" / "t.csv")
    with (tmp_path / "new" / "t.csv").open(encoding="utf-8", newline="") as file:
        header, *rows = csv.reader(file)
    expected = [f"'{cell}" for cell in cells[:6]] + ["-1", "01", "Zürich", ""]
    assert header == ["'=a", "b", "n"]
    assert rows == [[cell, cell, "-1.5"] for cell in expected]
    assert frame["=a"][0] == "=1+1"


def test_a_result_replaces_the_last_and_spares_other_files(tmp_path):
    (tmp_path / "mine.txt").write_text("mine")
    write_all(tmp_path, "old", "ab")
    write_all(tmp_path, "new", "bc")
    assert contents(tmp_path) == {
        "mine.txt": "mine",
        "b": "new",
        "c": "new",
        ".jaxfts-files": "b\nc",
    }


@pytest.mark.parametrize("failing_move", [None, *range(6)])
def test_an_interrupted_result_leaves_the_last_one_whole(tmp_path, monkeypatch, failing_move):
    write_all(tmp_path, "old", "ab")
    before, moves, move = contents(tmp_path), iter(range(99)), Path.replace
    monkeypatch.setattr(
        Path, "replace", lambda *paths: interrupt() if next(moves) == failing_move else move(*paths)
    )
    with pytest.raises(KeyboardInterrupt):
        write_all(tmp_path, "new", "bc", interrupt if failing_move is None else lambda: None)
    assert contents(tmp_path) == before
