"""Texts as a kind of input: columns of a table beside a label, or files in class folders."""

import logging
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from omegaconf import DictConfig, ListConfig

from drss_dl._support.errors import InputError
from drss_dl._support.storage import digest_tensors
from drss_dl.keeping.model import Model
from drss_dl.rows.copies import first_copies
from drss_dl.sources.cache import feature_cache
from drss_dl.sources.dataset import Dataset, RowNumbers
from drss_dl.sources.encoder import Encoder, probed
from drss_dl.sources.hub import HubModel
from drss_dl.sources.sample_cache import key_table, text_keys
from drss_dl.sources.settings import as_path, choose_device
from drss_dl.sources.source import Admit, NewData, Piece, Reading, Record, require_unchanged
from drss_dl.sources.splits import split_of
from drss_dl.sources.tables import source as tables
from drss_dl.sources.tables.items import Items, Wanted, read_items
from drss_dl.sources.tables.schema import Layout, Table
from drss_dl.sources.text.encoder import TextEncoder
from drss_dl.sources.text.folders import TextFiles
from drss_dl.sources.text.language import splits_into_fragments

log = logging.getLogger(__name__)

NAMES = ("text", "sentence", "utterance", "review", "content", "message", "question", "tweet")
TEXT = Wanted("text", NAMES, lambda cell: " " in cell or not cell.isascii())
MULTILINGUAL = "sentence-transformers/paraphrase-multilingual-MiniLM-L12-v2"
UNKNOWN = 0.25  # the share of the texts from which an encoder's ignorance is worth a warning


def load(cfg: DictConfig, on_read: Callable[[Reading], None]) -> Dataset:
    path, own, limit = as_path(cfg.dataset.path), cfg.backbone, cfg.dataset.max_length
    if limit is not None and (not isinstance(limit, int) or limit < 3):
        raise InputError(f"dataset.max_length must be a whole number of at least 3, not {limit!r}.")
    texts: Sequence[str]
    if path.is_dir():
        files = TextFiles.below(path)
        texts, column, notes = (
            files.texts(Layout(encoding=cfg.dataset.encoding)),
            None,
            tuple[str, ...](),
        )
        table = Table(np.zeros((len(texts), 0)), [], files.labels, ids=files.ids)
        record = _record(files, Layout(encoding=cfg.dataset.encoding))
    else:
        table, texts, column = items = _read(path, tables.table_layout(cfg.dataset), _chosen(cfg))
        record, notes = tables.record_of(path, table), items.describe(TEXT)
    assert table.labels is not None
    copies = first_copies(" ".join(text.casefold().split()) for text in texts)
    split = split_of(table.labels, table.splits, copies, cfg)
    on_read(Reading(table.labels, split, table.groups, notes, tables.class_names(table)))
    model, prompt = HubModel(str(own.weights or own.name)), own.get("prompt")
    if prompt is not None and not isinstance(prompt, str):
        raise InputError(f"backbone.prompt must be a text in quotes, not {prompt!r}.")
    encoder = TextEncoder(model, limit, choose_device(cfg.device), own.precision, prompt)
    found = encoder.encode(texts, feature_cache(cfg), own.batch_size, cfg.progress, cfg.n_jobs)
    log.info(
        "Encoder: ran on %d of %d texts. The others were cached.", found.n_computed, len(texts)
    )
    hints = []
    if found.n_unknown > UNKNOWN * len(texts):
        hints.append(
            f"in {found.n_unknown:,} of the texts most tokens are unknown to the encoder, so set "
            "backbone.name to a model for their language"
        )
    elif splits_into_fragments(encoder.network.tokenizer, texts):
        hints.append(
            "the encoder splits most words into fragments, as it does in a language that it was "
            f"not made for, so set backbone.name to a model for theirs, such as {MULTILINGUAL}"
        )
    if "e5-" in model.name.rpartition("/")[2] and not encoder.prompt:
        hints.append("e5 models expect \"backbone.prompt='query: '\"")
    for hint in hints:
        log.warning("Warning: %s.", hint)
    note = f"{found.n_cut:,} of {len(texts):,} were cut at the limit of {encoder.max_length} tokens"
    hub = {"revision": model.revision, "text": column, "max_length": encoder.max_length}
    hub |= {"encoding": record.get("encoding")}  # of a folder, which has no layout
    hub |= {"vocabulary": encoder.vocabulary, "prompt": encoder.prompt, "probe": probed(encoder)}
    return Dataset(
        found.values,
        table.labels,
        ids=table.names or RowNumbers(len(texts)),
        split=split,
        copies=copies,
        source_bytes=_sizes(texts),
        keys=key_table(text_keys(texts)),
        source=record | {"kind": "text", "text": column},
        key=digest_tensors({"features": found.values}),
        encoder=Encoder(
            model.name, None, 0, encoder.identity, None, None, None, own.precision, hub
        ),
        weights=table.weights,
        groups=table.groups,
        lines=table.lines,
        texts=texts,
        hints=hints,
        notes={"Texts": f"column {column!r}; {note}" if column else note} | tables.notes_on(table),
    )


