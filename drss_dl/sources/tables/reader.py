"""`read_table`: any of the table formats, told apart by content."""

import logging
from dataclasses import replace
from pathlib import Path
from typing import IO

import numpy as np

from drss_dl._support.errors import InputError
from drss_dl._support.inputs import encode_labels
from drss_dl._support.storage import PathLike
from drss_dl.sources.tables.arrays import list_arrays, read_arrays
from drss_dl.sources.tables.cells import is_number, to_labels
from drss_dl.sources.tables.column_roles import read_cells
from drss_dl.sources.tables.content import format_of, opened, read_all
from drss_dl.sources.tables.csv_reader import Sheet, read_sheet
from drss_dl.sources.tables.decoding import to_lines
from drss_dl.sources.tables.json_reader import read_json_table
from drss_dl.sources.tables.kinds import may_be_an_id
from drss_dl.sources.tables.libsvm import looks_like_libsvm, read_libsvm
from drss_dl.sources.tables.schema import Layout, Table
from drss_dl.sources.tables.sheets import (
    is_arff,
    matrix_sheet,
    parquet_table,
    read_arff,
    read_workbook,
    split_parquet,
)

log = logging.getLogger(__name__)

MAX_CLASSES = 1000
MAX_CHECKED_COLUMNS = 2000  # for ids


def read_table(path: PathLike, layout: Layout | None = None) -> Table:
    source, layout = Path(path).expanduser(), layout or Layout()
    if not source.is_file():
        raise InputError(f"There is no table file at {source}.")
    try:
        table = _read(source, layout if layout.labels is None else replace(layout, label=None))
    except InputError as error:
        raise InputError(f"{source}: {error}") from None
    if layout.labels is not None:
        table = replace(table, labels=read_labels(layout, len(table.X)).labels)
    if table.labels is not None and layout.features is None:
        check_classes(table.labels, source)
        for name, values in zip(table.feature_names[:MAX_CHECKED_COLUMNS], table.X.T, strict=False):
            if name not in (*table.categories, *layout.include) and may_be_an_id(values):
                log.warning(
                    "The column %r never repeats. If it is an id, see dataset.ignore.", name
                )
    return table


def read_labels(layout: Layout, count: int) -> Table:
    """A file of labels: an array, one a line with or without a header, or a table's column."""
    path, nothing = Path(layout.labels or "").expanduser(), np.zeros((count, 0))
    if not path.is_file():
        raise InputError(f"There is no file of labels at {path}.")
    try:
        with opened(path) as file:
            kind, table = format_of(file), None
            if kind in ("npy", "npz", "safetensors"):
                arrays = list_arrays(file, kind)
                name = (
                    layout.label
                    if layout.label in arrays or len(arrays) > 1
                    else next(iter(arrays))
                )
                if name not in arrays:
                    raise InputError(
                        f"name one of its arrays with dataset.label: {', '.join(arrays)}"
                    )
                values = arrays[str(name)].read()
                table = Table(
                    nothing, [], values.astype(str) if values.dtype.kind == "S" else values
                )
            elif kind == "text":
                rows = {
                    n: s.strip()
                    for n, s in enumerate(to_lines(read_all(file), layout.encoding), 1)
                    if s.strip()
                }
                lines, cells = list(rows), [cell.strip('"') for cell in rows.values()]
                # One line too many is a header only if it is no label, or it would shift them all.
                skip = int(len(cells) == count + 1 and cells.count(cells[0]) == 1)
                if not all(set(cell) & set(",;\t") for cell in cells):
                    table = Table(
                        nothing,
                        [],
                        to_labels(cells[skip:], lines[skip:], "the label"),
                        lines=lines[skip:],
                    )
        table = table or _read(path, Layout(layout.label, encoding=layout.encoding, features=[]))
        assert table.labels is not None
        if table.labels.shape not in ((count,), (count, 1)):
            raise InputError(
                f"it has {len(table.labels):,} labels, for {count:,} rows of features."
            )
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return replace(table, labels=table.labels.ravel())


def _read(source: Path, layout: Layout) -> Table:
    key = layout.features[-1] if layout.features else layout.label
    key = key if isinstance(key, str) and not is_number(key) else None
    with opened(source) as file:
        kind = format_of(file)
        if kind == "text":
            text = to_lines(read_all(file), layout.encoding)
            if is_arff(text):
                return read_cells(read_arff(text), layout)
            if looks_like_libsvm(text):
                return read_libsvm(text, layout)
            return read_cells(read_sheet(text, key, layout.header), layout)
        if kind in ("xlsx", "json"):
            return read_cells(sheet_of(file, kind, layout, key), layout)
        if kind == "parquet":
            sheet, matrix = split_parquet(parquet_table(file), layout.array)
            return replace(read_cells(sheet, layout, matrix), lines=None)
        arrays = list_arrays(file, kind)
        if (
            kind != "npy"
            or (layout.label is None and layout.labels is not None)
            or len(arrays["X"].shape) != 2
        ):
            return read_arrays(arrays, layout)
        if layout.label == "label":
            raise InputError(
                "it is a NumPy .npy matrix, with no column names. Give the label's position, as in "
                "dataset.label=-1, or a file of labels, as in dataset.labels=labels.txt."
            )
        if layout.label is None and len(layout.features or ()) in (0, arrays["X"].shape[1]):
            return read_arrays(arrays, layout)
        return replace(read_cells(matrix_sheet(arrays["X"].read()), layout), lines=None)


def sheet_of(file: IO[bytes], kind: str, layout: Layout, key: str | None) -> Sheet:
    """The cells of a format other than delimited text."""
    if kind == "xlsx":
        return read_workbook(file, layout.sheet, key, layout.header)
    if kind == "json":
        return read_json_table(to_lines(read_all(file), layout.encoding))
    if kind == "parquet":
        return split_parquet(parquet_table(file), None, matrix=False)[0]
    raise InputError("it holds arrays of numbers. For those, see dataset=embeddings.")


def check_classes(labels: np.ndarray, source: Path) -> None:
    count = len(encode_labels(labels, f"{source}: the label")[0])
    if count < 2:
        raise InputError(
            f"{source}: every label is {labels[0]}: a single class, where two are needed."
        )
    if count > min(MAX_CLASSES, max(10, len(labels) / 2)):
        raise InputError(
            f"{source}: its {len(labels):,} rows have {count:,} different labels, which look like "
            "measurements or ids, and not classes. Choose the column with dataset.label."
        )
