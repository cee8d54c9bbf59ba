"""The rules on a submission as a file, and that `forecast` keeps them."""

import json
import os
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pytest
from pyarrow import feather, parquet

from jaxfts import hubs
from jaxfts.hubs.config.hub import Hub
from jaxfts.hubs.config.tables import type_name
from tests.hubs import made_up
from tests.hubs.made_up import (
    COUNT,
    PEAK,
    PEAK_DATES,
    PEAK_WEEK,
    QUANTILES,
    ROUND,
    flat,
    flusight_like,
    optional,
    output,
    required,
    submit,
    task,
    write,
    write_config,
)

pytestmark = pytest.mark.usefixtures("_no_plots")
STEM = f"{ROUND}-a-b"


def typed():
    """A valid table of the peak alone, so that two columns are empty."""
    table = flat(ROUND, 2).query("horizon == 0").reset_index(drop=True)
    empty = {"horizon": pa.int32(), "target_end_date": pa.date32()}
    return table.astype({"output_type_id": str}).assign(
        target=PEAK,
        reference_date=pd.Timestamp(ROUND).date(),
        **{name: pd.Series(None, table.index, pd.ArrowDtype(kind)) for name, kind in empty.items()},
    )


def problems(hub, path):
    return [f"{each.rule}: {each.problem}" for each in hubs.check(hub, path).itertuples()]


@pytest.mark.parametrize("suffix", ["parquet", "arrow"])
@pytest.mark.parametrize(
    ("change", "expected"),
    [
        (lambda table: table, None),
        (lambda table: table.set_index("location"), None),
        (lambda table: table.astype({"horizon": "Int64", "value": "float32"}), None),
        (lambda table: table.astype({"reference_date": "M8[ns]"}), "type Date, not timestamp"),
        (lambda table: table.astype({"reference_date": str}), "type Date, not character"),
        (lambda table: table.astype({"location": "category"}), "character, not categorical"),
        (lambda table: table.assign(horizon=None), "type integer, not null"),
        (lambda table: table.assign(horizon=float("nan")), "type integer, not double"),
        (lambda table: table.assign(value=7), "type double, not integer"),
        (lambda table: table.sample(frac=1, random_state=0), "pandas' index"),
    ],
)
def test_a_typed_file_is_read_as_the_hub_reads_it(hub, tmp_path, suffix, change, expected):
    save = parquet.write_table if suffix == "parquet" else feather.write_feather
    save(pa.Table.from_pandas(change(typed())), path := tmp_path / f"{STEM}.{suffix}")
    found = problems(hub, path)
    assert [expected in each for each in found] == [True] * bool(expected), found


def test_a_column_of_lists_is_a_problem_and_no_crash(hub, tmp_path):
    table = typed().assign(location=lambda rows: [[each] * 2 for each in rows["location"]])
    (found,) = problems(hub, write(tmp_path / f"{STEM}.parquet", table))
    assert found.startswith("file format")


def test_what_is_missing_in_a_typed_file_is_null(tmp_path):
    hub = write_config(tmp_path, [task(PEAK, {"mean": output(required("NA"))}, ahead=False)])
    table = typed().drop_duplicates("location").assign(output_type="mean")
    table = table.assign(horizon=None, target_end_date=None, output_type_id=None)
    table = table.astype(dict.fromkeys(("horizon", "target_end_date", "output_type_id"), "string"))
    path = tmp_path / f"{STEM}.parquet"
    assert problems(hub, write(path, table)) == []
    (found,) = problems(hub, write(path, table.assign(output_type_id="NA")))
    assert "output_type_id must be null" in found


def test_a_model_has_one_file_in_a_round(tmp_path):
    hub = flusight_like(tmp_path / "hub")
    own = write(tmp_path / f"{STEM}.csv", flat(ROUND, 2))
    for harmless in (f"{STEM}.png", f"{STEM}2.parquet", f"hub/model-output/a-b/{STEM}.csv"):
        write(tmp_path / harmless, "")
    assert problems(hub, own) == []
    for name in (f"{STEM}.parquet", f"hub/model-output/a-b/{STEM}.gz.parquet"):
        other = write(tmp_path / name, typed())
        assert problems(hub, own) == [
            "number of files: A model may have one file in a round: remove this one or "
            f"{other.resolve()}."
        ]
        other.unlink()


@pytest.mark.parametrize("folder", ["a-b", "", "c-d", "a-b/old", "old/a-b"])
def test_within_the_hub_a_file_is_in_its_models_folder(tmp_path, folder):
    write(flusight_like(tmp_path) / "hub-config/admin.json", {"model_output_dir": "forecasts"})
    found = problems(
        tmp_path, write(tmp_path / "forecasts" / folder / f"{STEM}.csv", flat(ROUND, 2))
    )
    assert found == ["file name: It must be in the folder a-b."] * (folder != "a-b")


