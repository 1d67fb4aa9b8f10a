"""Embeddings are read as a table's numbers are, or streamed from shards, and may get a head."""

from collections.abc import Callable, Sequence
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np
import torch
from omegaconf import DictConfig

from drss_dl._support.draft import drafted
from drss_dl._support.errors import InputError
from drss_dl._support.inputs import working_device
from drss_dl._support.storage import digest_tensors
from drss_dl.keeping.model import Model
from drss_dl.rows.copies import first_equal_rows
from drss_dl.rows.stored_rows import SMALL_VALUES, StoredRows
from drss_dl.sources.dataset import Dataset, RowNumbers
from drss_dl.sources.embeddings.patterns import is_pattern, matching, relative_names, would_match
from drss_dl.sources.embeddings.shard_sets import ShardSet, is_sharded, open_shard_set
from drss_dl.sources.encoder import Encoder
from drss_dl.sources.settings import as_path, choose_device
from drss_dl.sources.source import Admit, NewData, Piece, Reading, Record
from drss_dl.sources.splits import split_of
from drss_dl.sources.tables import source as tables
from drss_dl.sources.tables.reader import check_classes, warn_of_idle_settings
from drss_dl.sources.tables.reduce import reduced, require_same_format
from drss_dl.sources.tables.schema import BY_NAME, Layout

NO_ENCODER = Encoder(None, None, 0, "", None, None)


def load(cfg: DictConfig, on_read: Callable[[Reading], None]) -> Dataset:
    path, layout = as_path(cfg.dataset.path).absolute(), tables.table_layout(cfg.dataset)
    if not is_sharded(path, layout):
        data = tables.load(cfg, on_read)
        return replace(data, key=digest_tensors({"features": data.features}), encoder=NO_ENCODER)
    if cfg.dataset.scale:
        raise InputError("dataset.scale is not for shards. Scale the embeddings as you write them.")
    found = open_shard_set(path, layout, cfg.dataset.get("check_shards", True))
    warn_of_idle_settings(layout, "shards", path)
    assert found.labels is not None
    check_classes(found.labels, path)
    copies = first_equal_rows(found.X.scanned_by(None, cfg.progress))
    split = split_of(found.labels, found.splits, copies, cfg)
    on_read(Reading(found.labels, split, found.groups))
    record = _record(path, found)
    X = found.X.scanned_by(cfg.n_jobs, cfg.progress).on(working_device(choose_device(cfg.device)))
    return Dataset(
        X if X.numel() > SMALL_VALUES or cfg.get("memory_limit") else X[:].double(),
        found.labels,
        found.ids or RowNumbers(len(X)),
        split,
        source_bytes=_sizes(found),
        source=record,
        copies=copies,
        key=digest_tensors({}, f"{record['sha256']} {layout.array}"),
        encoder=NO_ENCODER,
        weights=found.weights,
        groups=found.groups,
    )


def _record(path: Path, found: ShardSet) -> Record:
    stored = asdict(replace(found.layout, trained=None))
    record = {"kind": "embeddings", "path": str(path.absolute()), "layout": stored}
    names = relative_names([file.path for file in found.files])
    return record | {"shards": names, "sha256": " ".join(found.digests)}


def _sizes(found: ShardSet) -> np.ndarray:
    each = [file.path.stat().st_size / max(1, file.size) for file in found.files]
    return np.repeat(each, [file.size for file in found.files])


def load_new(model: Model, path: Path, cfg: DictConfig, admit: Admit | None) -> NewData:
    layout = tables.later_layout(model, cfg, admit is not None)
    if not is_sharded(path, layout):
        return tables.load_new(model, path, cfg, admit)
    layout = replace(layout, label=layout.label or BY_NAME) if admit else layout
    found = open_shard_set(path, layout, cfg.dataset.get("check_shards") is not False)
    if admit is not None:
        admit(NewData(found.ids, None, found.labels))
    X = torch.as_tensor(np.asarray(projected(model.encoder, found.X)))
    terms = found.labels, found.weights, found.groups, _record(path, found), _sizes(found)
    return NewData(found.ids, X, *terms)


def load_archive(record: Record, moved: Path | None, model: Model, cfg: DictConfig) -> NewData:
    if "shards" not in record:
        return tables.load_archive(record, moved, model, cfg)
    found = _reopened(tables.with_code_page(record, cfg), moved)[0]
    terms = found.labels, found.weights, found.groups, record, _sizes(found)
    return NewData(None, projected(model.encoder, found.X), *terms, splits=found.splits)


def projected(encoder: Encoder | None, X: StoredRows) -> StoredRows:
    """Through the head, if there is one. Its few columns are held in memory."""
    if encoder is None or encoder.head_weight is None:
        return X
    narrow = torch.cat([encoder.project(batch) for _, batch in X.batches("Head")])
    return StoredRows.of(narrow).scanned_by(X.n_jobs, X.progress).on(X.device)


def export_joined(pieces: Sequence[Piece], target: Path) -> bool:
    has_shards = any("shards" in piece.record for piece in pieces)
    return not has_shards and tables.export_joined(pieces, target)


def export(piece: Piece, target: Path) -> np.ndarray:
    record, moved, *_ = piece
    if "shards" not in record:
        return tables.export(piece, target)
    found, layout = _reopened(record, moved)
    stays, names = piece.choose(found.labels), relative_names(found.paths)
    parts = np.split(stays, np.cumsum([file.size for file in found.files])[:-1])
    alone = not (is_pattern(Path(record["path"])) or found.label_files)
    if alone:
        require_same_format(found.paths[0], target)
    for pattern in filter(None, (moved or record["path"], layout.labels)):
        if any(would_match(Path(pattern), target / name) for name in names):
            raise InputError(f"{pattern} would match the copies in {target}, as further samples.")
    label_parts = parts if found.label_files[1:] else [stays]
    with drafted(target) as draft:
        for file, name, own in zip(found.files, names, parts, strict=False):
            file.write_reduced(layout, own, draft if alone else draft / name)
        for table, name, own in zip(
            found.label_files, names[len(parts) :], label_parts, strict=False
        ):
            (draft / name).parent.mkdir(parents=True, exist_ok=True)
            (draft / name).write_bytes(reduced(table, layout, own))
    return stays


def _reopened(record: Record, moved: Path | None) -> tuple[ShardSet, Layout]:
    """The very files that were certified."""
    pattern = moved or Path(record["path"])
    layout = tables.moved_layout(record, moved, lambda own: any(map(Path.exists, matching(own))))
    present = matching(pattern)
    if is_pattern(pattern):
        for name in record["shards"]:
            if not any(path.as_posix().endswith(f"/{name}") for path in present):
                raise InputError(f"The shard {name} is missing from {pattern}.")
    found, digests = open_shard_set(pattern, layout, check=False), record["sha256"].split()
    if len(found.paths) != len(digests):
        names = relative_names([file.path for file in found.files])
        others = sorted(set(names) - set(record["shards"]))
        raise InputError(f"{pattern} now matches other files than were certified: {others[:5]}.")
    for path, own, digest in zip(found.paths, found.digests, digests, strict=True):
        if own != digest:
            raise InputError(f"The shard {path} has changed since it was certified.")
    return found, layout
