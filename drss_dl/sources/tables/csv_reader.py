"""Finding the delimiter, the header and the rows in delimited text."""

import csv
import logging
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import NamedTuple

from drss_dl._support.errors import InputError, raise_all
from drss_dl.sources.tables.cells import MISSING, is_number
from drss_dl.sources.tables.decoding import line_error

log = logging.getLogger(__name__)

DELIMITERS = "\t;|,"  # the comma is last, since it may also be a decimal mark
SAMPLE = 200
LONGEST_CELL = 2**24
COMMENT = re.compile(r"\s*#(?!N/A|DIV/0!|VALUE!|REF!|NAME\?|NUM!|NULL!)")  # not a sheet's error


class Record(NamedTuple):
    line: int
    cells: list[str]
    commented: bool
    last_line: int


class Sheet(NamedTuple):
    names: list[str]  # positions, as text, where there is no header
    has_header: bool
    rows: list[Record]
    doubtful: list[Record]  # comments that have the shape of a row
    delimiter: str
    words: Sequence[str] = ()  # the columns that the file itself declares to be categories
    prefers_vectors: bool = False  # as in `Layout`
    unread: Sequence[str] = ()  # the columns of bytes, such as images
    encoding: str | None = None

    @property
    def columns(self) -> list[tuple[str, ...]]:
        return list(zip(*(row.cells for row in self.rows), strict=True))

    def column(self, name: str, purpose: str) -> Sequence[str]:
        names = [own.casefold() for own in self.names]
        if name not in names:
            raise InputError(f"it has no column {name!r}, for {purpose}.")
        return self.columns[names.index(name)]


def read_sheet(
    text: list[str],
    key: str | None,
    header: bool | None,
    comments: bool = True,
    delimiter: str = "",
    spaces: bool = True,
) -> Sheet:
    """`key` is a name that the header is expected to hold, and `delimiter` is tried first."""
    if delimiter:
        width = _usual_width(list(islice(records_of(text, delimiter, False, comments), SAMPLE)))
        if width > 1 or delimiter == "\x01" or not spaces:
            records = list(records_of(text, delimiter, True, comments))
            return arrange(records, width, key, header, delimiter)
    samples = {
        mark: list(islice(records_of(text, mark, False, comments), SAMPLE)) for mark in DELIMITERS
    }
    widths = {mark: _usual_width(records) for mark, records in samples.items()}
    keyed = [mark for mark in DELIMITERS if key and _named_header(samples[mark], key)]
    candidates = keyed or [mark for mark in DELIMITERS if widths[mark] > 1]
    if not candidates:  # spaces, or a single column
        spaced = _usual_width(list(islice(records_of(text, " ", False), SAMPLE)))
        candidates, widths[" "] = [" " if spaced > 1 and spaces else ","], spaced
    delimiter = max(candidates, key=lambda mark: widths[mark] > 1)
    return arrange(
        list(records_of(text, delimiter, True, comments)), widths[delimiter], key, header, delimiter
    )


def single_column(text: list[str], header: bool) -> Sheet:
    """Under a header, cells may be quoted. Without one, each line is a cell as it stands."""
    if not header:
        records = [Record(n, [s.strip()], False, n) for n, s in enumerate(text, 1) if s.strip()]
    else:
        records = list(records_of(text, "\x01", True, comments=False))  # which no text holds
    if not records[header:]:
        raise InputError("it holds no rows.")
    return Sheet(records[0].cells if header else ["0"], header, records[header:], [], "")


