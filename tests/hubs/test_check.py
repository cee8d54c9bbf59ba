"""Each rule, broken once in a file that is written here and shares no code with `forecast`."""

import subprocess
import sys

import pandas as pd
import pytest

from jaxfts import hubs
from jaxfts.hubs.checks.problems import summary
from tests.hubs.made_up import (
    CATEGORIES,
    CHANGE,
    COUNT,
    LEVELS,
    PEAK,
    QUANTILES,
    ROUND,
    flusight_like,
    later,
    optional,
    output,
    required,
    samples,
    task,
    write,
    write_config,
)

NAME = f"{ROUND}-a-b.csv"
COLUMNS = "reference_date target horizon target_end_date location output_type output_type_id value"


def rows(kind, values, horizon=0, location="01", target=COUNT):
    end = "NA" if horizon == "NA" else later(ROUND, 7 * horizon)
    cells = [(ROUND, target, horizon, end, location, kind, *each) for each in values.items()]
    return pd.DataFrame(cells, columns=COLUMNS.split()).astype(str)


def quantiles(**where):
    return rows("quantile", {level: 10 + rank for rank, level in enumerate(LEVELS)}, **where)


def paths(first=1, count=10, **where):
    return rows("sample", dict.fromkeys(range(first, first + count), 5), **where)


def valid():
    """By the file's row: 2-8 and 9-15 quantiles, 16-35 samples, 36-40 a pmf, 41-47 a peak."""
    parts = [quantiles(), quantiles(horizon=1), paths(), paths(horizon=1)]
    parts += [rows("pmf", dict.fromkeys(CATEGORIES, 0.2), target=CHANGE)]
    parts += [quantiles(horizon="NA", target=PEAK)]
    return pd.concat(parts).set_axis(range(2, 48))


def found(hub, folder, table, name=NAME):
    table = pd.concat(table) if isinstance(table, list) else table
    problems = hubs.check(hub, write(folder / name, table))
    return {rule: each.dropna().tolist() for rule, each in problems.groupby("rule")["row"]}


def test_a_valid_file_passes_however_it_was_saved(hub, tmp_path):
    table = valid().replace({"NA": ""}).sample(frac=1, random_state=0).iloc[:, ::-1]
    path = tmp_path / NAME
    table.to_csv(path, index=False, encoding="utf-8-sig", lineterminator="\r\n", quoting=1)
    assert hubs.check(hub, path).empty


@pytest.mark.parametrize(
    ("row", "column", "value", "expected"),
    [
        (3, "location", "1", {"task ID": [3], "required rows": []}),
        (3, "horizon", "0.0", {"task ID": [3], "required rows": []}),
        (3, "reference_date", "2025-01-11", {"task ID": [3], "required rows": []}),
        (3, "target", "inc cases", {"task ID": [3], "required rows": []}),
        (41, "horizon", "0", {"task ID": [41], "required rows": []}),
        (3, "target_end_date", "2031-01-04", {"task ID": [3]}),
        (3, "target_end_date", "2025-01-11", {"end date": [3]}),
        (3, "output_type", "mean", {"output type": [3], "required rows": []}),
        (3, "output_type_id", str(3 * 0.05), {"output type ID": [3], "required rows": []}),
        (3, "output_type_id", "0.150", {"output type ID": [3]}),
        (3, "output_type_id", ".15", {"output type ID": [3]}),
        (3, "output_type_id", "1.5e-01", {"output type ID": [3]}),
        (3, "output_type_id", " 0.15", {"output type ID": [3]}),
        (16, "value", "3000000000", {"value": [16], "population": [16]}),
        (3, "output_type_id", "0.025", {"duplicate": [3], "required rows": []}),
        (2, "value", "-1", {"value": [2]}),
        (3, "value", "NA", {"value": [3]}),
        (8, "value", "inf", {"value": [8], "population": [8]}),
        (16, "value", "5.5", {"value": [16]}),
        (5, "value", "11", {"order": [5]}),
        (8, "value", "1000000", {"population": [8]}),
        (36, "value", "0.2000001", {"sum": [36, 37, 38, 39, 40]}),
        (36, "value", "1.2", {"value": [36], "sum": [36, 37, 38, 39, 40]}),
    ],
)
def test_one_wrong_cell_is_named_by_row_and_rule(hub, tmp_path, row, column, value, expected):
    table = valid()
    table.loc[row, column] = value
    assert found(hub, tmp_path, table) == expected


