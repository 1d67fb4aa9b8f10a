"""The settings of `train` as plain values, from the same files that the commands compose."""

from collections.abc import Mapping
from dataclasses import asdict
from importlib.resources import files
from typing import Any

import yaml

from drss_dl._support.errors import InputError, unknown_name
from drss_dl.svm.kernels import Kernel

Values = dict[str, Any]
CONFIGS = files("drss_dl.conf")


def composed(kind: str, given: Mapping[str, Any]) -> Values:
    """`kind` is an option of dataset=. So is a word for the shift or the backbone, of theirs."""
    given, values = dict(given), _load("train")
    chosen = {group: name for own in values.pop("defaults")[1:] for group, name in own.items()}
    chosen |= {"dataset": kind, "screen": given.pop("screen", chosen["screen"])}
    for group in ("dataset", "screen"):
        for own in _option(group, chosen[group]).get("defaults", ()):
            chosen |= {key.rpartition("/")[2]: name for key, name in own.items()}
    if isinstance(shift := given.get("shift"), Mapping) and "name" in shift:
        chosen["shift"] = shift["name"]
    chosen |= {
        group: given.pop(group)
        for group in ("shift", "backbone")
        if isinstance(given.get(group), str)
    }
    for group, name in chosen.items():
        values = merged(values, _option(group, name))
    if isinstance(kernel := given.get("kernel"), str | Kernel):
        given["kernel"] = asdict(Kernel(kernel) if isinstance(kernel, str) else kernel)
    for key in ("defaults", "hydra", "output_dir"):
        values.pop(key, None)
    return merged(values, given, "")


def merged(
    values: Mapping[str, Any], given: Mapping[str, Any], prefix: str | None = None
) -> Values:
    """With a `prefix`, a key that is not there yet is an error."""
    found = dict(values)
    for key, value in given.items():
        if prefix is not None and key not in values:
            raise unknown_name("setting", prefix + key, (prefix + own for own in values))
        if isinstance(values.get(key), dict) and isinstance(value, Mapping):
            value = merged(values[key], value, None if prefix is None else f"{prefix}{key}.")
        elif isinstance(values.get(key), dict) and key != "shift":
            raise InputError(
                f"{key} must be a dict with some of {', '.join(values[key])}, not {value!r}."
            )
        found[key] = value
    return found


def _option(group: str, name: str) -> Values:
    known = sorted(own.name.removesuffix(".yaml") for own in (CONFIGS / group).iterdir())
    if name not in known:
        raise unknown_name("kind" if group == "dataset" else group, name, known)
    values = _load(f"{group}/{name}")
    return values if values.pop("is_global") else {group: values}


def _load(name: str) -> Values:
    text = (CONFIGS / f"{name}.yaml").read_text("utf-8")
    return dict(yaml.safe_load(text)) | (
        {"is_global": "@package _global_" in text} if "/" in name else {}
    )
