"""One encoder's features on disk, each under a hash of the sample that it came from."""

import hashlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from pathlib import Path

import numpy as np
import torch
from filelock import FileLock
from safetensors import SafetensorError, safe_open

from drss_dl._support.errors import InputError
from drss_dl._support.locks import holding
from drss_dl._support.storage import remove_partial_files
from drss_dl.models.cache import FORMAT, Cache, Tensors, read_entry

KEY_BYTES = 16
Chooser = Callable[[list[bytes]], Iterable[bool]]  # from keys to a flag for each


def text_keys(texts: Sequence[str]) -> list[bytes]:
    encoded = (text.encode(errors="surrogatepass") for text in texts)
    return [hashlib.sha256(text).digest()[:KEY_BYTES] for text in encoded]


def key_table(keys: Sequence[bytes]) -> np.ndarray:
    return np.frombuffer(b"".join(keys), np.uint8).reshape(-1, KEY_BYTES).copy()


class SampleCache:
    """Each file holds some samples' keys, and tensors with one row for each."""

    def __init__(self, folder: Path) -> None:
        self.folder, self._refusal = Cache(folder).folder, ""

    @classmethod
    def of(cls, cache: Cache, encoder: str) -> "SampleCache":
        return cls(cache.folder / hashlib.sha256(encoder.encode()).hexdigest()[:32])

    @contextmanager
    def locked(self) -> Iterator[None]:
        """For a change, which must be brief. Files appear whole, so reading needs no lock."""
        with self._holding("lock", "changing the cache"):
            if not self._refusal:
                remove_partial_files(self.folder, "*")
            yield

    def claimed(self, keys: Sequence[bytes]) -> AbstractContextManager[None]:
        """So that of parallel jobs on the same samples one computes, and the others find them."""
        name = hashlib.sha256(b"".join(sorted(keys))).hexdigest()[:3]  # too short to tell samples
        return self._holding(f"{name}.lock", "encoding the same samples")

    @contextmanager
    def _holding(self, name: str, other: str) -> Iterator[None]:
        with ExitStack() as stack:
            try:
                stack.enter_context(holding(FileLock(self.folder / name), other))
            except OSError as error:  # a read-only cache still serves what it holds
                self._refusal = str(error.strerror)
            yield

    def entries(self, is_wanted: Chooser) -> Iterator[tuple[Path, list[bytes], Tensors]]:
        """The files that hold any of these samples."""
        for path in sorted(self.folder.glob("*.safetensors")):
            with suppress(SafetensorError, OSError), safe_open(path, "pt", device="cpu") as file:
                if not any(is_wanted(list(map(bytes, file.get_tensor("keys").numpy())))):
                    continue
            if (tensors := read_entry(path, path.stem)) is not None:
                yield path, list(map(bytes, tensors.pop("keys").numpy())), tensors
            else:
                with suppress(OSError):  # the cache may be read-only
                    path.unlink()

    def require_writable(self) -> None:
        if self._refusal:
            raise InputError(f"Cannot change the cache {self.folder}: {self._refusal}.")

    def add(self, keys: Sequence[bytes], tensors: Tensors) -> None:
        name = hashlib.sha256(b"".join(keys)).hexdigest()
        stored = tensors | {"keys": torch.from_numpy(key_table(keys))}
        FORMAT.write(self.folder / f"{name}.safetensors", stored, name)

    def forget(self, is_gone: Chooser) -> None:
        with self.locked():
            for path, keys, tensors in self.entries(is_gone):
                self.require_writable()
                if rest := [row for row, gone in enumerate(is_gone(keys)) if not gone]:
                    self.add([keys[row] for row in rest], {n: t[rest] for n, t in tensors.items()})
                path.unlink(missing_ok=True)


def forget_everywhere(features: Path, is_gone: Chooser) -> None:
    """Under every encoder."""
    for folder in (path for path in features.glob("*") if path.is_dir()):
        SampleCache(folder).forget(is_gone)
