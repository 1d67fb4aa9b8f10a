"""Many files of embeddings, named by a pattern, as one set of samples."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from drss_dl._support.errors import InputError
from drss_dl._support.memory import MAX_MATRIX_BYTES, MAX_TEXT_BYTES
from drss_dl.formats.shards import patterns
from drss_dl.formats.shards.shard_files import ShardFile
from drss_dl.formats.tables.cells import require_single_labels, tidied_labels
from drss_dl.formats.tables.reader import joined_layout, left_to_labels, read_labels
from drss_dl.formats.tables.schema import BY_NAME, Layout, Table
from drss_dl.formats.tables.usual_names import NO_ID
from drss_dl.rows.stored_rows import StoredRows


class ShardSet(NamedTuple):
    files: list[ShardFile]
    label_files: list[Table]  # none, one for all, or one for each
    X: StoredRows
    labels: np.ndarray | None
    weights: np.ndarray | None
    groups: np.ndarray | None
    ids: list[str] | None
    splits: np.ndarray | None
    layout: Layout  # with the columns that were found

    @property
    def paths(self) -> list[Path]:
        """Of the shards, and then of the files of labels."""
        return [own.path for own in self.files] + [t.contents[0].path for t in self.label_files]

    @property
    def digests(self) -> list[str]:
        return [own.sha256 for own in self.files] + [table.sha256 for table in self.label_files]

    def path_of(self, row: int) -> Path:
        ends = np.cumsum([own.size for own in self.files])
        return self.files[int(ends.searchsorted(row, "right"))].path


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
    tables = [(file.path, table) for file, table in opened if table is not None]
    used = _common_layout(layout, tables)
    rest = left_to_labels(layout, used)
    label_files = [read_labels(replace(rest, labels=str(path)), n) for path, n in counts]
    listed = [(table.contents[0].path, table) for table in label_files if len(table.X)]
    if (labels := _joined(listed or tables, "labels", layout)) is not None:
        require_single_labels(labels, layout)
    return ShardSet(
        files,
        label_files,
        StoredRows([shard for file in filled for shard in file.shards], filled[0].width),
        labels,
        _joined(tables, "weights"),
        _joined(tables, "groups", layout),
        _joined_ids(listed if listed and used.id is None else tables),
        _joined(listed if listed and used.split is None else tables, "splits"),
        joined_layout(layout, used, _common_layout(layout, listed)) if listed else used,
    )


def _common_layout(asked: Layout, tables: Sequence[tuple[Path, Table]]) -> Layout:
    """A part that the files call by different names is looked for anew in each."""
    layouts, parts = [table.layout or asked for _, table in tables], dict[str, Any]()
    for part in ("label", "id", "split"):
        first, *others = {getattr(own, part) for own in layouts}
        parts[part] = BY_NAME if others else first
    return replace(asked, found=sorted({part for own in layouts for part in own.found}), **parts)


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


def _joined(
    tables: Sequence[tuple[Path, Table]], part: str, layout: Layout | None = None
) -> np.ndarray | None:
    """With a layout, spellings are compared across all the shards, as they are within a table."""
    if not _present(tables, part):
        return None
    values = [np.asarray(getattr(table, part)) for _, table in tables]
    joined = np.concatenate(values)
    if layout is None:
        return joined
    places = [(str(path), len(own)) for (path, _), own in zip(tables, values, strict=True)]
    return tidied_labels(joined, part[:-1], layout, places)


def _joined_ids(tables: Sequence[tuple[Path, Table]]) -> list[str] | None:
    if not _present(tables, "ids"):
        return None
    seen: dict[str, Path] = {}
    for path, table in tables:
        for name in table.ids or ():
            if seen.setdefault(name, path) != path:
                raise InputError(f"The id {name!r} is in both {seen[name]} and {path}. {NO_ID}")
    return list(seen)
