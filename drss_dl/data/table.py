"""A table of samples, and the user's choice of its columns."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

Column = str | int  # a name, or a position from 0


@dataclass(frozen=True)
class Layout:
    label: Column | None = "label"  # None reads rows to predict on
    weight: Column | None = None
    group: Column | None = None
    id: Column | None = None
    ignore: Sequence[Column] = ()
    header: bool | None = None  # None finds out
    decimal: str | None = None  # "point" or "comma"; None finds out
    features: Sequence[str] | None = None  # exactly these columns, in this order


@dataclass(frozen=True, eq=False)
class Table:
    X: np.ndarray  # (n, d)
    feature_names: Sequence[str]  # as the file has them
    labels: np.ndarray | None
    weights: np.ndarray | None = None
    groups: np.ndarray | None = None
    ids: Sequence[str] | None = None
    lines: Sequence[int] | None = None  # where each row starts in a text file, from 1
