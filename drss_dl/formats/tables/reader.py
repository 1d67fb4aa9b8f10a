"""`read_table`: any of the table formats, told apart by content."""

import logging
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import IO, Any

import numpy as np

from drss_dl._support.errors import InputError
from drss_dl._support.inputs import FEW_CLASSES, encode_labels
from drss_dl._support.memory import MAX_CLASSES
from drss_dl._support.storage import PathLike
from drss_dl.formats.tables.arrays import Stored, list_arrays, read_arrays, with_arrays_found
from drss_dl.formats.tables.cells import is_number, require_single_labels, tidied_labels, to_labels
from drss_dl.formats.tables.content import Content, format_of, opened, read_all, table_path
from drss_dl.formats.tables.csv_reader import quote_of, read_sheet
from drss_dl.formats.tables.decoding import to_lines
from drss_dl.formats.tables.json_reader import read_json_table
from drss_dl.formats.tables.kinds import may_be_an_id
from drss_dl.formats.tables.labelling import are_measurements
from drss_dl.formats.tables.later import later_features, with_trained_names
from drss_dl.formats.tables.libsvm import looks_like_libsvm, read_libsvm
from drss_dl.formats.tables.schema import BY_NAME, Layout, Table
from drss_dl.formats.tables.sheet import Sheet
from drss_dl.formats.tables.sheet_reader import read_cells
from drss_dl.formats.tables.sheets import (
    is_arff,
    matrix_sheet,
    parquet_table,
    read_arff,
    read_workbook,
    split_parquet,
)

log = logging.getLogger(__name__)

READ_FOR = {  # the formats that take each setting
    "sheet": "xlsx",
    "header": "text xlsx",
    "decimal": "text",
    "quotes": "text",
    "encoding": "text json",
    "array": "text json xlsx parquet npz safetensors shards",
    **dict.fromkeys(["ignore", "include", "categorical"], "text json xlsx parquet npy"),
}
BESIDE = ("id", "split")  # the parts that a file of labels may give too
FOR_LABELS = (
    *("label", "labels", *BESIDE, "found", "known_classes", "na_classes"),
    *("encoding", "code_page", "raw_labels", "numeric", "decimal"),
)
MAX_CHECKED_COLUMNS = 2000  # for ids


def read_table(path: PathLike | Content, layout: Layout | None = None) -> Table:
    source, layout = table_path(path), layout or Layout()
    try:
        content = path if isinstance(path, Content) else Content(source)
        table = _read(content, layout if layout.labels is None else replace(layout, label=None))
    except InputError as error:
        raise InputError(f"{source}: {error}") from None
    table = with_labels(table, content, layout)
    if table.labels is not None and layout.features is None and not layout.later:
        check_labels(table.labels, layout, source)
        say_what_was_found(table.layout or layout)
        for name, values in zip(table.feature_names[:MAX_CHECKED_COLUMNS], table.X.T, strict=False):
            if name not in (*table.categories, *layout.include) and may_be_an_id(values):
                log.warning(
                    "The column %r never repeats. If it is an id, see dataset.ignore.", name
                )
    return table


def say_what_was_found(layout: Layout) -> None:
    for part in layout.found:
        if (column := getattr(layout, part)) not in ("label", BY_NAME):
            log.info("The column %r gives the %s. See dataset.%s.", column, part, part)


def with_labels(table: Table, content: Content, layout: Layout) -> Table:
    """`layout` is as it was asked for. The table's own has the columns that were found."""
    own = table.layout or layout
    used = replace(layout, id=own.id, split=own.split, found=own.found)
    if layout.labels is None:
        table = replace(table, contents=[content], layout=replace(used, label=own.label))
    else:
        listed = read_labels(left_to_labels(layout, own), len(table.X))
        table = replace(
            table,
            labels=listed.labels,
            ids=table.ids or listed.ids,
            splits=listed.splits if table.splits is None else table.splits,
            contents=[content, *listed.contents],
            layout=joined_layout(layout, used, listed.layout or layout),
        )
    try:
        require_single_labels(np.asarray(table.labels), layout)
    except InputError as error:
        raise InputError(f"{layout.labels or content.path}: {error}") from None
    return table


