"""A run as one netCDF file: ArviZ's groups, and all that is needed to go on sampling."""

import io
import json
import logging
import os
import zlib
from collections.abc import Mapping
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, Final

import numpy as np
import xarray as xr

from jaxfts._version import __version__
from jaxfts.assembly import Model, specification
from jaxfts.assembly.building import assemble, outlines
from jaxfts.data.curves import Curves
from jaxfts.files import atomic_path
from jaxfts.model.inputs.scaling import Scaling
from jaxfts.model.parameters.parameter import Draws
from jaxfts.model.schema import Schema
from jaxfts.results import labels, migrations
from jaxfts.sampling.run import Run, Settings

# Raise this with any change that an earlier release would misread, and keep reading the old ones.
# Format 3 describes terms, families and priors in its model, and says if a preset has no seasonal
# term. A file that needs neither is written as format 2.
FORMAT_VERSION = 3
ENGINE: Final = "h5netcdf"
HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_ARVIZ = ("posterior", "sample_stats", "observed_data", "constant_data")
# Each format's other groups.
_CHAINS = {1: ("sampler_state",), **dict.fromkeys((2, 3), ("position", "workspace"))}


def arviz_groups(run: Run) -> dict[str, xr.Dataset]:
    posterior, sample_stats = labels.label(run)
    constants = run.data.to_dataset()
    observed = xr.Dataset({"counts": constants["values"]})
    return {
        "posterior": posterior,
        "sample_stats": sample_stats,
        "observed_data": observed,
        "constant_data": constants.drop_vars("values"),
    }


def save_run(run: Run, path: str | os.PathLike[str]) -> None:
    groups = arviz_groups(run) | {
        "position": labels.as_dataset(run.position, labels.schema_of(run), ("chain",)),
        "workspace": _unlabelled(run.tuning),
    }
    is_plain = specification.is_preset(run.model) and not run.scaling.drops_season
    attributes = {
        "jaxfts_format": 2 if is_plain else FORMAT_VERSION,
        "jaxfts_version": __version__,
        "model": specification.to_json(run.model),
        "settings": json.dumps(asdict(run.settings), default=np.generic.item),
        "scaling": run.scaling.to_json(),
        "sweeps": int(run.sweeps),
        "checksum": _checksum(groups),
    }
    if any(found := outlines(assemble(run.data, run.model, run.scaling))):
        attributes["outlines"] = json.dumps(found)
    tree = xr.DataTree.from_dict({"/": xr.Dataset(attrs=attributes), **groups})
    # HDF5 crashes the process if one of its own writes fails, so it writes to memory.
    tree.to_netcdf(content := io.BytesIO(), engine=ENGINE)
    tree.children = {}  # they refer to it in turn, and the cycle would keep a copy of the draws
    with atomic_path(path) as temporary:
        temporary.write_bytes(content.getvalue())


def load_run(path: str | os.PathLike[str]) -> Run:
    tree = _read(Path(path))
    _check_format(tree, path)
    try:
        return _restore(tree)
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is damaged ({error}): restore a copy, or fit again") from error


def with_model(run: Run, model: Model) -> Run:
    """A loaded run with the user's own copy of its model, whose classes a file cannot hold."""
    if not isinstance(model, Model):
        raise TypeError(f"model must be a jaxfts.Model, not {type(model).__name__}.")
    stored, given = (_flattened(json.loads(specification.to_json(x))) for x in (run.model, model))
    changed = [name for name in stored | given if stored.get(name) != given.get(name)]
    if others := [name for name in changed if not name.endswith(".source")]:
        raise ValueError(
            f"model is not the one that was fitted: its {others[0]} is {given.get(others[0])!r}, "
            f"and the file has {stored.get(others[0])!r}. Build it as it was, or leave it out."
        )
    if changed:
        logging.getLogger("jaxfts").warning(
            "The code of %s has been edited since this fit was saved. If it now computes anything "
            "else, its forecasts are wrong: fit again.",
            given[changed[0].removesuffix("source") + "class"],
        )
    return replace(run, model=model)


