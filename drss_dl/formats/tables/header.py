"""Which of a table's first rows is its header, and what is only a title."""

import logging
import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from drss_dl._support.errors import InputError
from drss_dl.formats.tables.cells import MISSING, is_number
from drss_dl.formats.tables.decoding import line_error
from drss_dl.formats.tables.schema import BY_NAME
from drss_dl.formats.tables.usual_names import rank

log = logging.getLogger(__name__)

SAMPLE = 200  # the rows from which a table's form is told
TITLE_LINES = 20


class Record(NamedTuple):
    line: int
    cells: list[str]
    commented: bool
    last_line: int


def find_header(
    head: list[Record], width: int, key: str | None, header: bool | None
) -> tuple[Record, list[str] | None]:
    """The first record below any title, and its names if it is a header."""
    named = named_header(head, key, width) if key and header is not False else None
    first = named or next((r for r in head if len(r.cells) == width and not r.commented), None)
    if first is None:
        raise InputError("it holds no rows.")
    first = first._replace(cells=_names(first), commented=False) if named else first
    _check_title([record for record in head if record.line < first.line], first)
    if not (named or (_is_header(first, head) if header is None else header)):
        return first, None
    body = [record.cells for record in head if record.line > first.line]
    has_row_names = len(body) > 1 and {len(row) for row in body} == {len(first.cells) + 1}
    is_from_r = has_row_names and len({row[0] for row in body}) == len(body) and body[0][-1]
    return first, [""] * bool(is_from_r) + first.cells


def below_padded_title(head: list[Record], key: str | None) -> list[Record]:
    """A workbook pads a title like the rest, so its table starts at a row that is mostly filled."""
    filled = [sum(map(bool, record.cells)) for record in head]
    start = next((place for place, count in enumerate(filled) if 2 * count > max(filled)), 0)
    above = {cell.casefold() for record in head[:start] for cell in record.cells}
    word = "label" if key == BY_NAME else key
    return head if word and word.casefold() in above else head[start:]


def known_name(lines: Sequence[str], keys: Sequence[str], quote: str) -> tuple[str | None, int]:
    """The first of the keys that a header has, whatever its delimiter, and that header's width."""
    rows = [
        [name.strip(f" {quote}").casefold() for name in re.split("[,;\t|]", line[: 2**16])]
        for line in lines[:SAMPLE]
        if line.strip()
    ]
    for number, names in enumerate(rows[:TITLE_LINES]):
        found = list(dict.fromkeys(key.casefold() for key in keys if key.casefold() in names))
        if len(found) == 1:  # which could be a mere label
            others = (row for row in rows if row != names and row[1:])
            if sum(found[0] in (row[0], row[-1]) for row in others) > len(rows) / 50:
                break
        if found and (not number or found[1:] or (names[1:] and found[0] in ("text", "label"))):
            return found[0], len(names)
    return None, 0


def names_a_feature(head: list[Record], features: Sequence[str]) -> tuple[bool, str | None]:
    """Whether one of these is the header of a model's columns, and a word by which to find it."""
    words = [name for name in features if not is_number(name)]
    for record in head:
        names = {cell.lstrip("# ").casefold() for cell in record.cells}
        key = next((name for name in words if name.casefold() in names), None)
        if (key and len(names) > 1) or names >= {name.casefold() for name in features}:
            return True, key
    return False, None


def name_on_top(head: list[Record], known: set[str], enough: int) -> str | None:
    """One of the known names, if the first record of its width has enough of them."""
    for place, record in enumerate(head):
        names = [cell for cell in record.cells if cell.casefold() in known]
        on_top = all(len(above.cells) != len(record.cells) for above in head[:place])
        if on_top and len(record.cells) > 1 and len(names) >= enough:
            return names[0]
    return None


def usual_width(records: list[Record]) -> int:
    widths = Counter(len(record.cells) for record in reversed(records) if not record.commented)
    return widths.most_common(1)[0][0] if widths else 0


def _names(record: Record) -> list[str]:
    """NumPy writes its header as a comment."""
    first, *rest = record.cells
    if record.commented and first == "#":  # set off by a space, like the columns
        return rest
    return [first.lstrip("# "), *rest] if record.commented else record.cells


def named_header(records: list[Record], key: str, width: int = 0) -> Record | None:
    if key == BY_NAME:
        return named_header(records, "label", width) or _header_with_label(records)
    found = [
        record
        for record in records
        if len(record.cells) > 1 and key.casefold() in map(str.casefold, _names(record))
    ]
    return min(found, key=lambda r: (len(_names(r)) != width, r.commented), default=None)


def _header_with_label(records: list[Record]) -> Record | None:
    """A name such as y may also be a cell, so it counts only on top, if it does not come again."""
    width = usual_width(records)
    for place, record in enumerate(records):
        names = _names(record)
        if len(names) in (width, width - 1) and 2 * sum(map(bool, names)) > max(2, width):
            below = {cell for own in records[place + 1 :] for cell in own.cells}
            if any(rank("label", name) is not None and name not in below for name in names):
                return record
            if not record.commented:
                break
    return None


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
        later = [record.cells for record in records if record.line > first.line]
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
