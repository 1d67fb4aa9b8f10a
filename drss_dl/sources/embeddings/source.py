"""Embeddings are read as a table's numbers are, or streamed from shards, and may get a head."""

from collections.abc import Callable
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np
import torch
from omegaconf import DictConfig

from drss_dl._support.draft import drafted
from drss_dl._support.errors import InputError
from drss_dl._support.inputs import working_device
from drss_dl._support.storage import digest_file, digest_tensors
from drss_dl._support.stored_rows import SMALL_VALUES, StoredRows
from drss_dl.keeping.kept_set import KeptSet
from drss_dl.keeping.model import Model
from drss_dl.sources.dataset import Dataset, RowNumbers
from drss_dl.sources.embeddings.shard_export import write_reduced
from drss_dl.sources.embeddings.shard_sets import (
    ShardSet,
    is_pattern,
    is_sharded,
    matching,
    open_shard_set,
    relative_names,
)
from drss_dl.sources.encoder import Encoder
from drss_dl.sources.settings import as_path, choose_device
from drss_dl.sources.source import NewData, Reading, Record, staying_rows
from drss_dl.sources.splits import split_by_class
from drss_dl.sources.tables import source as tables
from drss_dl.sources.tables.reader import check_classes, read_labels
from drss_dl.sources.tables.reduce import reduced, require_same_format
from drss_dl.sources.tables.schema import Layout

NO_ENCODER = Encoder(None, None, 0, "", None, None)


def load(cfg: DictConfig, on_read: Callable[[Reading], None]) -> Dataset:
    path, layout = as_path(cfg.dataset.path).absolute(), tables.table_layout(cfg.dataset)
    if not is_sharded(path, layout):
        data = tables.load(cfg, on_read)
        return replace(data, key=digest_tensors({"features": data.features}), encoder=NO_ENCODER)
    if cfg.dataset.scale:
        raise InputError("dataset.scale is not for shards. Scale the embeddings as you write them.")
    found = open_shard_set(path, layout)
    assert found.labels is not None
    check_classes(found.labels, path)
    split = split_by_class(found.labels, cfg.dataset.split, cfg.seed)
    on_read(Reading(found.labels, split, found.groups))
    digests = [digest_file(own) for own in (*found.paths, *found.label_paths)]
    record = {"kind": "embeddings", "path": str(path), "layout": asdict(layout)}
    record |= {"shards": relative_names(found.paths), "sha256": " ".join(digests)}
    X = found.X.scanned_by(cfg.n_jobs, cfg.progress).on(working_device(choose_device(cfg.device)))
    each = [own.stat().st_size / max(1, n) for own, n in zip(found.paths, found.sizes, strict=True)]
    return Dataset(
        X if X.numel() > SMALL_VALUES or cfg.get("memory_limit") else X[:].double(),
        found.labels,
        found.ids or RowNumbers(len(X)),
        split,
        source_bytes=np.repeat(each, found.sizes),
        source=record,
        key=digest_tensors({}, f"{record['sha256']} {layout.array}"),
        encoder=NO_ENCODER,
        weights=found.weights,
        groups=found.groups,
    )


def load_new(model: Model, path: Path, cfg: DictConfig, labelled: bool) -> NewData:
    if not is_pattern(path):
        return tables.load_new(model, path, cfg, labelled)
    layout = tables.layout_of_new(model, cfg, labelled)
    layout = replace(layout, label=layout.label or "label") if labelled else layout
    found = open_shard_set(path, layout)
    X = projected(model.encoder, found.X)
    return NewData(found.ids, torch.as_tensor(np.asarray(X)), found.labels, found.weights)


def load_archive(record: Record, path: Path, model: Model, cfg: DictConfig) -> NewData:
    if "shards" not in record:
        return tables.load_archive(record, path, model, cfg)
    found = _reopened(record, path)[0]
    return NewData(None, projected(model.encoder, found.X), found.labels, found.weights)


def projected(encoder: Encoder | None, X: StoredRows) -> StoredRows:
    """Through the head, if there is one. Its few columns are held in memory."""
    if encoder is None or encoder.head_weight is None:
        return X
    narrow = torch.cat([encoder.project(batch) for _, batch in X.batches("Head")])
    return StoredRows.of(narrow).scanned_by(X.n_jobs, X.progress).on(X.device)


def export(record: Record, moved: Path | None, kept: KeptSet, target: Path) -> np.ndarray:
    if "shards" not in record:
        return tables.export(record, moved, kept, target)
    found, layout = _reopened(record, moved)
    stays, names = staying_rows(record, found.labels, kept), relative_names(found.paths)
    parts = np.split(stays, np.cumsum(found.sizes)[:-1])
    alone = not (is_pattern(Path(record["path"])) or found.label_paths)
    if alone:
        require_same_format(found.paths[0], target)
    elif found.label_paths:
        names = relative_names([*found.paths, *found.label_paths])
    with drafted(target) as draft:
        for path, name, own in zip(found.paths, names, parts, strict=False):
            write_reduced(path, layout, own, draft if alone else draft / name)
        label_parts = parts if found.label_paths[1:] else [stays]
        for path, name, own in zip(
            found.label_paths, names[len(parts) :], label_parts, strict=False
        ):
            labels = read_labels(replace(layout, labels=str(path)), len(own))
            (draft / name).parent.mkdir(parents=True, exist_ok=True)
            (draft / name).write_bytes(reduced(path, labels, layout, own))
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
    found = open_shard_set(pattern, layout)
    files, digests = [*found.paths, *found.label_paths], record["sha256"].split()
    if len(files) != len(digests):
        others = sorted(set(relative_names(found.paths)) - set(record["shards"]))
        raise InputError(f"{pattern} now matches other files than were certified: {others[:5]}.")
    for path, digest in zip(files, digests, strict=True):
        if digest_file(path) != digest:
            raise InputError(f"The shard {path} has changed since it was certified.")
    return found, layout