def _flattened(value: Any, path: str = "") -> dict[str, Any]:
    if isinstance(value, list) and value and isinstance(value[0], dict):
        value = {str(number): each for number, each in enumerate(value, 1)}
    if not isinstance(value, dict):
        return {path.strip("._"): value}
    return {
        k: x for name, each in value.items() for k, x in _flattened(each, f"{path}.{name}").items()
    }


def _read(path: Path) -> xr.DataTree:
    with path.open("rb") as file:
        start = file.read(len(HDF5_SIGNATURE))
    if not HDF5_SIGNATURE.startswith(start):
        raise ValueError(f"{path} is not a saved fit: it is no netCDF-4 file, as fit.save() writes")
    try:
        with xr.open_datatree(path, engine=ENGINE, phony_dims="sort") as tree:
            return tree.load()
    except (OSError, KeyError, RuntimeError, ValueError) as error:
        raise ValueError(
            f"{path} is truncated or damaged, as by a copy that was cut short: "
            "restore a copy, or fit again"
        ) from error


def _check_format(tree: xr.DataTree, path: str | os.PathLike[str]) -> None:
    version = tree.attrs.get("jaxfts_format")
    if not isinstance(version, int | np.integer):
        raise ValueError(f"{path} is not a saved fit: it is a netCDF file, but not from fit.save()")
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format {version}, from jaxfts {tree.attrs.get('jaxfts_version')}, and "
            f"this release reads up to format {FORMAT_VERSION}: upgrade jaxfts"
        )


def _restore(tree: xr.DataTree) -> Run:
    version = tree.attrs["jaxfts_format"]
    groups = {name: tree.children[name].to_dataset() for name in _ARVIZ + _CHAINS[version]}
    if _checksum(groups) != tree.attrs["checksum"]:
        raise ValueError("its numbers are not those that were saved")
    data = Curves.from_dataset(
        groups["constant_data"].assign(values=groups["observed_data"]["counts"])
    )
    model = specification.from_json(
        tree.attrs["model"], json.loads(tree.attrs.get("outlines", "[]"))
    )
    earlier = {"carry_over": 1} if version == 1 else {}
    scaling = Scaling.from_dict(earlier | json.loads(tree.attrs["scaling"]))
    problem = assemble(data, model, scaling)
    schema = Schema.of(problem, data)

    def arrays(group: str) -> Draws:
        return {str(name): each.values for name, each in groups[group].data_vars.items()}

    if version == 1:
        position, tuning = migrations.from_format_1(arrays("sampler_state"), problem, schema)
    else:
        position, tuning = arrays("position"), arrays("workspace")
    draws, stats = labels.unlabel(groups["posterior"], groups["sample_stats"], schema)
    settings = Settings(**json.loads(tree.attrs["settings"]))
    sweeps = int(tree.attrs["sweeps"])
    return Run(data, model, settings, scaling, draws, stats, position, tuning, sweeps)


def _unlabelled(arrays: Mapping[str, np.ndarray]) -> xr.Dataset:
    """The tuning's axes have no meaning outside the sampler, so they are named by their lengths."""

    def dims(values: np.ndarray) -> list[str]:
        return [f"axis{axis}_{size}" for axis, size in enumerate(np.shape(values))]

    return xr.Dataset({name: (dims(values), np.asarray(values)) for name, values in arrays.items()})


def _checksum(groups: Mapping[str, xr.Dataset]) -> int:
    """HDF5 checks its own structure, but not the numbers in it."""
    checksum = 0
    for group in groups.values():
        for name in sorted(group.data_vars, key=str):
            values = group[name].values.astype("<f8")
            checksum = zlib.crc32(np.where(np.isnan(values), np.nan, values).tobytes(), checksum)
    return checksum