def arrange(
    records: list[Record], width: int, key: str | None, header: bool | None, delimiter: str
) -> Sheet:
    """Tell the title, the header and the rows apart."""
    named = _named_header(records[:SAMPLE], key, width) if key and header is not False else None
    first = named or next((r for r in records if len(r.cells) == width and not r.commented), None)
    if first is None:
        raise InputError("it holds no rows.")
    first = first._replace(cells=_names(first), commented=False) if named else first
    _check_title([record for record in records[:SAMPLE] if record.line < first.line], first)
    has_header = bool(named) or (_is_header(first, records) if header is None else header)
    body = [record for record in records if record.line >= first.line + has_header]
    rows = [record for record in body if not record.commented]
    if not rows:
        raise InputError("it holds no rows below its header.")
    raise_all(
        [
            f"line {row.line}: it has {len(row.cells)} cells between {delimiter!r}, "
            f"but line {first.line} has {len(first.cells)}."
            for row in rows
            if len(row.cells) != len(first.cells)
        ]
    )
    doubtful = [r for r in body if r.commented and len(r.cells) == len(first.cells)]
    names = _names(first) if has_header else [str(i) for i in range(len(first.cells))]
    return Sheet(names, has_header, rows, doubtful, delimiter)


def records_of(
    text: list[str], delimiter: str, strict: bool, comments: bool = True
) -> Iterator[Record]:
    """Every record that is not blank. A quoted cell may span lines."""
    position = 0
    csv.field_size_limit(max(csv.field_size_limit(), LONGEST_CELL))
    while position < len(text):
        line, commented = text[position], comments and COMMENT.match(text[position]) is not None
        if commented or '"' not in line:
            cells, used = line.split(delimiter.strip(" ") or None), 1
        else:
            rest = (
                text[i].strip(" " * (delimiter == " ")) + "\n" for i in range(position, len(text))
            )
            reader = csv.reader(rest, delimiter=delimiter, skipinitialspace=True, strict=strict)
            try:
                cells, used = next(reader), reader.line_num
            except csv.Error as error:
                if strict and delimiter in line:
                    raise line_error(
                        position + 1, f"its quotes do not pair up ({error})."
                    ) from None
                cells, used = [line], 1
        cells = [cell.strip() for cell in cells]
        if any(cells):
            yield Record(position + 1, cells, commented, position + used)
        position += used


def _usual_width(records: list[Record]) -> int:
    widths = Counter(len(record.cells) for record in reversed(records) if not record.commented)
    return widths.most_common(1)[0][0] if widths else 0


def _names(record: Record) -> list[str]:
    """NumPy writes its header as a comment."""
    first, *rest = record.cells
    if record.commented and first == "#":  # set off by a space, like the columns
        return rest
    return [first.lstrip("# "), *rest] if record.commented else record.cells


def _named_header(records: list[Record], key: str, width: int = 0) -> Record | None:
    found = [
        record
        for record in records
        if len(record.cells) > 1 and key.casefold() in map(str.casefold, _names(record))
    ]
    return min(found, key=lambda r: (len(_names(r)) != width, r.commented), default=None)


def _is_header(first: Record, records: list[Record]) -> bool:
    count = len(first.cells)
    if first.cells in ([str(i + start) for i in range(count)] for start in (0, 1)):
        raise line_error(
            first.line, "it may be a header or a row. Set dataset.header=true or false."
        )
    below = next((r for r in records if r.line > first.line and not r.commented), first)
    pairs = zip(first.cells, below.cells, strict=False)
    numeric = [
        is_number(cell) for cell, under in pairs if is_number(under) and cell.lower() not in MISSING
    ]
    if not numeric and count > 1:  # only words: a header's do not come again below it
        later = [record.cells for record in records[:SAMPLE] if record.line > first.line]
        return not any(
            a == b != "" for row in later for a, b in zip(first.cells, row, strict=False)
        )
    if any(numeric) and not all(numeric):
        raise line_error(
            first.line,
            "it has both words and numbers above numbers. Set dataset.header=true or false.",
        )
    return not any(numeric)


def _check_title(above: list[Record], first: Record) -> None:
    for line, cells, commented, _ in above:
        if not commented and 2 * sum(map(is_number, cells)) >= max(2, len(first.cells)):
            raise line_error(
                line, f"it looks like a row, but the table starts at line {first.line}."
            )
    if title := [record.line for record in above if not record.commented]:
        log.info("Left out %d lines above the table, from line %d.", len(title), title[0])
