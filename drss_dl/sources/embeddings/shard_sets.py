"""Many files of embeddings, named by a pattern, as one set of samples."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from drss_dl._support.errors import InputError
from drss_dl._support.memory import MAX_MATRIX_BYTES, MAX_TEXT_BYTES
from drss_dl.rows.stored_rows import StoredRows
from drss_dl.sources.embeddings import patterns
from drss_dl.sources.embeddings.shard_files import ShardFile
from drss_dl.sources.tables.cells import tidied_labels
from drss_dl.sources.tables.reader import read_labels
from drss_dl.sources.tables.schema import Layout, Table


class ShardSet(NamedTuple):
    files: list[ShardFile]
    label_files: list[Table]  # none, one for all, or one for each
    X: StoredRows
    labels: np.ndarray | None
    weights: np.ndarray | None
    groups: np.ndarray | None
    ids: list[str] | None
    splits: np.ndarray | None

    @property
    def paths(self) -> list[Path]:
        """Of the shards, and then of the files of labels."""
        return [own.path for own in self.files] + [t.contents[0].path for t in self.label_files]

    @property
    def digests(self) -> list[str]:
        return [own.sha256 for own in self.files] + [table.sha256 for table in self.label_files]


def is_sharded(path: Path, layout: Layout) -> bool:
    """Whether it is a pattern, or one file that is too large to be read as a table."""
    if patterns.is_pattern(path):
        return True
    try:
        found = ShardFile(path, layout.array)
    except (InputError, OSError):  # the reader of tables will say what is wrong
        return False
    read_whole = found.kind == "safetensors" and path.stat().st_size > MAX_TEXT_BYTES
    return read_whole or 8 * found.size * found.width > MAX_MATRIX_BYTES


def open_shard_set(pattern: Path, layout: Layout, check: bool = True) -> ShardSet:
    """`check` looks for shards that are missing, or are there twice."""
    label_paths = patterns.matching(Path(layout.labels)) if layout.labels else []
    paths = [path for path in patterns.matching(pattern) if path not in label_paths]
    if not paths or (layout.labels and not label_paths):
        raise InputError(f"No file matches {layout.labels if paths else pattern}.")
    if check and patterns.is_pattern(pattern):
        patterns.require_whole_series(pattern, paths)
    if len(label_paths) not in (0, 1, len(paths)):
        raise InputError(
            f"{len(paths)} shards have {len(label_paths)} files of labels. Give one for each, "
            f"or one for all. The shards are: {', '.join(patterns.relative_names(paths)[:20])}."
        )
    own = replace(layout, label=None) if label_paths else layout
    opened = [_opened(path, own, patterns.partitions(pattern, path)) for path in paths]
    files = [file for file, _ in opened]
    if not (filled := [file for file in files if file.size]):
        raise InputError(f"{pattern} holds no rows.")
    for file in filled:
        if file.width != filled[0].width:
            raise InputError(
                f"The shard {file.path} has {file.width} columns, not {filled[0].width}."
            )
    if check:
        _require_no_copies(filled)
    sizes = [file.size for file in files]
    counts = zip(label_paths, sizes if label_paths[1:] else [sum(sizes)], strict=False)
    label_files = [read_labels(replace(layout, labels=str(path)), n) for path, n in counts]
    tables = [(file.path, table) for file, table in opened if table is not None]
    labelled = [(t.contents[0].path, t) for t in label_files if len(t.X)] or tables
    return ShardSet(
        files,
        label_files,
        StoredRows([shard for file in filled for shard in file.shards], filled[0].width),
        _joined(labelled, "labels", not layout.legacy),
        _joined(tables, "weights", False),
        _joined(tables, "groups", not layout.legacy),
        _joined_ids(tables),
        _joined(tables, "splits", False),
    )


def _opened(path: Path, layout: Layout, shared: dict[str, str]) -> tuple[ShardFile, Table | None]:
    try:
        file = ShardFile(path, layout.array)
        if layout.label is not None and not (file.columns or shared):
            raise InputError("it has no labels. Name their files with dataset.labels.")
        return file, file.table(layout, shared) if file.size else None
    except FileNotFoundError:
        raise InputError(f"The shard {path} is missing.") from None
    except (InputError, OSError) as error:
        raise InputError(f"The shard {path} cannot be used: {error}") from None


def _require_no_copies(files: Sequence[ShardFile]) -> None:
    seen: dict[str, Path] = {}
    for file in files:
        if seen.setdefault(file.sha256, file.path) != file.path:
            raise InputError(
                f"The shard {file.path} is a copy of {seen[file.sha256]}, so its rows would count "
                f"twice. {patterns.OVERRULE}"
            )


def _present(tables: Sequence[tuple[Path, Table]], part: str) -> bool:
    lacking = [path for path, table in tables if getattr(table, part) is None]
    if 0 < len(lacking) < len(tables):
        raise InputError(f"The shard {lacking[0]} lacks the {part} that other shards have.")
    return not lacking


def _joined(tables: Sequence[tuple[Path, Table]], part: str, tidy: bool) -> np.ndarray | None:
    """Spellings are compared across all the shards, as they are within a table."""
    if not _present(tables, part):
        return None
    values = [np.asarray(getattr(table, part)) for _, table in tables]
    joined = np.concatenate(values)
    if not tidy:
        return joined
    places = [(str(path), len(own)) for (path, _), own in zip(tables, values, strict=True)]
    return tidied_labels(joined, part[:-1], places)


def _joined_ids(tables: Sequence[tuple[Path, Table]]) -> list[str] | None:
    if not _present(tables, "ids"):
        return None
    seen: dict[str, Path] = {}
    for path, table in tables:
        for name in table.ids or ():
            if seen.setdefault(name, path) != path:
                raise InputError(f"The id {name!r} is in both {seen[name]} and {path}.")
    return list(seen)