def load_new(model: Model, path: Path, cfg: DictConfig, admit: Admit | None) -> NewData:
    if path.is_dir():
        files, layout = (
            TextFiles.below(path, admit is not None),
            tables.later_layout(model, cfg, False),
        )
        ids = [f"{path.resolve().name}/{name}" for name in files.ids] if admit else files.ids
        found = NewData(ids, None, files.labels, record=_record(files, layout))
        if admit is not None:
            admit(found)
        return _embedded(found, files.texts(layout), model, cfg)
    layout, column = tables.later_layout(model, cfg, admit is not None), _chosen(cfg)
    table = _read(path, layout, column, admit is not None).table
    found = tables.new_data(table, table.X, admit, kind="text", text=column)
    return _embedded(found, table.items, model, cfg)


def load_archive(record: Record, moved: Path | None, model: Model, cfg: DictConfig) -> NewData:
    record = tables.with_code_page(record, cfg)
    if "layout" in record:
        table = _certified(Piece(record, moved, np.asarray))
        return _embedded(tables.new_data(table, table.X), table.items, model, cfg)
    files = _certified_files(record, moved)
    layout = Layout(encoding=record["encoding"], code_page=tables.code_page_in(record))
    return _embedded(NewData(None, None, files.labels), files.texts(layout), model, cfg)


def export(piece: Piece, target: Path) -> np.ndarray:
    if "layout" in piece.record:
        return tables.export(piece, target, _certified)
    files = _certified_files(piece.record, piece.moved)
    files.copy(stays := piece.choose(files.labels), target)
    return stays


def export_joined(pieces: Sequence[Piece], target: Path) -> bool:
    are_tables = all("layout" in piece.record for piece in pieces)
    return are_tables and tables.export_joined(pieces, target, _certified)


def _embedded(found: NewData, texts: Sequence[str], model: Model, cfg: DictConfig) -> NewData:
    encoder = model.encoder.loaded(cfg.backbone.weights, choose_device(cfg.device))
    values = encoder.encode(texts, feature_cache(cfg), progress=bool(cfg.get("progress"))).values
    keys = key_table(text_keys(texts))
    return found._replace(X=model.encoder.project(values), sizes=_sizes(texts), keys=keys)


def _chosen(cfg: DictConfig) -> Any:
    return list(own) if isinstance(own := cfg.dataset.text, ListConfig) else own


def _sizes(texts: Sequence[str]) -> np.ndarray:
    return np.array([len(text.encode()) for text in texts])


def _record(files: TextFiles, layout: Layout) -> Record:
    read = {"encoding": layout.encoding, "code_page": layout.code_page, "sha256": files.sha256}
    return {"kind": "text", "path": str(files.root), **read}


def _certified_files(record: Record, moved: Path | None) -> TextFiles:
    files = TextFiles.below(moved or Path(record["path"]))
    require_unchanged(record, files.root, lambda: files.sha256)
    return files


def _certified(piece: Piece) -> Table:
    record, moved, *_ = piece
    path, layout = moved or Path(record["path"]), tables.moved_layout(record, moved)
    return tables.certified_table(record, path, lambda: _read(path, layout, record["text"]).table)


def _read(path: Path, layout: Layout, column: Any, labelled: bool = True) -> Items:
    items = read_items(path, layout, TEXT, column, labelled)
    if empty := sum(not text for text in items.cells):
        if 2 * empty > len(items.cells) and "id" not in layout.optional:
            raise InputError(f"{path}: most cells of {items.column!r} are empty. See dataset.text.")
        log.warning("%d of the texts in %s are empty.", empty, path)
    return items
