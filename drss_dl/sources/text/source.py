"""Texts as a kind of input: one column of a table, beside a label."""

import logging
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from omegaconf import DictConfig

from drss_dl._support.errors import InputError
from drss_dl._support.storage import digest_tensors
from drss_dl.keeping.model import Model
from drss_dl.sources.cache import Cache
from drss_dl.sources.dataset import Dataset
from drss_dl.sources.encoder import Encoder
from drss_dl.sources.hub import HubModel
from drss_dl.sources.sample_cache import key_table, text_keys
from drss_dl.sources.settings import as_path, choose_device
from drss_dl.sources.source import Admit, NewData, Piece, Reading, Record
from drss_dl.sources.splits import split_by_class
from drss_dl.sources.tables import source as tables
from drss_dl.sources.tables.items import Items, Wanted, read_items
from drss_dl.sources.tables.schema import Layout, Table
from drss_dl.sources.text.encoder import TextEncoder

log = logging.getLogger(__name__)

NAMES = ("text", "sentence", "utterance", "review", "content", "message", "question", "tweet")
TEXT = Wanted("text", NAMES, lambda cell: " " in cell or not cell.isascii())


def load(cfg: DictConfig, on_read: Callable[[Reading], None]) -> Dataset:
    path, own, limit = as_path(cfg.dataset.path), cfg.backbone, cfg.dataset.max_length
    if limit is not None and (not isinstance(limit, int) or limit < 3):
        raise InputError(f"dataset.max_length must be a whole number of at least 3, not {limit!r}.")
    table, texts, layout, column = items = _read(
        path, tables.table_layout(cfg.dataset), cfg.dataset.text
    )
    assert table.labels is not None
    split = split_by_class(table.labels, cfg.dataset.split, cfg.seed)
    on_read(Reading(table.labels, split, table.groups, items.describe(TEXT)))
    model = HubModel(str(own.weights or own.name))
    encoder = TextEncoder(model, limit, choose_device(cfg.device), own.precision)
    cache = Cache(as_path(cfg.cache_dir) / "features")
    features, cut, computed = encoder.encode(texts, cache, own.batch_size, cfg.progress, cfg.n_jobs)
    log.info("Encoder: ran on %d of %d texts. The others were cached.", computed, len(texts))
    note = f"{cut:,} of {len(texts):,} were cut at the limit of {encoder.max_length} tokens"
    hub = {"revision": model.revision, "text": column, "max_length": encoder.max_length}
    return Dataset(
        features,
        table.labels,
        ids=table.ids or [str(row) for row in range(len(texts))],
        split=split,
        source_bytes=_sizes(texts),
        keys=key_table(text_keys(texts)),
        source=tables.record_of(path, layout, table) | {"kind": "text", "text": column},
        key=digest_tensors({"features": features}),
        encoder=Encoder(
            model.name,
            None,
            0,
            encoder.identity,
            None,
            None,
            precision=own.precision,
            hub=hub | {"vocabulary": encoder.vocabulary},
        ),
        weights=table.weights,
        groups=table.groups,
        lines=table.lines,
        texts=texts,
        notes={"Texts": f"column {column!r}; {note}"},
    )


def load_new(model: Model, path: Path, cfg: DictConfig, admit: Admit | None) -> NewData:
    layout = tables.later_layout(model, cfg, labelled := admit is not None)
    table, _, _, column = _read(path, layout, cfg.dataset.text, labelled)
    if admit is not None:
        admit(table.labels)
    return _embedded(table, cfg.dataset.text if layout.trained else column, model, cfg)


def load_archive(record: Record, moved: Path | None, model: Model, cfg: DictConfig) -> NewData:
    return _embedded(_certified(record, moved), record["text"], model, cfg)


def _embedded(table: Table, column: Any, model: Model, cfg: DictConfig) -> NewData:
    X = model.encoder.embed(table.items, cfg.backbone.weights, choose_device(cfg.device))
    found = tables.new_data(table, X, kind="text", text=column)
    return found._replace(sizes=_sizes(table.items), keys=key_table(text_keys(table.items)))


def _sizes(texts: Sequence[str]) -> np.ndarray:
    return np.array([len(text.encode()) for text in texts])


def _certified(record: Record, moved: Path | None) -> Table:
    path, layout = moved or Path(record["path"]), tables.moved_layout(record, moved)
    return tables.certified_table(record, path, lambda: _read(path, layout, record["text"]).table)


def _of_piece(piece: Piece) -> Table:
    return _certified(piece.record, piece.moved)


export = partial(tables.export, read=_of_piece)
export_joined = partial(tables.export_joined, read=_of_piece)


def _read(
    path: Path,
    layout: Layout,
    column: str | None,
    labelled: bool = True,
) -> Items:
    items = read_items(path, layout, TEXT, column, labelled)
    if empty := sum(not text for text in items.cells):
        if 2 * empty > len(items.cells) and not layout.optional:
            raise InputError(f"{path}: most cells of {items.column!r} are empty. See dataset.text.")
        log.warning("%d of the texts in %s are empty.", empty, path)
    return items
