"""A table's cells, column by column. Arrow holds them in a tenth of Python's memory."""

from array import array
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from drss_dl._support.errors import InputError

BATCH_CELLS = 2**16  # that are Python's strings at one time


def is_numeric(kind: Any) -> bool:
    return bool(pa.types.is_floating(kind) or pa.types.is_integer(kind))


def _as_text(values: Any) -> Any:
    return values.cast(pa.string()).fill_null("") if is_numeric(values.type) else values


class Cells(Sequence[str]):
    """Texts or numbers. Numbers are spelt out only where they name something, such as a class."""

    def __init__(self, values: Any) -> None:
        self.values: Any = values.values if isinstance(values, Cells) else values
        if not isinstance(self.values, pa.Array | pa.ChunkedArray):
            self.values = pa.array(list(values), pa.string())

    @property
    def is_typed(self) -> bool:
        """Whether the file itself holds them as numbers."""
        return is_numeric(self.values.type)

    @cached_property
    def arrow(self) -> Any:
        """As text."""
        return _as_text(self.values)

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, place: Any) -> Any:
        if isinstance(place, slice):
            return _as_text(self.values[place]).to_pylist()
        return _as_text(self.values.slice(range(len(self))[place], 1))[0].as_py()

    def __iter__(self) -> Iterator[str]:
        for start in range(0, len(self), BATCH_CELLS):
            yield from self[start : start + BATCH_CELLS]

    def distinct(self) -> tuple[list[str], np.ndarray]:
        """The different cells, in the order in which they come, and each cell's place in those."""
        different = pc.unique(self.values)
        return _as_text(different).to_pylist(), np.asarray(pc.index_in(self.values, different))

    def count_distinct(self) -> int:
        return int(pc.count_distinct(self.values, "all").as_py())

    def matching(self, pattern: str) -> np.ndarray:
        return np.asarray(pc.match_substring_regex(self.arrow, pattern))

    def among(self, words: Iterable[str]) -> np.ndarray:
        """Whatever the cell's case."""
        return np.asarray(pc.is_in(pc.utf8_lower(self.arrow), pa.array(words, self.arrow.type)))

    def where(self, mask: np.ndarray) -> "Cells":
        return self if mask.all() else Cells(self.values.filter(pa.array(mask)))

    def some(self, count: int = 2000) -> list[str]:
        """Evenly spaced."""
        return list(self[:: len(self) // count + 1])


class Sheet(NamedTuple):
    names: list[str]  # positions, as text, where there is no header
    has_header: bool
    columns: Sequence[Cells]
    lines: Sequence[int]  # where each row starts, from 1
    last_lines: Sequence[int]
    doubtful: Sequence[int] = ()  # the lines of comments that have the shape of a row
    delimiter: str = ""
    quotes: bool | str = True  # as in `Layout`
    words: Sequence[str] = ()  # the columns that the file itself declares to be categories
    prefers_vectors: bool = False  # as in `Layout`
    unread: Sequence[str] = ()  # the columns of bytes, such as images, or of lists
    encoding: str | None = None
    class_names: Mapping[str, Sequence[str]] = {}  # of columns that hold classes by their numbers

    def column(self, name: str, purpose: str) -> Cells:
        names = [own.casefold() for own in self.names]
        if name not in names:
            raise InputError(f"it has no column {name!r}, for {purpose}.")
        return self.columns[names.index(name)]

    def where(self, mask: np.ndarray) -> "Sheet":
        lines, last_lines = (chosen(own, mask) for own in (self.lines, self.last_lines))
        columns = [column.where(mask) for column in self.columns]
        return self._replace(columns=columns, lines=lines, last_lines=last_lines)

    def with_column(self, name: str, cells: Cells) -> "Sheet":
        return self._replace(names=[*self.names, name], columns=[*self.columns, cells])


def positions(width: int) -> list[str]:
    """The names of columns that have no header."""
    return list(map(str, range(width)))


def no_rows(names: Sequence[str] | None) -> InputError:
    return InputError("it holds no rows below its header." if names else "it holds no rows.")


def chosen(lines: Sequence[int], mask: np.ndarray) -> Sequence[int]:
    return lines if mask.all() else array("i", np.asarray(lines, np.intc)[mask].tobytes())


class SheetBuilder:
    """Takes rows of one width, and holds few of them as Python's strings."""

    def __init__(self, width: int) -> None:
        self.width, self.lines, self.last_lines = width, array("i"), array("i")
        self._waiting: list[str] = []
        self._blocks: list[Any] = []  # each with its cells column after column

    def add(self, cells: Sequence[str], line: int, last_line: int | None = None) -> None:
        self._waiting += cells
        self.lines.append(line)
        self.last_lines.append(last_line or line)
        if len(self._waiting) >= max(BATCH_CELLS, 64 * self.width):
            self._flush()

    def add_block(self, cells: Any, first_line: int) -> None:
        """An Arrow array of rows that each take one line, row after row."""
        self._flush()
        self._store(cells)
        for own in (self.lines, self.last_lines):
            own.extend(range(first_line, first_line + len(cells) // self.width))

    def sheet(self, names: Sequence[str] | None, **more: Any) -> Sheet:
        self._flush()
        if not self.lines:
            raise no_rows(names)
        sized = [(block, len(block) // self.width) for block in self._blocks]
        columns = [
            Cells(pa.chunked_array([block.slice(place * rows, rows) for block, rows in sized]))
            for place in range(self.width)
        ]
        own = positions(self.width) if names is None else list(names)
        return Sheet(own, names is not None, columns, self.lines, self.last_lines, **more)

    def _flush(self) -> None:
        if self._waiting:
            self._store(pa.array(self._waiting, pa.string()))
            self._waiting = []

    def _store(self, cells: Any) -> None:
        order = np.arange(len(cells), dtype=np.int32).reshape(-1, self.width).T.ravel()
        self._blocks.append(cells.cast(pa.string()).take(order))


def sheet_of_rows(
    names: Sequence[str], rows: Iterable[Sequence[str]], lines: Iterable[int]
) -> Sheet:
    builder = SheetBuilder(len(names))
    for cells, line in zip(rows, lines, strict=False):
        builder.add(cells, line)
    return builder.sheet(names)
