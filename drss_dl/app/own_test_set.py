"""A test set of the user's own, which is read as a later file is."""

import logging
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from omegaconf import DictConfig, OmegaConf

from drss_dl._support.errors import InputError
from drss_dl._support.inputs import encode_labels, find_label
from drss_dl.keeping.model import Model
from drss_dl.rows.stored_rows import StoredRows, joined
from drss_dl.sources.dataset import Dataset
from drss_dl.sources.settings import as_path
from drss_dl.sources.source import source_named

log = logging.getLogger(__name__)


def with_test_set(data: Dataset, cfg: DictConfig) -> Dataset:
    if cfg.dataset.get("test") is None:
        return data
    path, classes = as_path(cfg.dataset.test), encode_labels(data.labels, "labels")[0]

    def admit(labels: Any) -> np.ndarray:
        distinct, places = encode_labels(labels, "The test set's label")
        try:
            return np.array([classes[find_label(own, classes, "class")] for own in distinct])[
                places
            ]
        except InputError as error:
            raise InputError(f"{path}: {error}") from None

    layout = data.source.get("layout")
    reader = Model(
        torch.zeros(1),
        torch.zeros(1),
        classes,
        layout=layout and layout | {"labels": None},
        encoder=data.encoder,
        columns=data.columns,
    )
    own = OmegaConf.create({key: cfg[key] for key in ("device", "cache_dir", "progress")})
    own.update(backbone={"weights": None}, dataset=dict.fromkeys(["text", "image"]))
    test = source_named(cfg.dataset.kind).load_new(reader, path, own, lambda new: admit(new.labels))
    n, count = len(data.labels), len(test.X)
    assert test.record is not None
    if data.groups is not None and test.groups is None:
        raise InputError(f"{path} lacks the column of groups that the training data has.")
    ids = test.ids if test.ids and set(test.ids).isdisjoint(data.ids) else None

    def both(first: Any, second: Any, fill: float = 0) -> Any:
        if first is None:
            return None
        rest = np.full((count, *np.shape(first)[1:]), fill) if second is None else second
        return np.concatenate([first, rest])

    is_stored = isinstance(data.features, StoredRows)
    return replace(
        data,
        features=_below(data.features, test.X) if is_stored else torch.cat([data.features, test.X]),
        labels=both(data.labels, admit(test.labels)),
        ids=[*data.ids, *(ids or (f"test/{own}" for own in test.ids or range(count)))],
        split=data.split._replace(test=np.append(data.split.test, np.arange(n, n + count))),
        source_bytes=both(data.source_bytes, test.sizes),
        tests=[test.record | {"count": count, "is_test": True}],
        copies=both(data.copies, np.arange(n, n + count)),
        weights=both(data.weights, test.weights, 1),
        groups=both(data.groups, test.groups),
        lines=both(data.lines, test.lines),
        keys=None if data.keys is None else both(data.keys, test.keys).astype(np.uint8),
    )


def with_leak_noted(data: Dataset) -> Dataset:
    """Equal texts or images have equal keys."""
    if data.keys is None or not len(data.split.test):
        return data
    trained = set(map(bytes, data.keys[data.split.train]))
    if not (count := sum(bytes(key) in trained for key in data.keys[data.split.test])):
        return data
    hint = (
        f"{count:,} of the {len(data.split.test):,} test samples are also training samples "
        "(duplicates), so the test accuracy is too high"
    )
    log.warning("Warning: %s.", hint)
    return replace(data, hints=[*data.hints, hint])


def _below(rows: StoredRows, more: Any) -> StoredRows:
    return (
        joined([rows, StoredRows.of(more)]).scanned_by(rows.n_jobs, rows.progress).on(rows.device)
    )
