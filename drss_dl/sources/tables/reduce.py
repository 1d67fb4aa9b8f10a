"""A table without some of its rows, in the format that it came in, and with its cells untouched."""

import io
import re
import zipfile
from pathlib import Path
from typing import IO

import numpy as np
import torch
from safetensors.torch import save

from drss_dl._support.errors import InputError
from drss_dl.sources.tables.arrays import list_arrays, read_tensors
from drss_dl.sources.tables.content import compressor_of, format_of, opened, read_all, zipped_member
from drss_dl.sources.tables.decoding import decode
from drss_dl.sources.tables.json_reader import reduced_json
from drss_dl.sources.tables.schema import Layout, Table
from drss_dl.sources.tables.sheets import parquet_table, workbook_sheet

FORMATS = {
    **dict.fromkeys((".csv", ".tsv", ".txt", ".arff"), "text"),
    **dict.fromkeys((".json", ".jsonl", ".ndjson"), "json"),
    **dict.fromkeys((".gz", ".bz2", ".xz", ".zip"), "packed"),
    **{f".{kind}": kind for kind in ("xlsx", "xls", "parquet", "npy", "npz", "safetensors")},
}
OTHER_SPLIT = re.compile(r"(?i)(^|_)(test|val|valid|validation)($|_)")


def reduced(path: Path, table: Table, layout: Layout, stays: np.ndarray) -> bytes:
    """`table` is what was read from `path`, and `stays` has a flag for each of its rows."""
    with opened(path) as file:
        content = _reduce(file, table, layout, stays)
    with path.open("rb") as file:
        if compressor := compressor_of(file):
            return bytes(compressor.compress(content))
        if member := zipped_member(file):
            with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
                archive.writestr(member, content)
            return buffer.getvalue()
    return content


def require_same_format(source: Path, target: Path) -> None:
    """The copy has its source's format, so its name may not promise another."""
    promised, own = (
        [FORMATS[ending.lower()] for ending in path.suffixes[-2:] if ending.lower() in FORMATS]
        for path in (target, source)
    )
    with opened(source) as file:
        kind = format_of(file)
    with source.open("rb") as file:
        packed = bool(compressor_of(file) or zipped_member(file))
    if promised and promised != own and set(promised) != {kind, *["packed"] * packed}:
        raise InputError(
            f"The copy has the format of {source.name}, and is not converted, so {target.name} "
            f"would mislead. End its name with {''.join(source.suffixes[-2:]) or 'no extension'}."
        )


def follows_rows(name: str, shape: tuple[int, ...], layout: Layout, stays: np.ndarray) -> bool:
    """Whether an array has one entry a sample, and is no other split of the same length."""
    chosen = name in (layout.array, layout.label, layout.weight, layout.id, layout.group)
    return shape[:1] == stays.shape and (chosen or not OTHER_SPLIT.search(name))


def _reduce(file: IO[bytes], table: Table, layout: Layout, stays: np.ndarray) -> bytes:
    kind, buffer = format_of(file), io.BytesIO()

    def by_row(name: str, shape: tuple[int, ...]) -> bool:
        return follows_rows(name, shape, layout, stays)

    if kind in ("text", "json"):
        text, encoding = decode(read_all(file), layout.encoding)
        if kind == "json" and (whole := reduced_json(text, stays)) is not None:
            return whole.encode()
        gone, lines = _lines_of(table, ~stays), re.findall(r"[^\r\n]*(?:\r\n|\r|\n|$)", text)
        mark = "\ufeff" if text.startswith("\ufeff") and 1 in gone else ""
        return (mark + "".join(line for n, line in enumerate(lines, 1) if n not in gone)).encode(
            encoding
        )
    if kind == "safetensors":
        rows, tensors = torch.from_numpy(stays), read_tensors(file)
        return save(
            {name: t[rows] if by_row(name, tuple(t.shape)) else t for name, t in tensors.items()}
        )
    if kind == "parquet":
        import pyarrow.parquet as pq

        pq.write_table(parquet_table(file).filter(stays), buffer)
    elif kind == "xlsx":
        _write_workbook(file, layout, _lines_of(table, ~stays), buffer)
    else:
        stored = list_arrays(file, kind).items()
        arrays = {
            name: a.read()[stays] if by_row(name, a.shape) else a.read() for name, a in stored
        }
        if kind == "npy":
            np.save(buffer, arrays["X"])
        else:
            np.savez_compressed(buffer, **arrays)  # type: ignore[arg-type]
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

    source, book = workbook_sheet(file, layout.sheet), openpyxl.Workbook()
    sheet = book.worksheets[0]
    sheet.title = source.title
    rows = (row for line, row in enumerate(source.iter_rows(), start=1) if line not in gone)
    for line, row in enumerate(rows, start=1):
        for column, cell in enumerate(row, start=1):
            if cell.value is not None:
                copy = sheet.cell(line, column, cell.value)
                copy.data_type, copy.number_format = cell.data_type, cell.number_format
    book.save(target)
