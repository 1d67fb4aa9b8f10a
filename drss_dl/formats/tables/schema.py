"""A table of samples, and the user's choice of its columns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from drss_dl._support.names import pack_names, unpack_names
from drss_dl.formats.tables.content import Content

Column = str | int  # a name, or a position from 0
BY_NAME = "(by name)"  # in place of a column: the one that has a usual name for its part


class Dialect(NamedTuple):
    """How a table of cells turned out to be written. A model stores that of its training table."""

    columns: Sequence[str]  # all their names, or positions as text
    header: bool
    delimiter: str = ""
    encoding: str | None = None
    decimal: str = "."
    parts: Mapping[str, Any] = {}  # the columns of the label, the id and so on
    items: bool = False  # whether its samples are texts or images
    classes: Sequence[str] = ()  # the model's, by which a column of labels is recognised
    quotes: bool | str = True
    class_names: Sequence[str] = ()  # in the order of the numbers by which the file gave them

    def pack(self) -> dict[str, Any]:
        return self._asdict() | {"columns": pack_names(self.columns)}

    @classmethod
    def unpack(cls, stored: dict[str, Any]) -> "Dialect":
        return cls(**stored)._replace(columns=unpack_names(stored["columns"]))


@dataclass(frozen=True)
class Layout:
    label: Column | None = BY_NAME  # None reads rows to predict on
    weight: Column | None = None
    group: Any = None  # a column, or a list of them for each combination of their values
    id: Column | None = None
    ignore: Sequence[Column] = ()
    include: Sequence[Column] = ()  # features, although they look like ids or free text
    categorical: Sequence[Column] = ()  # words, although they look like numbers
    header: bool | None = None  # None finds out
    decimal: str | None = None  # "point" or "comma"; None finds out
    encoding: str | None = None  # None takes a byte-order mark's, or UTF-8
    code_page: str | None = None  # the run's encoding, for a file that is in neither of those
    sheet: str | None = None  # of a workbook
    array: str | None = None  # the array or list column that holds the features
    labels: str | None = None  # a file of labels, one for each row
    features: Sequence[str] | None = None  # a model's columns: exactly these, in this order
    optional: Sequence[str] = ()  # the settings from training whose columns a later file may lack
    prefers_vectors: bool = False  # a column of vectors is the features, although there are others
    split: Column | None = None  # with words such as train and test
    quotes: bool | str | None = None  # whether they enclose cells, "single" or "backslash"
    raw_labels: bool = False  # labels and groups are taken as stored, and not tidied or named
    numeric: bool = False  # the labels are a regression's targets, and no classes
    allow_tags: bool = False  # a label such as card;refund is a class, beside card and refund
    found: Sequence[str] = ()  # the parts whose columns were found by their names
    na_classes: Sequence[str] | None = None  # the labels such as NA that are classes, and no gaps
    known_classes: Sequence[str] = ()  # those of a model, or that the file declares
    trained: Dialect | None = None  # for a later file: how the training table was read
    later: bool = False  # whether it is read for a model that exists
    item: Any = None  # the column of the texts or images, or a list of them; None finds it
    root: str | None = None  # where the paths of a table's images start
    beside: str | None = None  # and where they did start, in case only the table has moved
    in_folders: bool = False  # whether the images must be in class folders
    classes: Sequence[Any] | None = None  # the class folders to read
    builtin: str | None = None  # the name of a built-in set of images
    download_to: str | None = None
    check_shards: bool = True

    @property
    def is_labelled(self) -> bool:
        return self.label is not None or self.labels is not None

    def ids_below(self, folder: str, paths: Sequence[str]) -> Sequence[str]:
        """A batch's ids start with its folder's name, so that they differ from others."""
        return [f"{folder}/{path}" for path in paths] if self.later and self.is_labelled else paths

    def pack(self) -> dict[str, Any]:
        features = self.features and pack_names(self.features)
        return vars(self) | {"trained": self.trained and self.trained.pack(), "features": features}

    @classmethod
    def unpack(cls, stored: Mapping[str, Any]) -> "Layout":
        trained, features = stored.get("trained"), stored.get("features")
        own = {
            "trained": trained and Dialect.unpack(trained),
            "features": features and unpack_names(features),
        }
        return cls(**{**stored, **own})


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
    dialect: Dialect | None = None
    items: Sequence[Any] = ()  # in place of features: texts, or the paths or bytes of images
    contents: Sequence[Content] = ()  # the very bytes that were read: its own, and its labels'
    layout: Layout | None = None  # with which it was read
    sheet: Any = None  # its cells, if it has any
    splits: np.ndarray | None = None  # each row's place in `Split`, if a column gives it
    rows: np.ndarray | None = None  # their numbers in the file, if some have been left out

    def of_all(self, stays: np.ndarray) -> np.ndarray:
        """For all rows of the file. Those without a label were never screened, and so stay."""
        if self.rows is None:
            return stays
        every = np.ones(len(self.sheet.lines), dtype=bool)
        every[self.rows] = stays
        return every

    @property
    def names(self) -> Sequence[str] | None:
        """The ids, or the rows' numbers where those are not simply their positions."""
        return self.ids or (None if self.rows is None else list(map(str, self.rows)))

    @property
    def sha256(self) -> str:
        return " ".join(content.sha256 for content in self.contents)
