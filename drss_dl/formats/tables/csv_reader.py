"""Finding the delimiter, the header and the rows in delimited text."""

import csv
import logging
import re
from collections import Counter
from collections.abc import Iterator
from itertools import chain, islice
from typing import Any, NamedTuple

import numpy as np
import pyarrow.compute as pc

from drss_dl._support.errors import InputError, raise_all
from drss_dl._support.memory import require_dense_fits
from drss_dl.formats.tables.cells import MISSING, is_number
from drss_dl.formats.tables.decoding import Lines, line_error
from drss_dl.formats.tables.schema import BY_NAME, Layout
from drss_dl.formats.tables.sheet import Cells, Sheet, SheetBuilder, sheet_of_rows
from drss_dl.formats.tables.usual_names import rank

log = logging.getLogger(__name__)

DELIMITERS = "\t;|,"  # the comma is last, since it may also be a decimal mark
WHOLE_LINE = "\0"  # as a delimiter, since no text holds it
SAMPLE = 200
LONGEST_CELL = 2**26
COMMENT = re.compile(r"\s*#(?!N/A|DIV/0!|VALUE!|REF!|NAME\?|NUM!|NULL!)")  # not a sheet's error
LITERAL = "The file's quotes enclose no cells, so they are read as text. See dataset.quotes."
SINGLE = "Set dataset.quotes=single if they enclose cells, or else dataset.quotes=true."
QUOTES: dict[bool | str, dict[str, Any]] = {
    True: {},
    "single": {"quotechar": "'"},
    "backslash": {"escapechar": "\\", "doublequote": False},
}


class Record(NamedTuple):
    line: int
    cells: list[str]
    commented: bool
    last_line: int


class Syntax(NamedTuple):
    delimiter: str
    comments: bool = True
    quotes: bool | str = True  # as in `Layout`


def read_sheet(
    text: Lines,
    key: str | None,
    header: bool | None,
    comments: bool = True,
    delimiter: str = "",
    spaces: bool = True,
    quotes: bool | str | None = None,
) -> Sheet:
    """`key` is a name that the header is expected to hold, and `delimiter` is tried first."""
    if quotes not in (None, False, *QUOTES):
        raise InputError(
            f"dataset.quotes must be true, false, single or backslash, not {quotes!r}."
        )
    syntax = _find_syntax(text, key, Syntax(delimiter, comments, quotes or quotes is None), spaces)
    if quotes is not None or b'"' not in text.content or syntax.delimiter == " ":
        return _read(text, syntax, key, header)
    literal = syntax._replace(quotes=False)
    try:
        sheet = _read(text, syntax, key, header)
    except InputError:
        if b'\\"' in text.content and (
            other := _tried(text, syntax._replace(quotes="backslash"), key, header)
        ):
            return other
        may_be_literal = not comments and _is_even(text, syntax.delimiter)  # as among texts
        if may_be_literal and (other := _tried(text, literal, key, header)):
            log.warning(LITERAL)
            return other
        raise
    if sheet.lines != sheet.last_lines and _is_even(text, syntax.delimiter):
        return _likelier(sheet, _tried(text, literal, key, header))
    return sheet


def quote_of(quotes: bool | str | None) -> str:
    return "'" if quotes == "single" else '"'


def require_known_quotes(sheet: Sheet, layout: Layout) -> None:
    """Numbers in single quotes would become words, and classes would keep the quotes."""
    if not (sheet.delimiter and sheet.quotes is True and layout.quotes is None and layout.revision):
        return
    for cells in sheet.columns:
        if cells[0].startswith("'") and cells.matching("^('.*')?$").all():
            raise line_error(sheet.lines[0], f"{cells[0][:40]} is in single quotes. {SINGLE}")


