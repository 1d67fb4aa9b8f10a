"""Tables as a kind of input."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import asdict, fields, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from omegaconf import DictConfig, OmegaConf

from drss_dl._support.draft import drafted
from drss_dl._support.errors import InputError
from drss_dl._support.storage import digest_file
from drss_dl.keeping.model import Model
from drss_dl.rows.copies import first_equal_rows
from drss_dl.sources.dataset import Dataset, RowNumbers
from drss_dl.sources.model_inputs import code_page_of, layout_like, trained_column
from drss_dl.sources.settings import as_path
from drss_dl.sources.source import (
    Admit,
    NewData,
    Piece,
    Reading,
    Record,
    require_unchanged,
)
from drss_dl.sources.splits import split_of
from drss_dl.sources.tables.columns import Columns, is_matrix, uneven_scales
from drss_dl.sources.tables.joining import Rows, joined_file
from drss_dl.sources.tables.kinds import label_copies
from drss_dl.sources.tables.reader import read_labels, read_table
from drss_dl.sources.tables.reduce import reduced, require_same_format
from drss_dl.sources.tables.schema import BY_NAME, Dialect, Layout, Table

log = logging.getLogger(__name__)

LISTS = ("ignore", "include", "categorical")
# What a record lacks if the release that wrote it had no such setting.
UNRECORDED = {"legacy": True, "quotes": True, "revision": 0, "na_classes": []}


def load(cfg: DictConfig, on_read: Callable[[Reading], None]) -> Dataset:
    path, layout = as_path(cfg.dataset.path), table_layout(cfg.dataset)
    table = read_table(path, layout)
    assert table.labels is not None
    copies = first_equal_rows(table.X)
    split = split_of(table.labels, table.splits, copies, cfg)
    if (scale := cfg.dataset.get("scale", False)) == "auto":
        is_gram = "precomputed" in (cfg.kernel, OmegaConf.select(cfg, "kernel.name"))
        scale = not (is_gram or is_matrix(table))
    columns = Columns.fit(table, split.train, scale)
    features = torch.from_numpy(columns.apply(table) if scale or table.has_cells else table.X)
    embeddings, hints = cfg.dataset.kind == "embeddings", []
    if not (scale or embeddings) and uneven_scales(table):
        hints.append("the columns' scales differ widely, so try dataset.scale=true")
    if gaps := int(np.isnan(table.X).sum()):
        log.info(
            "Filled %d empty cells: numbers with the median, words with a word of their own.", gaps
        )
    hints += [
        f"the column {name!r} repeats the label, so see dataset.ignore"
        for name in label_copies(table)
    ]
    on_read(
        Reading(
            table.labels,
            split,
            table.groups,
            tuple(f"Hint: {hint}." for hint in hints),
            class_names(table),
        )
    )

    return Dataset(
        features,
        table.labels,
        ids=table.names or RowNumbers(len(features)),
        split=split,
        copies=copies,
        source_bytes=np.full(len(features), path.stat().st_size / len(features)),
        source=record_of(path, table),
        weights=table.weights,
        groups=table.groups,
        lines=table.lines,
        columns=columns,
        left_out=table.left_out,
        hints=hints,
        notes=notes_on(table),
    )


def class_names(table: Table) -> Sequence[str]:
    return table.dialect.class_names if table.dialect else ()


def notes_on(table: Table) -> dict[str, str]:
    count = 0 if table.rows is None else len(table.sheet.lines) - len(table.rows)
    return {"No label": f"{count:,} rows were left out"} if count else {}


def load_new(model: Model, path: Path, cfg: DictConfig, admit: Admit | None) -> NewData:
    labelled = admit is not None
    layout = _given_layout(model, cfg, labelled)
    layout["label"] = layout["label"] if layout["label"] is not None or not labelled else BY_NAME
    if path.is_dir():
        raise InputError(f"This kept set was not made from images, so {path} must be a table.")
    table, X = model.read_table(path, **layout)
    return new_data(table, X, admit)


def new_data(table: Table, X: Any, admit: Admit | None = None, **record: Any) -> NewData:
    """`record` is what `export` needs beyond the table's own."""
    assert table.layout is not None
    content, later = table.contents[0], table.layout.trained
    record |= record_of(content.path, table) | {"later": later and later.pack()}
    ids, sizes = table.ids and list(table.ids), np.full(len(X), len(content.stored) / len(X))
    terms = table.labels, table.weights, table.groups, record, sizes, table.lines
    found = NewData(ids, X, *terms, splits=table.splits)  # type: ignore[arg-type]
    if admit is not None:
        admit(found)
    return found


def record_of(path: Path, table: Table) -> Record:
    """With the columns as they were found, so that the same bytes give the same rows again."""
    assert table.layout is not None
    stored = asdict(table.layout) | {"trained": table.dialect and table.dialect.pack()}
    return {"path": str(path.absolute()), "layout": stored, "sha256": table.sha256}


def later_layout(model: Model, cfg: DictConfig, labelled: bool) -> Layout:
    return layout_like(model, _given_layout(model, cfg, labelled))


def list_layout(model: Model, cfg: DictConfig) -> Layout:
    """For a list of a run's samples, such as those to forget, to relabel or to weigh."""
    code_page, classes = cfg.dataset.encoding or code_page_of(model), list(map(str, model.classes))
    return Layout(features=[], header=True, code_page=code_page, known_classes=classes)


