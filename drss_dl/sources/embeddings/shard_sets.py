"""Many files of embeddings, named by a pattern, as one set of samples."""

import glob
import os
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from drss_dl._support.errors import InputError
from drss_dl._support.memory import MAX_MATRIX_BYTES
from drss_dl._support.stored_rows import StoredRows
from drss_dl.sources.embeddings.shard_files import ShardFile, open_shard_file
from drss_dl.sources.tables.reader import read_labels
from drss_dl.sources.tables.schema import Layout, Table

NUMBERED = re.compile(r"(.*?)(\d+)(-of-(\d+)\D*)")  # such as train-00003-of-00010.parquet


class ShardSet(NamedTuple):
    paths: list[Path]
    sizes: list[int]  # the rows of each
    label_paths: list[Path]  # none, one for all, or one for each
    X: StoredRows
    labels: np.ndarray | None
    weights: np.ndarray | None
    groups: np.ndarray | None
    ids: list[str] | None


def is_pattern(path: Path) -> bool:
    return glob.has_magic(str(path)) and not path.exists()


def is_sharded(path: Path, layout: Layout) -> bool:
    """Whether it is a pattern, or one file that is too large to be read as a table."""
    if is_pattern(path):
        return True
    try:
        found = open_shard_file(path, layout.array)
    except (InputError, OSError):  # the reader of tables will say what is wrong
        return False
    return 8 * found.size * found.width > MAX_MATRIX_BYTES


def matching(pattern: Path) -> list[Path]:
    """In natural order, so that part-2 comes before part-10."""
    if not is_pattern(pattern):
        return [pattern]
    names = glob.glob(str(pattern), recursive=True)  # noqa: PTH207 (it may be absolute)
    paths = [Path(name).absolute() for name in sorted(names, key=_natural)]
    return [path for path in paths if not path.is_dir()]


def relative_names(paths: Sequence[Path]) -> list[str]:
    root = os.path.commonpath([path.absolute().parent for path in paths])
    return [path.absolute().relative_to(root).as_posix() for path in paths]


def open_shard_set(pattern: Path, layout: Layout) -> ShardSet:
    label_paths = matching(Path(layout.labels)) if layout.labels else []
    paths = [path for path in matching(pattern) if path not in label_paths]
    if not paths or (layout.labels and not label_paths):
        raise InputError(f"No file matches {layout.labels if paths else pattern}.")
    _require_complete(paths)
    if len(label_paths) not in (0, 1, len(paths)):
        raise InputError(
            f"{len(paths)} shards have {len(label_paths)} files of labels. Give one for each "
            f"shard, or one for all. The shards are: {', '.join(relative_names(paths)[:20])}."
        )
    own = replace(layout, label=None) if label_paths else layout
    opened = [_opened(path, own) for path in paths]
    files = [(path, *found) for path, found in zip(paths, opened, strict=True) if found[0].size]
    if not files:
        raise InputError(f"{pattern} holds no rows.")
    width, sizes = files[0][1].width, [file.size for file, _ in opened]
    for path, file, _ in files:
        if file.width != width:
            raise InputError(f"The shard {path} has {file.width} columns, not {width}.")
    tables = [(path, table) for path, _, table in files if table is not None]
    labels, weights, groups, ids = (
        _joined(tables, n) for n in ("labels", "weights", "groups", "ids")
    )
    if label_paths:
        counts = zip(label_paths, sizes if label_paths[1:] else [sum(sizes)], strict=True)
        read = [(p, read_labels(replace(layout, labels=str(p)), n)) for p, n in counts if n]
        labels = _joined(read, "labels")
    if ids is not None and len(np.unique(ids)) < len(ids):
        raise InputError(f"The ids in {layout.id!r} are not all different across the shards.")
    X = StoredRows([shard for _, file, _ in files for shard in file.shards], width)
    return ShardSet(
        paths, sizes, label_paths, X, labels, weights, groups, None if ids is None else ids.tolist()
    )


def _opened(path: Path, layout: Layout) -> tuple[ShardFile, Table | None]:
    try:
        file = open_shard_file(path, layout.array)
        if layout.label is not None and not file.columns:
            raise InputError("it has no labels. Name their files with dataset.labels.")
        return file, file.table(layout) if file.size else None
    except FileNotFoundError:
        raise InputError(f"The shard {path} is missing.") from None
    except (InputError, OSError) as error:
        raise InputError(f"The shard {path} cannot be used: {error}") from None


def _joined(tables: Sequence[tuple[Path, Table]], part: str) -> np.ndarray | None:
    if any(getattr(table, part) is None for _, table in tables):
        return None
    values = [np.asarray(getattr(table, part)) for _, table in tables]
    for (path, _), own in zip(tables, values, strict=True):
        if (own.dtype.kind == "U") != (values[0].dtype.kind == "U"):
            raise InputError(f"The {part} are words in one of {tables[0][0]} and {path} only.")
    return np.concatenate(values)


def _require_complete(paths: Sequence[Path]) -> None:
    """A gap in a numbered series is a lost shard. A pattern may still choose a run of them."""
    series: dict[tuple[Path, str, str, int], list[int]] = {}
    for path in paths:
        if found := NUMBERED.fullmatch(path.name):
            start, number, end, _ = found.groups()
            series.setdefault((path.parent, start, end, len(number)), []).append(int(number))
    for (folder, start, end, digits), numbers in series.items():
        total = int(re.findall(r"\d+", end)[0])
        first = 0 if 0 in numbers or not (folder / f"{start}{total:0{digits}}{end}").exists() else 1
        for number in range(first, first + min(total, 10**6)):
            if not (path := folder / f"{start}{number:0{digits}}{end}").exists():
                raise InputError(f"The shard {path} is missing.")


def _natural(name: str) -> tuple[list[object], str]:
    return [int(p) if n % 2 else p for n, p in enumerate(re.split(r"([0-9]+)", name))], name
