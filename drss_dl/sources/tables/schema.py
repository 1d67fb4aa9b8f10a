"""A table of samples, and the user's choice of its columns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

Column = str | int  # a name, or a position from 0


@dataclass(frozen=True)
class Layout:
    label: Column | None = "label"  # None reads rows to predict on
    weight: Column | None = None
    group: Column | None = None
    id: Column | None = None
    ignore: Sequence[Column] = ()
    include: Sequence[Column] = ()  # features, although they look like ids or free text
    categorical: Sequence[Column] = ()  # words, although they look like numbers
    header: bool | None = None  # None finds out
    decimal: str | None = None  # "point" or "comma"; None finds out
    encoding: str | None = None  # None finds out
    sheet: str | None = None  # of a workbook
    array: str | None = None  # the array or list column that holds the features
    labels: str | None = None  # a file of labels, one for each row
    features: Sequence[str] | None = None  # a model's columns: exactly these, in this order
    optional: Sequence[str] = ()  # which of weight and id the file may lack
    prefers_vectors: bool = False  # a column of vectors is the features, although there are others


@dataclass(frozen=True, eq=False)
class Table:
    X: np.ndarray  # (n, d) NaN where missing. A column of words holds positions in `categories`
    feature_names: Sequence[str]  # as the file has them
    labels: np.ndarray | None
    weights: np.ndarray | None = None
    groups: np.ndarray | None = None
    ids: Sequence[str] | None = None
    lines: Sequence[int] | None = None  # where each row starts in a text file or sheet, from 1
    last_lines: Sequence[int] | None = None  # where it ends, if a row may span lines
    categories: Mapping[str, Sequence[str]] = field(default_factory=dict)
    left_out: Mapping[str, str] = field(default_factory=dict)  # columns, with the reason
    has_cells: bool = False  # whether its format can have words and gaps
