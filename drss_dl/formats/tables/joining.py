"""The staying rows of several tables, with their corrected labels, as one file."""

import csv
import io
import json
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from drss_dl.formats.tables.content import format_of, opened, read_all
from drss_dl.formats.tables.csv_reader import quote_of
from drss_dl.formats.tables.decoding import decode
from drss_dl.formats.tables.filtering import parquet_options
from drss_dl.formats.tables.parquet import opened_parquet
from drss_dl.formats.tables.reduce import packed_like
from drss_dl.formats.tables.schema import Dialect, Layout, Table
from drss_dl.formats.tables.sheets import parquet_table

SHARED_PARTS = ("label", "item", "id", "split", "weight")  # in which a row may have no gap


class Rows(NamedTuple):
    table: Table
    stays: np.ndarray
    labels: Mapping[int, Any]  # of the rows that were corrected


def joined_file(pieces: Sequence[Rows]) -> bytes | None:
    """In the format of the first. None unless all are delimited text, JSON Lines, or Parquet."""
    tables = [piece.table for piece in pieces]
    if (parts := common_parts(tables)) is None or not are_alike(tables):
        return None
    if (writer := WRITERS.get(_kind(tables[0]))) is None:
        return None
    content = writer(list(map(with_all_rows, pieces)), parts["label"])
    return content and packed_like(tables[0].contents[0], content)


def common_parts(tables: Sequence[Table]) -> dict[str, Any] | None:
    """The columns of the label and so on. None unless all the tables have the same ones."""
    found = []
    for table in tables:
        if table.dialect is None or table.contents[1:]:
            return None
        found.append({part: table.dialect.parts.get(part) for part in SHARED_PARTS})
    return found[0] if found[0]["label"] and all(own == found[0] for own in found) else None


def are_alike(tables: Sequence[Table]) -> bool:
    return len({(_kind(table), table.has_cells) for table in tables}) == 1


def _kind(table: Table) -> str:
    if table.dialect and table.dialect.delimiter:
        return "delimited"
    with opened(table.contents[0]) as file:
        return format_of(file)


def with_all_rows(piece: Rows) -> Rows:
    """With the rows that have no label, and with numbers for classes that the file numbers."""
    table, stays, labels = piece
    names = list(table.sheet.class_names.get(table.dialect and table.dialect.parts["label"], ()))
    own = {
        row if table.rows is None else int(table.rows[row]): names.index(to) if to in names else to
        for row, to in labels.items()
    }
    return Rows(table, table.of_all(stays), own)


def _delimited(pieces: Sequence[Rows], label: str) -> bytes | None:
    dialect, sheets = pieces[0].table.dialect, [piece.table.sheet for piece in pieces]
    assert dialect is not None
    names = list(dict.fromkeys(name for sheet in sheets for name in sheet.names))
    marks = {piece.table.dialect and piece.table.dialect.decimal for piece in pieces}
    if len(marks) > 1 or any(len(set(sheet.names)) < len(sheet.names) for sheet in sheets):
        return None

    def rows() -> Iterator[dict[str, Any]]:
        for sheet, (_, stays, labels) in zip(sheets, pieces, strict=True):
            for row, cells in enumerate(zip(*sheet.columns, strict=True)):
                if stays[row]:
                    own = dict(zip(sheet.names, cells, strict=True))
                    yield own | {label: labels.get(row, own[label])}

    return delimited_text(names, rows(), dialect)


def delimited_text(names: list[str], rows: Iterable[Mapping[str, Any]], dialect: Dialect) -> bytes:
    text = io.StringIO()
    style: Any = {"delimiter": dialect.delimiter, "quotechar": quote_of(dialect.quotes)}
    writer = csv.DictWriter(text, names, lineterminator="\n", **style)
    if dialect.header:
        writer.writeheader()
    writer.writerows(rows)
    try:
        return text.getvalue().encode(dialect.encoding or "utf-8")
    except UnicodeEncodeError:
        return text.getvalue().encode()


def _json_lines(pieces: Sequence[Rows], label: str) -> bytes | None:
    found = []
    for table, stays, labels in pieces:
        with opened(table.contents[0]) as file:
            text = decode(read_all(file), table.layout or Layout())[0]
        lines = text.removeprefix("\ufeff").replace("\r\n", "\n").split("\n")
        if sum(map(bool, map(str.strip, lines))) != len(stays) or lines[0].lstrip()[:1] == "[":
            return None
        for row in np.flatnonzero(stays).tolist():
            line = lines[table.sheet.lines[row] - 1]
            if row in labels:
                line = json.dumps(json.loads(line) | {label: labels[row]}, ensure_ascii=False)
            found.append(f"{line}\n")
    return "".join(found).encode()


def _parquet(pieces: Sequence[Rows], label: str) -> bytes | None:
    import pyarrow as pa
    import pyarrow.parquet as pq

    parts, buffer = [], io.BytesIO()
    if any(piece.table.sheet.class_names != pieces[0].table.sheet.class_names for piece in pieces):
        return None
    with opened(pieces[0].table.contents[0]) as file, opened_parquet(file) as first:
        options = parquet_options(first.metadata)
    try:
        for table, stays, labels in pieces:
            with opened(table.contents[0]) as file:
                own = parquet_table(file)
            cells = [labels.get(row, cell) for row, cell in enumerate(own[label].to_pylist())]
            field, place = own.field(label), own.column_names.index(label)
            parts.append(own.set_column(place, field, pa.array(cells, field.type)).filter(stays))
        pq.write_table(pa.concat_tables(parts, promote_options="permissive"), buffer, **options)
    except pa.ArrowException:  # their types do not agree
        return None
    return buffer.getvalue()


WRITERS = {"delimited": _delimited, "json": _json_lines, "parquet": _parquet}
