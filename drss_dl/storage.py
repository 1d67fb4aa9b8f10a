"""Files that appear whole or not at all, and a versioned tensor format with no pickle."""

import hashlib
import json
import os
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import Tensor

from drss_dl.errors import InputError

PathLike = str | os.PathLike[str]
SPARSE = (":shape", ":places", ":values")


@contextmanager
def atomic_path(path: PathLike) -> Iterator[Path]:
    """Yield a temporary path that replaces `path` once the block has succeeded."""
    target = Path(path).expanduser()
    target.parent.mkdir(parents=True, exist_ok=True)
    partial = target.with_name(f".{target.name}.{uuid.uuid4().hex}.partial")
    try:
        yield partial
        with partial.open("rb+") as file:
            os.fsync(file.fileno())
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


def write_text(path: PathLike, text: str) -> None:
    with atomic_path(path) as partial:
        partial.write_text(text, encoding="utf-8", errors="backslashreplace", newline="")


def write_json(path: PathLike, content: Any) -> None:
    write_text(path, json.dumps(content, indent=2, allow_nan=False) + "\n")


def digest_tensors(tensors: Mapping[str, Tensor], text: str = "") -> str:
    """SHA-256 of the names, types, shapes and bytes of some tensors, and of a text."""
    digest = hashlib.sha256(text.encode())
    for name in sorted(tensors):
        tensor = tensors[name].detach().cpu().contiguous()
        digest.update(f"{name} {tensor.dtype} {tuple(tensor.shape)}".encode())
        digest.update(tensor.reshape(-1).view(torch.uint8).numpy().data)
    return digest.hexdigest()


@dataclass(frozen=True)
class FileFormat:
    """A safetensors file whose header holds a name, a version, JSON fields and a checksum."""

    name: str
    version: int

    def write(self, path: PathLike, tensors: Mapping[str, Tensor], fields: Any) -> None:
        stored = {
            name: value.detach().cpu().contiguous().clone() for name, value in tensors.items()
        }
        stored = _sparse_forms(stored) if self.version > 1 else stored
        text = json.dumps(fields, sort_keys=True)
        header = {
            "format": f"drss-dl {self.name}",
            "version": str(self.version),
            "fields": text,
            "sha256": digest_tensors(stored, text),
        }
        with atomic_path(path) as partial:
            partial.write_bytes(save(stored, header))

    def recognises(self, path: PathLike) -> bool:
        """Whether the file says that it has this format."""
        try:
            with safe_open(Path(path).expanduser(), framework="pt", device="cpu") as file:
                return bool((file.metadata() or {}).get("format") == f"drss-dl {self.name}")
        except (SafetensorError, OSError):
            return False

    def read(self, path: PathLike) -> tuple[dict[str, Tensor], Any]:
        source = Path(path).expanduser()
        if not source.is_file():
            raise InputError(f"There is no {self.name} file at {source}.")
        try:
            with safe_open(source, framework="pt", device="cpu") as file:
                header = file.metadata() or {}
                with torch.device("cpu"):
                    tensors = {name: file.get_tensor(name).clone() for name in list(file.keys())}
        except SafetensorError as error:
            raise InputError(
                f"{source} is truncated, damaged or not a {self.name} file ({error})."
            ) from None
        if header.get("format") != f"drss-dl {self.name}":
            found = header.get("format", "another program's")
            raise InputError(f"{source} is not a {self.name} file: its format is {found}.")
        version = header.get("version", "")
        if version.isdecimal() and int(version) > self.version:
            raise InputError(
                f"{source} has format version {version}, from a newer drss-dl. "
                f"This one reads up to version {self.version}: upgrade it."
            )
        text = header.get("fields", "")
        if not version.isdecimal() or header.get("sha256") != digest_tensors(tensors, text):
            raise InputError(f"{source} is damaged: its contents do not match its checksum.")
        return _dense_forms(tensors), json.loads(text)


def _sparse_forms(tensors: dict[str, Tensor]) -> dict[str, Tensor]:
    """A matrix that is mostly zeros becomes its shape, and the places and values of the rest."""
    stored: dict[str, Tensor] = {}
    for name, tensor in tensors.items():
        if tensor.is_floating_point() and 4 * tensor.count_nonzero() + 256 < tensor.numel():
            places = tensor.flatten().nonzero()[:, 0]
            parts = places.new_tensor(tensor.shape), places, tensor.flatten()[places]
            stored |= {name + ending: part for ending, part in zip(SPARSE, parts, strict=True)}
        else:
            stored[name] = tensor
    return stored


def _dense_forms(tensors: dict[str, Tensor]) -> dict[str, Tensor]:
    for name in [key.removesuffix(SPARSE[0]) for key in tensors if key.endswith(SPARSE[0])]:
        shape, places, values = (tensors.pop(name + ending) for ending in SPARSE)
        tensors[name] = values.new_zeros(shape.tolist()).put_(places, values)
    return tensors


def remove_partial_files(folder: Path, name: str) -> None:
    """What a killed run left behind."""
    for partial in folder.glob(f".{name}.*.partial"):
        partial.unlink(missing_ok=True)
