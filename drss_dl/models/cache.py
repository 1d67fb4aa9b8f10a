"""A disk cache of tensors that survives interruption, damage and parallel jobs."""

import logging
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

from filelock import FileLock
from torch import Tensor

from drss_dl._support.errors import InputError
from drss_dl._support.locks import holding
from drss_dl._support.storage import FileFormat, remove_partial_files

log = logging.getLogger(__name__)

FORMAT = FileFormat("cache entry", version=1, sparse=False)
Tensors = dict[str, Tensor]


class Cache:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"Cannot use {folder} as cache_dir: {error.strerror}.") from None

    def fetch(self, key: str, compute: Callable[[], Tensors]) -> Tensors:
        """The entry under `key`. If there is none, one process computes it while others wait."""
        path = self.folder / f"{key}.safetensors"
        with ExitStack() as stack:
            try:
                stack.enter_context(
                    holding(FileLock(self.folder / f"{key}.lock"), "computing the same entry")
                )
            except OSError as error:  # a read-only cache still serves what it holds
                if (tensors := read_entry(path, key)) is None:
                    raise InputError(
                        f"Cannot add to the cache {self.folder}: {error.strerror}. See cache_dir."
                    ) from None
                return tensors
            if (tensors := read_entry(path, key)) is None:
                remove_partial_files(self.folder, path.name)
                FORMAT.write(path, tensors := compute(), key)
            return tensors


def read_entry(path: Path, key: str) -> Tensors | None:
    if not path.exists():
        return None
    try:
        tensors, stored_key = FORMAT.read(path)
    except InputError as error:
        log.warning("Rebuilding a cache entry. %s", error)
        return None
    return tensors if stored_key == key else None