def _given_layout(model: Model, cfg: DictConfig, labelled: bool) -> dict[str, Any]:
    given: Any = OmegaConf.to_container(cfg.dataset, resolve=True)
    known = {key.name for key in fields(Layout)}
    layout = {key: value for key, value in given.items() if value is not None and key in known}
    if "na_classes" in layout:
        layout["na_classes"] = _words(layout["na_classes"])
    if not labelled:
        return layout | {"label": None, "labels": None}
    return layout if "label" in layout else layout | {"label": trained_column(model, "label")}


def load_archive(record: Record, moved: Path | None, model: Model, cfg: DictConfig) -> NewData:
    """For a refit without a head, the values' fingerprint decides, so the file may be resaved."""
    path, layout = moved or Path(record["path"]), moved_layout(with_code_page(record, cfg), moved)
    table = (
        read_table(path, layout)
        if model.encoder is None and "count" not in record
        else certified_table(record, path, lambda: read_table(path, layout))
    )
    X = torch.from_numpy(model.columns.apply(table) if model.columns else table.X)
    return new_data(
        table, model.encoder.project(X) if model.encoder and not model.encoder.backbone else X
    )


def moved_layout(
    record: Record, moved: Path | None, exists: Callable[[Path], bool] = Path.exists
) -> Layout:
    """A file of labels that is gone is looked for beside the data."""
    later = record.get("later") and Dialect.unpack(record["later"])
    stored = UNRECORDED | record["layout"] | {"code_page": code_page_in(record)}
    layout = Layout(**stored | {"trained": later})  # the same bytes read the same
    if moved and layout.labels and not exists(Path(layout.labels)):
        return replace(layout, labels=str(moved.with_name(Path(layout.labels).name)))
    return layout


def with_code_page(record: Record, cfg: DictConfig) -> Record:
    given = OmegaConf.select(cfg, "dataset.encoding")
    return record | {"code_page": record.get("code_page") or given}


def code_page_in(record: Record) -> str:
    """Earlier releases chose one, mostly cp1252, and did not record it for every kind of file."""
    layout = record.get("layout") or {}
    known = (layout.get("trained") or {}).get("encoding"), layout.get("code_page")
    choices = *known, record.get("code_page")
    return next((own for own in choices if own not in (None, "utf-8")), "cp1252")


def _read_certified(piece: Piece) -> Table:
    path = piece.moved or Path(piece.record["path"])
    layout = moved_layout(piece.record, piece.moved)
    return certified_table(piece.record, path, lambda: read_table(path, layout))


def export_joined(
    pieces: Sequence[Piece], target: Path, read: Callable[[Piece], Table] = _read_certified
) -> bool:
    tables = list(map(read, pieces))
    for table, piece in zip(tables, pieces, strict=True):
        is_recorded = "trained" in piece.record["layout"]
        if not is_recorded and table.dialect and table.dialect.encoding not in (None, "utf-8"):
            return False  # only a copy of its bytes is sure to be right
    rows = [Rows(t, p.choose(t.labels), p.labels) for t, p in zip(tables, pieces, strict=True)]
    if (content := joined_file(rows)) is None:
        return False
    require_same_format(tables[0].contents[0].path, target)
    with drafted(target) as draft:
        draft.write_bytes(content)
    return True


def export(
    piece: Piece, target: Path, read: Callable[[Piece], Table] = _read_certified
) -> np.ndarray:
    table, record, layout = read(piece), piece.record, moved_layout(piece.record, piece.moved)
    path, stays = table.contents[0].path, piece.choose(table.labels)
    if layout.labels is None:
        require_same_format(path, target)
    with drafted(target) as draft:
        if layout.labels is None:
            draft.write_bytes(reduced(table, layout, stays))
            return stays
        draft.mkdir()
        labels = read_labels(replace(layout, id=None, split=None), len(stays))
        require_unchanged(record, path, lambda: f"{table.contents[0].sha256} {labels.sha256}")
        for own in (table, labels):
            with (draft / own.contents[0].path.name).open("xb") as file:
                file.write(reduced(own, layout, stays))
    return stays


def table_layout(settings: DictConfig) -> Layout:
    names = [str(key) for key in settings if key not in ("root", "source")]
    given: Any = OmegaConf.to_container(OmegaConf.masked_copy(settings, names), resolve=True)
    chosen = {key.name: given[key.name] for key in fields(Layout) if key.name in given}
    chosen |= {"prefers_vectors": given["kind"] == "embeddings"}
    if chosen["label"] is None and given["kind"] not in ("text", "images"):
        chosen["label"] = BY_NAME
    for part in ("id", "split"):
        is_column = isinstance(column := given.get(part), str | int) and column is not False
        chosen[part] = BY_NAME if column == "auto" else column if is_column else None
    if chosen.get("na_classes") is not None:
        chosen["na_classes"] = _words(chosen["na_classes"])
    for key in LISTS:
        if not isinstance(value := chosen.get(key), list):
            chosen[key] = [] if value is None else [value]
    if chosen.get("labels") is not None:
        chosen["labels"] = str(as_path(chosen["labels"]).absolute())
    return Layout(**chosen)


def _words(given: Any) -> list[str]:
    """The command line reads the word null as None."""
    listed = given if isinstance(given, list) else [given]
    return ["null" if word is None else str(word) for word in listed]


def certified_table(record: Record, path: Path, read: Callable[[], Table]) -> Table:
    """The table that `read` gives, if it has the certified bytes."""
    try:
        table = read()
    except InputError:  # a change to the file is the likelier cause, and the more useful to name
        labels = moved_layout(record, path).labels
        paths = [path, *([Path(labels)] if labels else [])]
        require_unchanged(record, path, lambda: " ".join(map(digest_file, paths)))
        raise
    require_unchanged(record, path, lambda: table.sha256)
    return table
