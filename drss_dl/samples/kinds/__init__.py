"""The kinds of input. Each has a module here, with the functions of `Kind`."""

import importlib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple, Protocol, cast

import numpy as np

from drss_dl._support.errors import unknown_name
from drss_dl.formats.tables.content import Source
from drss_dl.formats.tables.schema import Layout
from drss_dl.samples.samples import Samples

KINDS = {name: f"{__name__}.{name}" for name in ("table", "embeddings", "images", "text")}


class Piece(NamedTuple):
    """What an export takes of one file or folder."""

    samples: Samples
    stays: np.ndarray
    labels: Mapping[int, Any] = {}  # of those that were corrected


class Kind(Protocol):
    def read(self, source: Source | None, layout: Layout) -> Samples:
        """Training data, a later batch or inputs to predict on, as the layout says."""

    def identify(self, samples: Samples) -> tuple[np.ndarray, np.ndarray]:
        """A hash of each sample's content, and the first of its copies."""

    def copy(self, pieces: Sequence[Piece], target: Path) -> bool:
        """Write them as one set, if their formats allow that. One with no new labels must do."""


def kind_named(name: str) -> Kind:
    """Each is imported only when it is needed, since its libraries are slow to load."""
    if name not in KINDS:
        raise unknown_name("dataset.kind", name, KINDS)
    return cast(Kind, importlib.import_module(KINDS[name]))


def identified(samples: Samples) -> Samples:
    keys, copies = kind_named(samples.part.kind).identify(samples)
    return replace(samples, keys=keys, copies=copies)