def test_the_summary_names_rows_and_what_they_may_hold(hub, tmp_path):
    table = valid().drop(12)
    table.loc[2:8, "location"] = "6"
    assert summary(hubs.check(hub, write(tmp_path / NAME, table))) == [
        "task ID: 7 problems",
        "  rows 2-8: location is '6', and must be one of 01, 02, 03, US.",
        "required rows: 2 problems",
        f"  There is no quantile 0.5 for reference_date {ROUND}, target {COUNT}, horizon 1, "
        "location 01.",
        f"  There is no quantile for reference_date {ROUND}, target {COUNT}, horizon 0, "
        "location 01.",
    ]


@pytest.mark.parametrize(
    ("firsts", "counts", "expected"),
    [
        ([1, 1, 11, 11], [10] * 4, set()),
        ([1, 1, 1, 1], [10] * 4, set()),
        ([1, 1, 11, 11], [10, 10, 9, 9], {"number of samples"}),
        ([1, 1, 21, 21], [11] * 4, {"number of samples"}),
        ([1, 1, 11, 11], [10, 10, 10, 0], {"joint samples"}),
        ([1, 11, 21, 31], [10] * 4, {"joint samples", "number of samples"}),
        ([1, 1, 6, 6], [10] * 4, {"joint samples"}),
    ],
)
def test_samples_are_joint_over_at_least_the_horizons(hub, tmp_path, firsts, counts, expected):
    cells = [
        {"location": place, "horizon": horizon} for place in ("01", "02") for horizon in (0, 1)
    ]
    parts = [paths(*each, **cell) for *each, cell in zip(firsts, counts, cells, strict=True)]
    assert set(found(hub, tmp_path, parts + [quantiles(**cell) for cell in cells])) == expected


def test_two_tasks_may_not_share_a_sample(tmp_path):
    hub = write_config(tmp_path, [task(name, {"sample": samples()}) for name in "ab"])
    assert found(hub, tmp_path, [paths(target="a"), paths(11, target="b")]) == {}
    assert found(hub, tmp_path, [paths(target="a"), paths(10, target="b")]) == {
        "joint samples": [12]
    }


def test_a_samples_id_must_be_a_number_only_if_the_whole_column_is(hub, tmp_path):
    named = paths().replace({"output_type_id": {"3": "s3"}})
    assert found(hub, tmp_path, [named, quantiles()]) == {}
    numeric = write_config(tmp_path, [task(COUNT, {"sample": samples()})])
    assert found(numeric, tmp_path, named) == {"output type ID": [4]}
    assert found(numeric, tmp_path, named.replace({"s3": "3.5"})) == {"output type ID": [4]}


def test_a_samples_id_is_no_longer_than_the_hub_allows(tmp_path):
    rules = samples()
    rules["output_type_id_params"] |= {"type": "character", "max_length": 2}
    hub = write_config(tmp_path, [task(COUNT, {"sample": rules})])
    assert found(hub, tmp_path, paths(90)) == {}
    assert found(hub, tmp_path, paths(91)) == {"output type ID": [11]}


def test_a_csv_file_has_digits_alone_only_if_every_value_of_the_hub_is_an_integer(hub, tmp_path):
    table = paths().replace({"value": {"5": "5.0"}})
    assert found(hub, tmp_path, [table, quantiles()]) == {}
    whole = write_config(tmp_path, [task(COUNT, {"sample": samples()})])
    assert found(whole, tmp_path, table) == {"value": list(range(2, 12))}


def test_optional_values_bring_the_required_ones_with_them(tmp_path):
    ids = {"target": required(COUNT), "horizon": {"required": [0, 1], "optional": [2]}}
    ids["location"] = {"required": ["US"], "optional": ["01"]}
    hub = write_config(tmp_path, [task(COUNT, QUANTILES | {"mean": output(optional("NA"))}, **ids)])

    def missing(*cells):
        table = pd.concat([quantiles(location=place, horizon=horizon) for place, horizon in cells])
        problems = hubs.check(hub, write(tmp_path / NAME, table))["problem"]
        return sorted(problem.partition("horizon ")[2] for problem in problems)

    assert missing(("US", 0), ("US", 1)) == []
    assert missing(("US", 0)) == ["1, location US."]
    assert missing(("US", 0), ("US", 1), ("01", 2)) == [
        *("0, location 01.", "1, location 01.", "2, location US.")
    ]


