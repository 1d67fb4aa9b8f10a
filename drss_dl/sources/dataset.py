"""A run's samples, as features, whatever kind of data they came from."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from PIL import Image

from drss_dl.keeping.names import names_in
from drss_dl.sources.encoder import Encoder
from drss_dl.sources.splits import Split
from drss_dl.sources.tables.columns import Columns


class RowNumbers(Sequence[str]):
    """The ids "0", "1", and so on, without a string for each of millions of rows."""

    def __init__(self, count: int) -> None:
        self._numbers = range(count)

    def __len__(self) -> int:
        return len(self._numbers)

    def __getitem__(self, row: int) -> str:  # type: ignore[override]
        return str(self._numbers[row])

    def __iter__(self) -> Iterator[str]:
        return map(str, self._numbers)


@dataclass(frozen=True, eq=False)
class Dataset:
    """Every sample, in the order of the source, held-out ones included."""

    features: Any  # (n, width), before any head: a tensor, or `StoredRows`
    labels: np.ndarray
    ids: Sequence[str]  # file names, or row numbers from 0
    split: Split
    source_bytes: np.ndarray  # what each sample takes in the user's storage
    source: dict[str, Any]  # how `export` finds and recognises the data
    copies: np.ndarray | None = None  # for each sample, the first of its copies
    tests: Sequence[dict[str, Any]] = ()  # the same for `dataset.test`, whose samples come last
    key: str = ""  # a hash of the features, if a head may be trained on them
    encoder: Encoder | None = None  # with no head yet
    weights: np.ndarray | None = None
    read_weights: np.ndarray | None = None  # before any class_weight
    keys: np.ndarray | None = None  # under which the cache holds each sample
    groups: np.ndarray | None = None
    lines: Sequence[int] | None = None
    columns: Columns | None = None
    left_out: Mapping[str, str] = field(default_factory=dict)
    hints: Sequence[str] = ()
    notes: Mapping[str, str] = field(default_factory=dict)  # further lines of the run's summary
    texts: Sequence[str] | None = None
    picture: Callable[[int], Image.Image] | None = None

    @property
    def class_names(self) -> Sequence[str]:
        return names_in(self.source.get("layout"))
