"""Tables as a kind of input."""

import logging
from collections.abc import Callable
from dataclasses import asdict, fields, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from omegaconf import DictConfig, OmegaConf

from drss_dl._support.draft import drafted
from drss_dl._support.errors import InputError
from drss_dl._support.storage import digest_file
from drss_dl.keeping.kept_set import KeptSet
from drss_dl.keeping.model import Model
from drss_dl.sources.dataset import Dataset
from drss_dl.sources.model_inputs import layout_like, trained_column
from drss_dl.sources.settings import as_path
from drss_dl.sources.source import NewData, Reading, Record, require_unchanged, staying_rows
from drss_dl.sources.splits import split_by_class
from drss_dl.sources.tables.columns import Columns, uneven_scales
from drss_dl.sources.tables.kinds import label_copies
from drss_dl.sources.tables.reader import read_labels, read_table
from drss_dl.sources.tables.reduce import reduced, require_same_format
from drss_dl.sources.tables.schema import Layout, Table

log = logging.getLogger(__name__)

LISTS = ("ignore", "include", "categorical")


def load(cfg: DictConfig, on_read: Callable[[Reading], None]) -> Dataset:
    path, layout = as_path(cfg.dataset.path), table_layout(cfg.dataset)
    table = read_table(path, layout)
    assert table.labels is not None
    split, scale = (
        split_by_class(table.labels, cfg.dataset.split, cfg.seed),
        bool(cfg.dataset.get("scale")),
    )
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
    on_read(Reading(table.labels, split, table.groups, tuple(f"Hint: {hint}." for hint in hints)))

    return Dataset(
        features,
        table.labels,
        ids=table.ids or [str(row) for row in range(len(features))],
        split=split,
        source_bytes=np.full(len(features), path.stat().st_size / len(features)),
        source=record_of(path, layout, table),
        weights=table.weights,
        groups=table.groups,
        lines=table.lines,
        columns=columns,
        left_out=table.left_out,
        hints=hints,
    )


def load_new(model: Model, path: Path, cfg: DictConfig, labelled: bool) -> NewData:
    layout = _given_layout(model, cfg, labelled)
    layout["label"] = layout["label"] if layout["label"] is not None or not labelled else "label"
    if path.is_dir():
        raise InputError(f"This kept set was not made from images, so {path} must be a table.")
    table, X = model.read_table(path, **layout)
    return NewData(None if table.ids is None else list(table.ids), X, table.labels, table.weights)


def record_of(path: Path, layout: Layout, table: Table) -> Record:
    stored = asdict(layout) | {"trained": table.dialect and table.dialect.pack()}
    return {"path": str(path.absolute()), "layout": stored, "sha256": table.sha256}


def later_layout(model: Model, cfg: DictConfig, labelled: bool) -> Layout:
    return layout_like(model, _given_layout(model, cfg, labelled))


def _given_layout(model: Model, cfg: DictConfig, labelled: bool) -> dict[str, Any]:
    given: Any = OmegaConf.to_container(cfg.dataset, resolve=True)
    known = {key.name for key in fields(Layout)}
    layout = {key: value for key, value in given.items() if value is not None and key in known}
    if not labelled:
        return layout | {"label": None, "labels": None}
    return layout if "label" in layout else layout | {"label": trained_column(model, "label")}


def load_archive(record: Record, path: Path, model: Model, cfg: DictConfig) -> NewData:
    """Without a head, the fingerprint of the values decides, so the file may have been resaved."""
    layout = moved_layout(record, path)
    table = (
        read_table(path, layout)
        if model.encoder is None
        else certified_table(record, path, lambda: read_table(path, layout))
    )
    X = torch.from_numpy(model.columns.apply(table) if model.columns else table.X)
    X = model.encoder.project(X) if model.encoder else X
    return NewData(None, X, table.labels, table.weights)


def moved_layout(
    record: Record, moved: Path | None, exists: Callable[[Path], bool] = Path.exists
) -> Layout:
    """A file of labels that is gone is looked for beside the data."""
    layout = Layout(**record["layout"] | {"trained": None})  # the same bytes read the same
    if moved and layout.labels and not exists(Path(layout.labels)):
        return replace(layout, labels=str(moved.with_name(Path(layout.labels).name)))
    return layout


def export(record: Record, moved: Path | None, kept: KeptSet, target: Path) -> np.ndarray:
    return export_rows(record, moved, kept, target, read_table)


def export_rows(
    record: Record,
    moved: Path | None,
    kept: KeptSet,
    target: Path,
    read: Callable[[Path, Layout], Table],
) -> np.ndarray:
    path, layout = moved or Path(record["path"]), moved_layout(record, moved)
    if kept.model.kernel and kept.model.kernel.name == "precomputed":
        raise InputError(
            "A precomputed kernel cannot be exported. The kept set holds its kept part."
        )
    table = certified_table(record, path, lambda: read(path, layout))
    if layout.labels is None:
        require_same_format(path, target)
    stays = staying_rows(record, table.labels, kept)
    with drafted(target) as draft:
        if layout.labels is None:
            draft.write_bytes(reduced(table, layout, stays))
            return stays
        draft.mkdir()
        labels = read_labels(layout, len(stays))
        require_unchanged(record, path, lambda: f"{table.contents[0].sha256} {labels.sha256}")
        for own in (table, labels):
            with (draft / own.contents[0].path.name).open("xb") as file:
                file.write(reduced(own, layout, stays))
    return stays


def table_layout(settings: DictConfig) -> Layout:
    given: Any = OmegaConf.to_container(settings, resolve=True)
    chosen = {key.name: given[key.name] for key in fields(Layout) if key.name in given}
    chosen |= {"prefers_vectors": given["kind"] == "embeddings", "tidy_arrays": True}
    if chosen["label"] is None and given["kind"] != "text":
        raise InputError("dataset.label must name a column.")
    for key in LISTS:
        if not isinstance(value := chosen.get(key), list):
            chosen[key] = [] if value is None else [value]
    if chosen.get("labels") is not None:
        chosen["labels"] = str(as_path(chosen["labels"]).absolute())
    return Layout(**chosen)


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
