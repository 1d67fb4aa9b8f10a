"""A table without some of its rows, in the format that it came in, and with its cells untouched."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
from pathlib import Path
from typing import IO

import numpy as np

from drss_dl._support.errors import InputError
from drss_dl.formats.tables.arrays import list_arrays
from drss_dl.formats.tables.content import (
    Content,
    compressor_of,
    format_of,
    opened,
    read_all,
    zipped_member,
)
from drss_dl.formats.tables.decoding import decode
from drss_dl.formats.tables.filtering import WRITERS, write_npy
from drss_dl.formats.tables.json_reader import reduced_json
from drss_dl.formats.tables.schema import Layout, Table
from drss_dl.formats.tables.sheets import workbook_sheet

PACKINGS = {".gz": gzip, ".bz2": bz2, ".xz": lzma, ".zip": zipfile}
FORMATS = {
    **dict.fromkeys((".csv", ".tsv", ".txt", ".arff"), "text"),
    **dict.fromkeys((".json", ".jsonl", ".ndjson"), "json"),
    **dict.fromkeys(PACKINGS, "packed"),
    **{f".{kind}": kind for kind in ("xlsx", "xls", "parquet", "npy", "npz", "safetensors")},
}


def reduced(table: Table, layout: Layout, stays: np.ndarray) -> bytes:
    """The file that `table` was read from. `stays` has a flag for each of its rows."""
    content = table.contents[0]
    if stays.all():
        return content.stored
    with opened(content) as file:
        smaller = _reduce(file, table, layout, stays)
    return packed_like(content, smaller)


def packed_like(content: Content, smaller: bytes) -> bytes:
    if compressor := compressor_of(file := io.BytesIO(content.stored)):
        return bytes(compressor.compress(smaller))
    if member := zipped_member(file):
        method = zipfile.ZipFile(file).getinfo(member).compress_type
        with zipfile.ZipFile(buffer := io.BytesIO(), "w", method) as archive:
            archive.writestr(member, smaller)
        return buffer.getvalue()
    return smaller


def require_same_format(source: Path, target: Path) -> None:
    """The copy has its source's format, so its name may not promise another."""
    promised, own = (
        [FORMATS[ending.lower()] for ending in path.suffixes[-2:] if ending.lower() in FORMATS]
        for path in (target, source)
    )
    with source.open("rb") as file:
        packing = compressor_of(file) or (zipped_member(file) and zipfile)
        kind = None if packing else format_of(file)
    if packing:
        with opened(Content(source)) as inner:
            kind = format_of(inner)
    repacked = packing and PACKINGS.get(target.suffix.lower(), packing) is not packing
    if repacked or (
        promised and promised != own and set(promised) != {kind, *["packed"] * bool(packing)}
    ):
        raise InputError(
            f"The copy has the format of {source.name}, and is not converted, so {target.name} "
            f"would mislead. End its name with {''.join(source.suffixes[-2:]) or 'no extension'}."
        )


def _reduce(file: IO[bytes], table: Table, layout: Layout, stays: np.ndarray) -> bytes:
    kind, buffer = format_of(file), io.BytesIO()

    if kind in ("text", "json"):
        text, encoding = decode(read_all(file), layout)
        if kind == "json" and (whole := reduced_json(text, table.of_all(stays), encoding)):
            return whole
        gone, lines = _lines_of(table, ~stays), re.findall(r"[^\r\n]*(?:\r\n|\r|\n|$)", text)
        mark = "\ufeff" if text.startswith("\ufeff") and 1 in gone else ""
        staying = (line for number, line in enumerate(lines, 1) if number not in gone)
        return (mark + "".join(staying)).encode(encoding)
    if kind == "xlsx":
        _write_workbook(file, layout, _lines_of(table, ~stays), buffer)
    elif kind == "npy":
        write_npy(list_arrays(file, kind)["X"].read(), stays, buffer)
    else:
        file.seek(0)
        WRITERS[kind](file, layout, table.of_all(stays), buffer)
    return buffer.getvalue()


def _lines_of(table: Table, rows: np.ndarray) -> set[int]:
    assert table.lines is not None
    firsts, lasts = table.lines, table.last_lines or table.lines
    return {
        line for row in np.flatnonzero(rows).tolist() for line in range(firsts[row], lasts[row] + 1)
    }


def _write_workbook(file: IO[bytes], layout: Layout, gone: set[int], target: IO[bytes]) -> None:
    """Formulas become their results, since the rows that they refer to move."""
    import openpyxl

    source, book = workbook_sheet(file, layout), openpyxl.Workbook()
    sheet = book.worksheets[0]
    sheet.title = source.title
    rows = (row for line, row in enumerate(source.iter_rows(), start=1) if line not in gone)
    for line, row in enumerate(rows, start=1):
        for column, cell in enumerate(row, start=1):
            if cell.value is not None:
                copy = sheet.cell(line, column, cell.value)
                copy.data_type, copy.number_format = cell.data_type, cell.number_format
    book.save(target)
