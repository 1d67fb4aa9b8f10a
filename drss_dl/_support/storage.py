"""Files that appear whole or not at all, and a versioned tensor format with no pickle."""

import errno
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

from drss_dl._support.errors import CorruptFileError, InputError
from drss_dl._support.memory import host_chunks

PathLike = str | os.PathLike[str]
OUR_FORMATS: set[str] = set()
SPARSE = (":shape", ":places", ":values")
LONG_FIELDS, MAX_HEADER = ":fields", 2**24  # safetensors refuses a header of 100 MB


def as_path(value: object) -> Path:
    return Path(str(value)).expanduser()


@contextmanager
def atomic_path(path: PathLike) -> Iterator[Path]:
    """Yield a temporary path that replaces `path` once the block has succeeded."""
    target = Path(path).expanduser()
    make_folder(target.parent)
    partial = target.with_name(f".{target.name}.{uuid.uuid4().hex}.partial")
    try:
        yield partial
        sync(partial)
        partial.replace(target)
        sync(target.parent)
    finally:
        partial.unlink(missing_ok=True)


def sync(path: Path) -> None:
    """Wait until a file's bytes, or a folder's list of names, are on the disk."""
    is_folder = path.is_dir()
    if is_folder and os.name == "nt":  # which cannot open a folder
        return
    writable = not is_folder and os.access(path, os.W_OK)  # some systems sync only then
    descriptor = os.open(path, os.O_RDWR if writable else os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if not (is_folder and error.errno in (errno.EINVAL, errno.ENOTSUP)):  # some network drives
            raise
    finally:
        os.close(descriptor)


def sync_tree(folder: Path) -> None:
    for path in [*folder.rglob("*"), folder]:
        sync(path)


def make_folder(folder: Path) -> None:
    missing = [path for path in (folder, *folder.parents) if not path.exists()]
    folder.mkdir(parents=True, exist_ok=True)
    for path in missing:
        sync(path.parent)


def files_below(folder: Path) -> list[str]:
    paths = (path for path in folder.rglob("*") if path.is_file())
    return sorted(path.relative_to(folder).as_posix() for path in paths)


def write_text(path: PathLike, text: str) -> None:
    with atomic_path(path) as partial:
        partial.write_text(text, encoding="utf-8", errors="backslashreplace", newline="")


def write_json(path: PathLike, content: Any) -> None:
    write_text(path, json.dumps(content, indent=2, allow_nan=False) + "\n")


def read_json(path: Path) -> dict[str, Any]:
    """One of our own files, which all hold an object."""
    try:
        content = json.loads(path.read_bytes())
    except (ValueError, RecursionError) as error:
        raise CorruptFileError(f"{path} is truncated or damaged ({error}).") from None
    if not isinstance(content, dict):
        raise CorruptFileError(f"{path} is damaged: it holds no JSON object.")
    return content


def require_known_version(path: Path, version: int, newest: int) -> None:
    if version > newest:
        raise InputError(
            f"{path} has format version {version}, from a newer drss-dl. "
            f"This one reads up to version {newest}: upgrade it."
        )


def format_name(path: Path) -> str:
    """What a safetensors file says that it is, or nothing if it cannot be read."""
    try:
        with safe_open(path, framework="pt", device="cpu") as file:
            return str((file.metadata() or {}).get("format", "another program's"))
    except (SafetensorError, OSError):
        return ""


def digest_file(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


class Stamp:
    """Notices a change to a file that is too large to hold, between its hashing and its use."""

    def __init__(self, path: Path) -> None:
        self.path = path.absolute()
        self._status = self._read()

    def has_changed(self) -> bool:
        return self._read() != self._status

    def require_unchanged(self) -> None:
        if self.has_changed():
            raise InputError(f"{self.path} has changed since it was first read.")

    def _read(self) -> tuple[int, int, int]:
        status = self.path.stat()
        return status.st_size, status.st_mtime_ns, status.st_ctime_ns


def digest_tensors(tensors: Mapping[str, Tensor], text: str = "") -> str:
    """SHA-256 of the names, types, shapes and bytes of some tensors, and of a text."""
    digest = hashlib.sha256(text.encode())
    for name in sorted(tensors):
        tensor = tensors[name].detach()
        digest.update(f"{name} {tensor.dtype} {tuple(tensor.shape)}".encode())
        for part in host_chunks(torch.atleast_1d(tensor)):
            # With under two values, a slice counts as contiguous and keeps its stride.
            flat = part.as_strided([part.numel()], [1])
            digest.update(flat.view(torch.uint8).numpy().data)
    return digest.hexdigest()


@dataclass(frozen=True)
class FileFormat:
    """A safetensors file whose header holds a name, a version, JSON fields and a checksum."""

    name: str
    version: int
    sparse: bool = True  # whether tensors that are mostly zeros are stored without them

    def __post_init__(self) -> None:
        OUR_FORMATS.add(f"drss-dl {self.name}")

    def write(self, path: PathLike, tensors: Mapping[str, Tensor], fields: Any) -> None:
        stored = {
            name: value.detach().cpu().contiguous().clone() for name, value in tensors.items()
        }
        stored = _sparse_forms(stored) if self.sparse else stored
        text = json.dumps(fields, sort_keys=True, separators=(",", ":"))
        if len(text) > MAX_HEADER:
            stored[LONG_FIELDS] = torch.frombuffer(bytearray(text.encode()), dtype=torch.uint8)
            text = ""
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
        return format_name(Path(path).expanduser()) == f"drss-dl {self.name}"

    def read(self, path: PathLike) -> tuple[dict[str, Tensor], Any]:
        return self.read_with_version(path)[:2]

    def read_with_version(self, path: PathLike) -> tuple[dict[str, Tensor], Any, int]:
        source = Path(path).expanduser()
        if not source.is_file():
            raise InputError(f"There is no {self.name} file at {source}.")
        try:
            with safe_open(source, framework="pt", device="cpu") as file:
                header = file.metadata() or {}
                with torch.device("cpu"):
                    tensors = {name: file.get_tensor(name).clone() for name in list(file.keys())}
        except (SafetensorError, RuntimeError, ValueError) as error:
            raise CorruptFileError(
                f"{source} is truncated, damaged or not a {self.name} file ({error})."
            ) from None
        if header.get("format") != f"drss-dl {self.name}":
            found = header.get("format", "another program's")
            # Only a known name shows that the header is whole, and the file merely the wrong one.
            foreign = found in OUR_FORMATS or not {"fields", "sha256"} & set(header)
            raise (InputError if foreign else CorruptFileError)(
                f"{source} is not a {self.name} file: its format is {found}."
            )
        version = header.get("version", "")
        if version.isdecimal():
            require_known_version(source, int(version), self.version)
        text = header.get("fields", "")
        if not version.isdecimal() or header.get("sha256") != digest_tensors(tensors, text):
            raise CorruptFileError(f"{source} is damaged: its contents do not match its checksum.")
        fields = json.loads(text or tensors.pop(LONG_FIELDS).numpy().tobytes())
        return _dense_forms(tensors), fields, int(version)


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
        tensors[name] = (
            values.new_zeros(int(shape.prod())).index_copy_(0, places, values).view(shape.tolist())
        )
    return tensors


def remove_partial_files(folder: Path, name: str) -> None:
    """What a killed run left behind."""
    for partial in folder.glob(f".{name}.*.partial"):
        partial.unlink(missing_ok=True)
