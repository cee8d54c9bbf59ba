"""The model's metadata: the rules on its name, and a file with the rest left for its team."""

import json
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

from jaxfts._version import __version__
from jaxfts.hubs.config.hub import Hub
from jaxfts.hubs.config.tasks import read_json

MODEL_ID = re.compile(r"[A-Za-z0-9_]+-[A-Za-z0-9_]+")
_TEXT = {"type": "string"}
# For a hub with no schema of its own.
_USUAL: dict[str, Any] = {
    **dict.fromkeys(("team_name", "team_abbr", "model_name", "model_abbr", "model_version"), _TEXT),
    "model_contributors": {
        "type": "array",
        "items": {"properties": dict.fromkeys(("name", "affiliation", "email"), _TEXT)},
    },
    **dict.fromkeys(("license", "data_inputs", "methods", "methods_long"), _TEXT),
    **dict.fromkeys(("ensemble_of_models", "ensemble_of_hub_models"), _TEXT),
}


def name_faults(hub: Hub, model_id: str) -> Iterator[str]:
    """Why the hub's schema would refuse the metadata of a model with this TEAM-MODEL."""
    properties = _schema(hub).get("properties", {})
    for key, text in _names(model_id).items():
        rules, subject = properties.get(key, {}), f"The {key} {text!r}"
        length = f"{subject} has {len(text)} characters, and the hub's metadata"
        if len(text) > rules.get("maxLength", len(text)):
            yield f"{length} allows at most {rules['maxLength']}."
        if len(text) < rules.get("minLength", 0):
            yield f"{length} needs at least {rules['minLength']}."
        with suppress(re.error):  # A schema's patterns are JavaScript's, which has more forms.
            if not re.search(rules.get("pattern", ""), text):
                yield f"{subject} must match {rules['pattern']}, as the hub's metadata asks."


def metadata(hub: Hub, model_id: str, methods: str, counts: list[str]) -> str:
    """YAML with the keys that the hub requires, and those of its others that can be filled in."""
    known = {
        **_names(model_id),
        "model_version": __version__,
        "data_inputs": f"The hub's target data: {', '.join(counts)}.",
        "methods": methods,
        "ensemble_of_models": False,
        "ensemble_of_hub_models": False,
    }
    lines = ["# Fill in each empty value, and put this file in the hub's model-metadata folder."]
    return "\n".join([*lines, *_entries(_schema(hub), known), ""])


def _schema(hub: Hub) -> dict[str, Any]:
    path = hub.folder / "hub-config" / "model-metadata-schema.json"
    return read_json(path) if path.is_file() else {"properties": _USUAL, "required": _USUAL}


def _names(model_id: str) -> dict[str, str]:
    team, model = model_id.split("-")
    return {"team_abbr": team, "model_abbr": model, "model_id": model_id}


def _entries(schema: Mapping[str, Any], known: Mapping[str, Any]) -> Iterator[str]:
    """A JSON scalar is a YAML scalar."""
    properties = schema.get("properties", {})
    for name, rules in properties.items():
        key = name if re.fullmatch(r"\w+", name) else json.dumps(name)
        if name in known:
            yield f"{key}: {json.dumps(known[name])}"
        elif name not in schema.get("required", properties):
            continue
        elif inner := list(_entries(rules.get("items", rules), known)):
            yield f"{key}:"
            for index, line in enumerate(inner):
                is_list = "items" in rules
                yield ("  - " if is_list and not index else "    " if is_list else "  ") + line
        else:
            hint = f"  # one of {json.dumps(rules['enum'])}" if "enum" in rules else ""
            yield f"{key}:{hint}"