def left_to_labels(asked: Layout, own: Layout) -> Layout:
    """A file of labels also gives the id and the split, if the features' own file does not."""
    lacking: Any = {p: getattr(asked, p) if getattr(own, p) is None else None for p in BESIDE}
    return replace(asked, **lacking)


def joined_layout(asked: Layout, own: Layout, listed: Layout) -> Layout:
    """With the columns that were found in the features' own file, and in that of the labels."""
    parts: Any = {p: getattr(listed if getattr(own, p) is None else own, p) for p in BESIDE}
    for part, column in parts.items():
        wanted = getattr(asked, part)
        if column is None and wanted not in (None, BY_NAME) and part not in asked.optional:
            raise InputError(
                f"dataset.{part}={wanted}, but neither the features' file nor {asked.labels} "
                "has such a column."
            )
    return replace(own, label=listed.label, found=sorted({*own.found, *listed.found}), **parts)


def warn_of_idle_settings(layout: Layout, kind: str, path: Path) -> None:
    if layout.later:  # the settings are those of training
        return
    for setting, kinds in READ_FOR.items():
        if getattr(layout, setting) not in (None, [], ()) and kind not in kinds.split():
            log.warning("dataset.%s has no effect on %s.", setting, path)


def read_labels(layout: Layout, count: int) -> Table:
    """A file of labels: an array, one a line with or without a header, or a table's column."""
    path = Path(layout.labels or "").expanduser()
    layout = replace(layout, label=BY_NAME) if layout.label is None else layout
    if not path.is_file():
        raise InputError(f"There is no file of labels at {path}.")
    try:
        table = _labels_in(content := Content(path), layout, count)
        assert table.labels is not None
        if table.labels.shape not in ((count,), (count, 1)):
            raise InputError(
                f"it has {len(table.labels):,} labels, for {count:,} rows of features."
            )
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return replace(table, labels=table.labels.ravel(), contents=[content])


def _labels_in(content: Content, layout: Layout, count: int) -> Table:
    bare = Table(np.zeros((count, 0)), [], np.zeros(0), layout=replace(layout, id=None, split=None))
    if not count and not content.stored.strip():  # those of an empty shard
        return bare
    with opened(content) as file:
        if (kind := format_of(file)) in ("npy", "npz", "safetensors"):
            return _array_of_labels(list_arrays(file, kind), bare)
        if kind == "text" and (table := _lines_of_labels(read_all(file), bare)):
            return table
    table = _read(content, Layout(features=[], **{key: getattr(layout, key) for key in FOR_LABELS}))
    return replace(table, layout=table.layout or bare.layout)


def _array_of_labels(arrays: Mapping[str, Stored], bare: Table) -> Table:
    layout, count = bare.layout or Layout(), len(bare.X)
    if len(arrays) > 1:
        layout = with_arrays_found(arrays, layout, count)
    name = layout.label if len(arrays) > 1 else next(iter(arrays))
    if name not in arrays:
        raise InputError(f"name one of its arrays with dataset.label: {', '.join(arrays)}")
    values = arrays[str(name)].read()
    values = values.astype(str) if values.dtype.kind == "S" else values
    if values.size == count > 0:
        values = tidied_labels(values.ravel(), "label", layout)
    return replace(bare, labels=values, layout=layout)


