"""What was read from one file, folder or DataFrame, whatever kind of input it holds."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from drss_dl.formats.tables.schema import Dialect, Layout


class Part(NamedTuple):
    """Where some of a roster's samples came from, and how to read and recognise them again."""

    count: int  # type: ignore[assignment]
    kind: str = ""  # empty for embeddings that were handed over in Python
    path: str = ""  # empty for data that was in memory
    layout: dict[str, Any] | None = None
    sha256: str = ""
    digest: str = ""  # of a batch's labelled embeddings, in any order
    shards: Sequence[str] = ()  # their names. Such a part is its own archive
    is_test: bool = False  # whether it is a test set of the user's own
    drawn: dict[str, Any] | None = None  # how it was split, if its rows stand in that order

    @property
    def name(self) -> str:
        return self.path or (self.layout or {}).get("builtin") or "the data in memory"

    def packed(self) -> dict[str, Any]:
        """Without the many settings of its layout that were never set."""
        unset = {name for name, value in vars(Layout()).items() if value is None}
        layout = {k: v for k, v in (self.layout or {}).items() if v is not None or k not in unset}
        return self._asdict() | {"layout": self.layout and layout}


@dataclass(frozen=True, eq=False)
class Samples:
    part: Part
    labels: np.ndarray | None
    inputs: Any = None  # a `Table` of numbers, `StoredRows`, texts or `Images`
    embeddings: Any = None  # once a model has made them
    stored: Any = None  # the format's own object, of which an export copies a part
    ids: Sequence[str] | None = None
    weights: np.ndarray | None = None
    groups: np.ndarray | None = None
    splits: np.ndarray | None = None  # each one's place in `Split`, if that is given
    lines: Sequence[int] | None = None
    sizes: np.ndarray | None = None  # what each takes in the user's storage
    keys: np.ndarray | None = None  # a hash of each one's content
    copies: np.ndarray | None = None  # for each, the first of its copies
    dialect: Dialect | None = None
    notes: Mapping[str, str] = field(default_factory=dict)  # lines for a run's summary

    def __len__(self) -> int:
        return self.part.count

    @property
    def layout(self) -> Layout:
        """With the columns as they were found."""
        return Layout.unpack(self.part.layout or {})

    @property
    def class_names(self) -> Sequence[str]:
        """In the order of the numbers by which the file gave them."""
        return self.dialect.class_names if self.dialect else ()


class RowNumbers(Sequence[str]):
    """Some rows' numbers as ids, without a string for each of millions of rows."""

    def __init__(self, rows: np.ndarray) -> None:
        self._rows = rows

    def __len__(self) -> int:
        return len(self._rows)

    def __getitem__(self, place: int) -> str:  # type: ignore[override]
        return str(self._rows[place])

    def __iter__(self) -> Iterator[str]:
        return map(str, self._rows.tolist())