def test_a_model_needs_metadata_if_the_clone_has_any(tmp_path):
    write(flusight_like(tmp_path) / "model-metadata/c-d.yml", "")
    own = write(tmp_path / f"{STEM}.csv", flat(ROUND, 2))
    assert hubs.check(tmp_path, own)["rule"].tolist() == ["metadata"]
    assert submit(tmp_path)[0].problems.empty
    write(tmp_path / "model-metadata/a-b.yaml", "")
    assert problems(tmp_path, own) == []


@pytest.mark.parametrize(
    ("model_id", "message"),
    [
        ("abcde-fg", "team_abbr 'abcde' has 5 characters.* at most 4"),
        ("a-bcdef", "model_abbr 'bcdef' has 5 characters.* at most 4"),
        ("a-b", "model_abbr 'b' has 1 characters.* at least 2"),
        ("A-bc", r"team_abbr 'A' must match \^\[a-z]"),
        ("abcd-efgh", "model_id 'abcd-efgh' has 9 characters.* at most 8"),
    ],
)
def test_a_name_that_the_metadata_forbids_fails_and_is_never_fitted(tmp_path, model_id, message):
    fields = {
        "team_abbr": {"maxLength": 4, "pattern": "^[a-z]+$"},
        "model_abbr": {"maxLength": 4, "minLength": 2, "pattern": r"^\p{L}+$"},
        "model_id": {"maxLength": 8},
    }
    hub = flusight_like(tmp_path)
    write(hub / "hub-config/model-metadata-schema.json", {"properties": fields})
    assert problems(hub, write(hub / f"{ROUND}-abcd-efg.csv", flat(ROUND, 2))) == []
    found = hubs.check(hub, write(hub / f"{ROUND}-{model_id}.csv", flat(ROUND, 2)))
    assert found["problem"].str.contains(message).tolist() == [True]
    with pytest.raises(ValueError, match=f"{message}.* Choose another `model_id=`"):
        submit(hub, model_id=model_id, model=lambda *_: pytest.fail("fitted"))


def with_another_round(folder):
    """Only the other round has a horizon, a half level, or a value that is not whole."""
    path = write_config(folder, [task(PEAK, {"cdf": output(required(9), "integer")}, ahead=False)])
    config = json.loads((path := path / "hub-config/tasks.json").read_text())
    other = [task(COUNT, QUANTILES, reference_date=optional("2025-02-01"))]
    config["rounds"].append(config["rounds"][0] | {"model_tasks": other})
    write(path, config)


CONFIGS = {
    "four tasks": lambda folder: write_config(folder, made_up.four_tasks()),
    "means": lambda folder: write_config(folder, [task(COUNT, {"mean": output(required("NA"))})]),
    "dates": lambda folder: write_config(
        folder,
        [
            task(COUNT, {"median": output(required("NA"), "integer")}),
            task(PEAK_WEEK, {"pmf": output(required(*PEAK_DATES))}, ahead=False),
        ],
    ),
    "samples": lambda folder: write_config(folder, [task(COUNT, {"sample": made_up.samples()})]),
}


def hub_types(hub):
    hubdata = pytest.importorskip("hubdata")
    config = json.loads((hub / "hub-config/tasks.json").read_text())
    return {field.name: field.type for field in hubdata.create_hub_schema(config, partitions=None)}


@pytest.mark.parametrize("suffix", ["csv", "parquet", "arrow"])
@pytest.mark.parametrize("config", CONFIGS)
def test_what_forecast_writes_passes(tmp_path, config, suffix):
    hub = CONFIGS[config](flusight_like(tmp_path))
    write(hub / "hub-config/admin.json", {"file_format": [suffix]})
    submission, _ = submit(hub)
    assert (submission.file.name, problems(hub, submission.file)) == (f"{STEM}.{suffix}", [])


@pytest.mark.parametrize("config", CONFIGS)
def test_what_forecast_writes_has_the_types_that_hubdata_gives(tmp_path, config):
    hub = CONFIGS[config](flusight_like(tmp_path))
    expected = hub_types(
        write(hub / "hub-config/admin.json", {"file_format": "parquet"}).parents[1]
    )
    assert {each.name: each.type for each in parquet.read_schema(submit(hub)[0].file)} == expected


def test_a_columns_type_holds_every_rounds_values(tmp_path):
    with_another_round(tmp_path)
    types = Hub(tmp_path).round(ROUND).types
    names = ("horizon", "target_end_date", "output_type_id", "value")
    assert [types[name] for name in names] == ["integer", "Date", "double", "double"]


@pytest.mark.parametrize("name", ["covid", "flusight", "metrocast", "respicast", "rsv"])
def test_real_hubs_have_the_types_that_hubdata_gives(name):
    folder = Path(os.environ.get("JAXFTS_DATA_DIR", ""), "hubs", name)
    if not folder.is_dir():
        pytest.skip(f"needs a copy of the hub: put one in JAXFTS_DATA_DIR, as hubs/{name}")
    expected = {column: type_name(kind) for column, kind in hub_types(folder).items()}
    assert all(each.types == expected for each in Hub(folder).rounds.values())
