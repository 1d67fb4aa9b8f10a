"""What the commands ask of a kind of input. Each kind's `source` module provides it."""

import importlib
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, Protocol, cast

import numpy as np
from omegaconf import DictConfig

from drss_dl._support.errors import InputError, unknown_name
from drss_dl.keeping.kept_set import KeptSet
from drss_dl.keeping.model import Model
from drss_dl.keeping.names import known_targets
from drss_dl.sources.dataset import Dataset
from drss_dl.sources.splits import Split, split_by_class

FOLDERS = {"table": "tables", "embeddings": "embeddings", "images": "images", "text": "text"}

Record = dict[str, Any]  # how `export` finds and recognises a run's data


class Reading(NamedTuple):
    """What is known once the files have been read, and before anything slow."""

    labels: np.ndarray
    split: Split
    groups: np.ndarray | None = None
    notes: tuple[str, ...] = ()
    class_names: Sequence[str] = ()  # in the order of the numbers by which the file gave them


class NewData(NamedTuple):
    ids: list[str] | None
    X: Any  # a tensor or, from an archive, stored rows
    labels: np.ndarray | None
    weights: np.ndarray | None = None
    groups: np.ndarray | None = None
    record: Record | None = None
    sizes: np.ndarray | None = None
    lines: Sequence[int] | None = None
    keys: np.ndarray | None = None
    splits: np.ndarray | None = None


Admit = Callable[[NewData], object]  # sees labelled samples before they are embedded, and may raise


def of_known_classes(model: Model) -> Admit:
    return lambda found: known_targets(found.labels, model.classes)


class Piece(NamedTuple):
    """A file or a folder that a run has read, and what an export takes of it."""

    record: Record
    moved: Path | None
    choose: Callable[[Any], np.ndarray]  # from all its labels to which of its rows stay
    labels: Mapping[int, Any] = {}  # of the rows that were corrected


class Source(Protocol):
    def load(self, cfg: DictConfig, on_read: Callable[[Reading], None]) -> Dataset:
        """Read and encode the training data."""

    def load_new(self, model: Model, path: Path, cfg: DictConfig, admit: Admit | None) -> NewData:
        """Embed further samples as the training ones were. With `admit` they have labels."""

    def load_archive(
        self, record: Record, moved: Path | None, model: Model, cfg: DictConfig
    ) -> NewData:
        """Read what a run has read before, held-out samples included, and embed it."""

    def export(self, piece: Piece, target: Path) -> np.ndarray:
        """Copy the data without some of its samples. Returns which samples stayed."""

    def export_joined(self, pieces: Sequence[Piece], target: Path) -> bool:
        """Copy them as one set, with their corrected labels, if their formats allow that."""


def source_named(kind: str) -> Source:
    """Each is imported only when it is needed, since its libraries are slow to load."""
    if kind not in FOLDERS:
        raise unknown_name("dataset.kind", kind, FOLDERS)
    return cast(Source, importlib.import_module(f"drss_dl.sources.{FOLDERS[kind]}.source"))


def source_of_record(record: Record) -> Source:
    return source_named(record.get("kind", "images" if "images" in record else "table"))


def certified_split(record: Record, labels: Any, own: np.ndarray | None = None) -> Split:
    """`own` is the split that a column gives."""
    if "places" in record:
        split = Split.unpacked(record["places"], len(labels))
    elif own is None:
        split = split_by_class(labels, record["split"], record["seed"])
    else:
        split = Split.of(own)
    if split.digest != record["rows"]:
        raise InputError("The data no longer splits as it did when it was certified. Train again.")
    return split


def staying_rows(record: Record, labels: Any, kept: KeptSet) -> np.ndarray:
    stays = np.ones(len(labels), dtype=bool)
    stays[np.delete(certified_split(record, labels).train, kept.indices)] = False
    return stays


def require_unchanged(record: Record, place: object, digest: Callable[[], str]) -> None:
    try:
        same = digest() == record["sha256"]
    except FileNotFoundError as error:
        raise InputError(
            f"{error.filename} is gone. If the data has moved, set source=..."
        ) from None
    if not same:
        raise InputError(f"{place} has changed since it was certified, so nothing was written.")
