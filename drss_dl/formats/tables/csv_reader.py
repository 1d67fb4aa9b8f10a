"""Finding the delimiter, the header and the rows in delimited text."""

import csv
import logging
import re
from collections.abc import Iterator
from itertools import chain, islice
from typing import Any, NamedTuple

import numpy as np
import pyarrow.compute as pc

from drss_dl._support.errors import InputError, raise_all
from drss_dl._support.memory import require_dense_fits
from drss_dl.formats.tables.decoding import Lines, line_error
from drss_dl.formats.tables.header import SAMPLE, Record, find_header, named_header, usual_width
from drss_dl.formats.tables.schema import Layout
from drss_dl.formats.tables.sheet import Cells, Sheet, SheetBuilder, sheet_of_rows

log = logging.getLogger(__name__)

DELIMITERS = "\t;|,"  # the comma is last, since it may also be a decimal mark
WHOLE_LINE = "\0"  # as a delimiter, since no text holds it
LONGEST_CELL = 2**26
COMMENT = re.compile(r"\s*#(?!N/A|DIV/0!|VALUE!|REF!|NAME\?|NUM!|NULL!)")  # not a sheet's error
LITERAL = "The file's quotes enclose no cells, so they are read as text. See dataset.quotes."
SINGLE = "Set dataset.quotes=single if they enclose cells, or else dataset.quotes=true."
QUOTES: dict[bool | str, dict[str, Any]] = {
    True: {},
    "single": {"quotechar": "'"},
    "backslash": {"escapechar": "\\", "doublequote": False},
}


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
    if not (sheet.delimiter and sheet.quotes is True and layout.quotes is None):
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
        tried == WHOLE_LINE or not spaces or usual_width(sample(tried)) > 1
    ):
        return given
    samples = {mark: sample(mark) for mark in DELIMITERS}
    widths = {mark: usual_width(records) for mark, records in samples.items()}
    keyed = [mark for mark in DELIMITERS if key and named_header(samples[mark], key)]
    candidates = keyed or [mark for mark in DELIMITERS if widths[mark] > 1]
    if not candidates:  # spaces, or a single column
        return given._replace(delimiter=" " if spaces and usual_width(sample(" ")) > 1 else ",")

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
    width = usual_width(head)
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