def single_column(text: Lines, header: bool, blanks: bool = False, quotes: Any = None) -> Sheet:
    """Under a header, cells may be quoted. Without one, each line is a cell as it stands."""
    if header:
        syntax = Syntax(WHOLE_LINE, False, "single" if quotes == "single" else True)
        return _read(text, syntax, None, True)._replace(delimiter="")
    count = len(text) - (not text[-1])
    sheet = sheet_of_rows(["0"], ([line.strip()] for line in text), range(1, count + 1))
    if not (filled := sheet.columns[0].matching(".")).any():
        raise InputError("it holds no rows.")
    return (sheet if blanks else sheet.where(filled))._replace(has_header=False)


def _find_syntax(text: Lines, key: str | None, given: Syntax, spaces: bool) -> Syntax:
    def sample(mark: str) -> list[Record]:
        return list(islice(records_of(text, given._replace(delimiter=mark), False), SAMPLE))

    if (tried := given.delimiter) and (
        tried == WHOLE_LINE or not spaces or _usual_width(sample(tried)) > 1
    ):
        return given
    samples = {mark: sample(mark) for mark in DELIMITERS}
    widths = {mark: _usual_width(records) for mark, records in samples.items()}
    keyed = [mark for mark in DELIMITERS if key and _named_header(samples[mark], key)]
    candidates = keyed or [mark for mark in DELIMITERS if widths[mark] > 1]
    if not candidates:  # spaces, or a single column
        return given._replace(delimiter=" " if spaces and _usual_width(sample(" ")) > 1 else ",")

    def merit(mark: str) -> tuple[bool, bool]:  # a mark inside the cells leaves rows uneven
        rows = [record for record in samples[mark] if not record.commented]
        return widths[mark] > 1, all(len(row.cells) == widths[mark] for row in rows)

    return given._replace(delimiter=max(candidates, key=merit))


def _tried(text: Lines, syntax: Syntax, key: str | None, header: bool | None) -> Sheet | None:
    try:
        return _read(text, syntax, key, header)
    except InputError:
        return None


def _is_even(text: Lines, delimiter: str) -> bool:
    """Whether each line is a whole row, if quotes are just characters."""
    counts = np.asarray(pc.count_substring(Cells(text.arrow).where(_filled(text)).arrow, delimiter))
    return bool(counts[0] > 0 and (counts == counts[0]).all())


def _filled(text: Lines) -> np.ndarray:
    return Cells(text.arrow).matching(r"\S")


def _likelier(quoted: Sheet, literal: Sheet | None) -> Sheet:
    """Do the lines between two quotes have labels like those of the other rows?"""
    if literal is None or len(literal.names) != len(quoted.names):
        return quoted
    place = min(range(len(literal.names)), key=lambda own: literal.columns[own].count_distinct())
    known = set(quoted.columns[place])
    strangers = sum(cell not in known for cell in literal.columns[place])
    if not strangers:
        log.warning(LITERAL)
        return literal
    if strangers >= len(literal.lines) - len(quoted.lines):
        return quoted
    spans = zip(quoted.lines, quoted.last_lines, strict=True)
    first, last = next((first, last) for first, last in spans if first != last)
    raise line_error(
        first,
        f"its quotes may enclose one cell that goes on to line {last}, or be just characters. "
        "Set dataset.quotes=true or false.",
    )


def _read(text: Lines, syntax: Syntax, key: str | None, header: bool | None) -> Sheet:
    head = list(islice(records_of(text, syntax, True), SAMPLE))
    width = _usual_width(head)
    first, names = find_header(head, width, key, header)
    width, body = len(names or first.cells), [row for row in head if row.line > first.line]
    if 2 * sum(row.commented and len(row.cells) == width for row in body) > len(body) + 1:
        return _read(text, syntax._replace(comments=False), key, header)  # ids may start with '#'
    quotes = np.asarray(pc.count_substring(text.arrow, quote_of(syntax.quotes)))
    open_quotes = quotes.cumsum() % 2 * bool(syntax.quotes)
    rows = int((_filled(text) & (open_quotes == 0)).sum())
    require_dense_fits(rows - SAMPLE, width - 1, "it")  # before its cells take any memory
    builder, problems, doubtful = SheetBuilder(width), list[str](), list[int]()
    position = first.last_line if names else first.line - 1
    while position < len(text) and len(problems) < SAMPLE:
        end = text.block_end(position, max(2**20, 256 * width))
        if (cells := _plain_cells(text.arrow[position:end], syntax, width)) is not None:
            builder.add_block(cells, position + 1)
        for line, own, commented, last in (
            records_of(text, syntax, True, position, end) if cells is None else ()
        ):
            end = max(end, last)
            if commented:
                doubtful += [line] * (len(own) == width)
            elif len(own) == width:
                builder.add(own, line, last)
            else:
                problems.append(
                    f"line {line}: it has {len(own)} cells between {syntax.delimiter!r}, "
                    f"but line {first.line} has {width}."
                    + f" It has single quotes. {SINGLE}"
                    * _has_single_quotes(own)
                )
        position = end
    raise_all(problems)
    return builder.sheet(names, doubtful=doubtful, delimiter=syntax.delimiter, quotes=syntax.quotes)


