"""Tables of numbers and words. Tables of texts and of images are copied in the same way."""

import io
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from drss_dl._support.draft import drafted
from drss_dl._support.errors import InputError
from drss_dl.formats.in_memory import converted
from drss_dl.formats.tables.content import Source
from drss_dl.formats.tables.joining import Rows, are_alike, joined_file
from drss_dl.formats.tables.merging import merged_table
from drss_dl.formats.tables.reader import read_labels, read_table
from drss_dl.formats.tables.reduce import reduced, require_same_format
from drss_dl.formats.tables.schema import Layout, Table
from drss_dl.formats.tables.sheets import parquet_table
from drss_dl.rows.copies import first_equal_rows, row_hashes
from drss_dl.samples.hashes import id_hashes
from drss_dl.samples.kinds import Piece
from drss_dl.samples.samples import Part, Samples


def read(source: Source | None, layout: Layout) -> Samples:
    if source is None or (isinstance(source, Path) and source.is_dir()):
        raise InputError(f"{source} must be a table, and not a folder.")
    table = read_table(source, layout)
    return of_table(table, "table", table)


def of_table(table: Table, kind: str, inputs: Any, **more: Any) -> Samples:
    assert table.layout is not None
    content, count, layout = table.contents[0], len(table.X), table.layout
    if table.dialect and table.dialect.encoding not in (None, "utf-8"):
        layout = replace(layout, code_page=table.dialect.encoding)
    path = "" if content.is_in_memory else str(content.path.absolute())
    unlabelled = 0 if table.rows is None else len(table.sheet.lines) - count
    found = Samples(
        Part(count, kind, path, layout.pack(), table.sha256),
        _as_given(table) if content.is_in_memory else table.labels,
        inputs,
        stored=table,
        ids=table.ids if layout.later else table.names,
        weights=table.weights,
        groups=table.groups,
        splits=table.splits,
        lines=None if content.is_in_memory else table.lines,
        sizes=np.full(count, len(content.stored) / count),
        dialect=table.dialect,
        notes={"No label": f"{unlabelled:,} rows were left out"} if unlabelled else {},
    )
    return replace(found, **more)


def _as_given(table: Table) -> np.ndarray | None:
    """In Python, True stays True and "01" stays a word, although a file's cells would not."""
    name = table.dialect and table.dialect.parts.get("label")
    if table.layout and table.layout.numeric:
        return table.labels
    if table.labels is None or not name or table.dialect is None or table.dialect.class_names:
        return table.labels
    given = parquet_table(io.BytesIO(table.contents[0].stored))[name]
    values = np.array((given if table.rows is None else given.take(table.rows)).to_pylist())
    was_changed = values.dtype.kind in "bU" and values.dtype.kind != table.labels.dtype.kind
    return values if was_changed else table.labels


def identify(samples: Samples) -> tuple[np.ndarray, np.ndarray]:
    table, X = samples.inputs, samples.inputs.X
    if table.categories:  # whose numbers depend on the other words in the file
        X = X.copy()
        for name, words in table.categories.items():
            column, hashes = X[:, table.feature_names.index(name)], id_hashes(words) >> 11
            column[~np.isnan(column)] = hashes[column[~np.isnan(column)].astype(int)]
    keys = row_hashes([torch.from_numpy(X)]).view(np.int64)
    return keys, first_equal_rows(X, keys)


def copy(pieces: Sequence[Piece], target: Path) -> bool:
    if not all(isinstance(piece.samples.stored, Table) for piece in pieces):
        return False
    (samples, stays, labels), *others = pieces
    table, layout = samples.stored, samples.layout
    if layout.labels is not None and not (others or labels):
        _copy_with_labels(table, layout, stays, target)
        return True
    rows = [Rows(own.samples.stored, *own[1:]) for own in pieces]
    if any(own.table.contents[0].is_in_memory for own in rows):
        content = _as_named(rows, layout, target)
    elif (content := _in_own_format(rows, layout)) is not None:
        require_same_format(table.contents[0].path, target)
    if content is None:
        return False
    with drafted(target) as draft:
        draft.write_bytes(content)
    return True


def _in_own_format(rows: Sequence[Rows], layout: Layout) -> bytes | None:
    (table, stays, labels), *others = rows
    return joined_file(rows) if others or labels else reduced(table, layout, stays)


def _as_named(rows: Sequence[Rows], layout: Layout, target: Path) -> bytes | None:
    """In the format that the target's name says."""
    tables = [own.table for own in rows]
    if are_alike(tables):  # so all are Parquet, and keep their types
        stored = _in_own_format(rows, layout)
        return stored and converted(parquet_table(io.BytesIO(stored)), target)
    if (merged := merged_table(rows)) is None:
        return None
    files = (own.dialect for own in tables if own.contents[0].path.suffix == target.suffix)
    return converted(merged, target, next((own for own in files if own and own.delimiter), None))


def _copy_with_labels(table: Table, layout: Layout, stays: np.ndarray, target: Path) -> None:
    labels = read_labels(replace(layout, id=None, split=None), len(stays))
    if labels.sha256 != table.contents[1].sha256:
        raise InputError(f"{layout.labels} has changed since it was first read.")
    with drafted(target) as draft:
        draft.mkdir()
        for own in (table, labels):
            with (draft / own.contents[0].path.name).open("xb") as file:
                file.write(reduced(own, layout, stays))