@pytest.mark.parametrize(
    ("version", "outputs"),
    [
        (
            "v1.0.0",
            {"mean": {"type_id": optional("NA")}, "quantile": {"type_id": required(*LEVELS)}},
        ),
        ("v2.0.0", {"mean": output(optional("NA"))} | QUANTILES),
        (
            "v4.0.0",
            {
                "mean": output({"required": None}) | {"is_required": False},
                "quantile": output({"required": LEVELS}) | {"is_required": True},
            },
        ),
    ],
)
def test_each_version_says_in_its_own_way_which_types_are_required(tmp_path, version, outputs):
    hub, mean = write_config(tmp_path, [task(COUNT, outputs)], version), rows("mean", {"NA": 3})
    assert found(hub, tmp_path, quantiles()) == found(hub, tmp_path, [quantiles(), mean]) == {}
    assert found(hub, tmp_path, mean) == {"required rows": []}
    assert found(hub, tmp_path, rows("mean", {"0.5": 3})) == {"output type ID": [2]}


def test_a_cdf_rises_in_the_hubs_order_and_old_samples_are_listed(tmp_path):
    outputs = {"cdf": output(required("low", "high")), "sample": output(optional(1, 2))}
    hub = write_config(tmp_path, [task(COUNT, outputs)], "v2.0.0")
    assert found(hub, tmp_path, [rows("cdf", {"high": 1, "low": 0.2}), paths(count=2)]) == {}
    wrong = [rows("cdf", {"high": 0.1, "low": 0.2}), paths(count=3)]
    assert found(hub, tmp_path, wrong) == {"order": [2], "output type ID": [6]}


def without_empty_last_cells(table):
    table = table.assign(horizon=table.pop("horizon"))
    return table.to_csv(index=False, lineterminator="\n").replace(",NA\n", "\n")


@pytest.mark.parametrize(
    ("name", "change", "expected"),
    [
        ("hub.csv", lambda table: table.replace({"16": "-1"}), {"file name", "value", "order"}),
        (f"{ROUND}-a-b-c.csv", lambda table: table, {"file name"}),
        (f"model-output/c-d/{NAME}", lambda table: table, {"file name"}),
        ("2025-01-05-a-b.csv", lambda table: table, {"round"}),
        (f"{ROUND}-a-b.xlsx", lambda table: table, {"file format"}),
        (f"{ROUND}-a-b.parquet", lambda table: table.to_csv(), {"file format"}),
        (NAME, lambda table: "", {"file format"}),
        (NAME, lambda table: table.to_csv(index=False) + "1,2,3,4,5,6,7,8,9", {"file format"}),
        (NAME, lambda table: table.to_csv(index=False) + ",,,,,,,", {"file format"}),
        (NAME, without_empty_last_cells, {"file format"}),
        (NAME, lambda table: table[:0], {"required rows"}),
        (NAME, lambda table: table.to_csv(), {"columns"}),
        (NAME, lambda table: table.drop(columns="horizon"), {"columns"}),
        (NAME, lambda table: table[[*table, "value"]], {"columns"}),
    ],
)
def test_faults_of_the_whole_file(hub, tmp_path, name, change, expected):
    assert set(found(hub, tmp_path, change(valid()), name)) == expected


def test_parquet_must_have_the_hubs_types_and_be_a_format_that_it_takes(tmp_path):
    hub, name = flusight_like(tmp_path), f"{ROUND}-a-b.snappy.parquet"
    table = valid().mask(lambda cells: cells == "NA").astype({"horizon": "Int32", "value": float})
    assert found(hub, tmp_path, table, name) == {"columns": []}
    for column in ("reference_date", "target_end_date"):
        table[column] = pd.to_datetime(table[column]).dt.date
    assert found(hub, tmp_path, table, name) == {}
    write(hub / "hub-config/admin.json", {"file_format": ["csv"]})
    assert found(hub, tmp_path, table, name) == {"file format": []}


@pytest.mark.parametrize(
    ("config", "message"),
    [(None, "not a hub"), ("{", "not a JSON object"), ({"rounds": [{}]}, "lacks 'model_tasks'")],
)
def test_a_folder_that_is_no_hub_is_refused(tmp_path, config, message):
    if config:
        write(tmp_path / "hub-config/tasks.json", config)
    with pytest.raises((ValueError, FileNotFoundError), match=message):
        hubs.check(tmp_path, write(tmp_path / NAME, valid()))


def test_checking_imports_no_jax(hub, tmp_path):
    code = "import sys, jaxfts.hubs as h; print(len(h.check(*sys.argv[1:])), 'jax' in sys.modules)"
    command = [sys.executable, "-c", code, hub, write(tmp_path / NAME, valid())]
    assert subprocess.run(command, capture_output=True, text=True).stdout == "0 False\n"