def _has_single_quotes(cells: list[str]) -> bool:
    return any(own.startswith("'") for own in cells) and any(own.endswith("'") for own in cells)


def _plain_cells(lines: Any, syntax: Syntax, width: int) -> Any:
    """All cells of these lines, if each is a row with no quotes."""
    mark = f"\\x{{{ord(syntax.delimiter):x}}}"
    special = [
        rf"^[\s\pZ{mark}]*$",
        *[quote_of(syntax.quotes)] * bool(syntax.quotes),
        *[r"^\s*#"] * syntax.comments,
    ]
    if syntax.delimiter == " " or syntax.quotes == "backslash":
        return None
    if Cells(lines).matching("|".join(special)).any():
        return None
    rows = pc.split_pattern(lines, syntax.delimiter)
    is_even = (np.asarray(pc.list_value_length(rows)) == width).all()
    return pc.utf8_trim_whitespace(rows.flatten()) if is_even else None


def find_header(
    head: list[Record], width: int, key: str | None, header: bool | None
) -> tuple[Record, list[str] | None]:
    """The first record below any title, and its names if it is a header."""
    named = _named_header(head, key, width) if key and header is not False else None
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


def records_of(
    text: Lines, syntax: Syntax, strict: bool, start: int = 0, stop: int | None = None
) -> Iterator[Record]:
    """Every record that starts in this range and is not blank. A quoted cell may span lines."""
    (delimiter, comments, quotes), position, lines = syntax, start, text.starting_at(start)
    options: dict[str, Any] = {"skipinitialspace": True, "strict": strict, **QUOTES.get(quotes, {})}
    csv.field_size_limit(max(csv.field_size_limit(), LONGEST_CELL))
    while position < (len(text) if stop is None else stop):
        line = next(lines)
        commented = comments and COMMENT.match(line) is not None
        is_plain = quote_of(quotes) not in line and (quotes != "backslash" or "\\" not in line)
        if commented or not quotes or is_plain:
            cells, used = line.split(delimiter.strip(" ") or None), 1
        else:
            rest = (own.strip(" " * (delimiter == " ")) + "\n" for own in chain([line], lines))
            reader = csv.reader(
                rest if strict else islice(rest, SAMPLE), delimiter=delimiter, **options
            )
            try:
                cells, used = next(reader), reader.line_num
            except csv.Error as error:
                if strict and delimiter in line:
                    cause = f"its quotes do not pair up ({error}). See dataset.quotes."
                    raise line_error(position + 1, cause) from None
                cells, used, lines = [line], 1, text.starting_at(position + 1)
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
    if key == BY_NAME:
        return _named_header(records, "label", width) or _header_with_label(records)
    found = [
        record
        for record in records
        if len(record.cells) > 1 and key.casefold() in map(str.casefold, _names(record))
    ]
    return min(found, key=lambda r: (len(_names(r)) != width, r.commented), default=None)


def _header_with_label(records: list[Record]) -> Record | None:
    """A name such as y may also be a cell, so it counts only on top, if it does not come again."""
    width = _usual_width(records)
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