def _lines_of_labels(stored: bytes, bare: Table) -> Table | None:
    """None if the lines are a table's rows."""
    layout, count = bare.layout or Layout(), len(bare.X)
    text = [line.strip() for line in to_lines(stored, layout)[0]]
    lines = [number for number, line in enumerate(text, 1) if line]
    cells = [line.strip(quote_of(layout.quotes)) for line in text if line]
    # One line too many is a header only if it is no label, or it would shift them all.
    skip = int(len(cells) == count + 1 and cells.count(cells[0]) == 1)
    if not count and len(cells) == skip:
        return bare
    if all(set(cell) & set(",;\t") for cell in cells):
        return None
    labels = to_labels(cells[skip:], lines[skip:], "the label", layout)
    return replace(bare, labels=labels, lines=lines[skip:])


def _read(content: Content, layout: Layout) -> Table:
    label = BY_NAME if "label" in layout.found and layout.label is not None else layout.label
    key = layout.features[-1] if layout.features else label  # the same, when it is read again
    key = key if isinstance(key, str) and not is_number(key) else None
    with opened(content) as file:
        warn_of_idle_settings(layout, kind := format_of(file), content.path)
        if "array" in layout.optional and not _has_array(file, kind, layout.array):
            layout = replace(layout, array=None)
        if kind == "text":
            text, encoding = to_lines(read_all(file), layout)
            if is_arff(text):
                return read_cells(read_arff(text)._replace(encoding=encoding), layout)
            if looks_like_libsvm(text):
                return read_libsvm(text, layout)
            later = layout.trained is not None and layout.trained.columns
            sheet = (
                later_features(text, layout)
                if later
                else read_sheet(text, key, layout.header, quotes=layout.quotes)
            )
            return read_cells(sheet._replace(encoding=encoding), layout)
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
        if layout.label in ("label", BY_NAME):
            raise InputError(
                "it is a NumPy .npy matrix, with no column names. Give the label's position, as in "
                "dataset.label=-1, or a file of labels, as in dataset.labels=labels.txt."
            )
        if layout.label is None and len(layout.features or ()) in (0, arrays["X"].shape[1]):
            return read_arrays(arrays, layout)
        return replace(read_cells(matrix_sheet(arrays["X"].read()), layout), lines=None)


def _has_array(file: IO[bytes], kind: str, name: str | None) -> bool:
    if name is None or kind not in ("npz", "safetensors", "parquet"):
        return False
    names = parquet_table(file).column_names if kind == "parquet" else list_arrays(file, kind)
    file.seek(0)
    return name in names


def sheet_of(file: IO[bytes], kind: str, layout: Layout, key: str | None) -> Sheet:
    """The cells of a format other than delimited text."""
    trained = layout.trained
    if kind == "parquet":
        return split_parquet(parquet_table(file), None, matrix=False)[0]
    if kind == "xlsx":
        headless = layout.header is None and trained and not trained.header
        sheet = read_workbook(file, layout, key, False if headless else layout.header)
    elif kind == "json":
        lines, encoding = to_lines(read_all(file), layout)
        sheet = read_json_table(lines)._replace(encoding=encoding)
    else:
        raise InputError("it holds arrays of numbers. For those, see dataset=embeddings.")
    if trained and trained.columns and layout.features:
        return with_trained_names(sheet, layout, layout.features)
    return sheet


def check_labels(labels: np.ndarray, layout: Layout, source: Path) -> None:
    """Of training data: they must be classes, or else the numbers that the layout asks for."""
    count = len(encode_labels(labels, f"{source}: the label")[0])
    if layout.numeric:
        if count < 2:
            raise InputError(f"{source}: every label is {labels[0]}, so there is nothing to learn.")
        return
    if count < 2:
        raise InputError(
            f"{source}: every label is {labels[0]}: a single class, where two are needed."
        )
    are_many = count > min(MAX_CLASSES, max(FEW_CLASSES, len(labels) / 2))
    if are_many or are_measurements(labels):
        is_numeric = labels.dtype.kind in "iuf"
        raise InputError(
            f"{source}: its {len(labels):,} rows have {count:,} different labels, which look like "
            "measurements or ids, and not classes. Choose the column with dataset.label"
            + (" or, to predict a number, set loss=epsilon_insensitive." if is_numeric else ".")
        )
