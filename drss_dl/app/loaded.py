"""A run's samples, as features, whatever kind of data they came from."""

import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, field, fields
from pathlib import Path
from typing import Any

import numpy as np
import torch
from omegaconf import DictConfig, OmegaConf
from PIL import Image
from torch import Tensor

from drss_dl.app.settings import as_path
from drss_dl.data.splits import Split, split_by_class
from drss_dl.data.table import Layout
from drss_dl.data.tables import read_table
from drss_dl.encoders.columns import Columns, uneven_scales
from drss_dl.encoders.encoder import Encoder
from drss_dl.errors import InputError
from drss_dl.storage import digest_file, digest_tensors

log = logging.getLogger(__name__)

LISTS = ("ignore", "include", "categorical")


@dataclass(frozen=True, eq=False)
class Loaded:
    """Every sample, in the order of the source, held-out ones included."""

    features: Tensor  # (n, width), before any head
    labels: np.ndarray
    ids: Sequence[str]  # file names, or row numbers from 0
    split: Split
    source_bytes: np.ndarray  # what each sample takes in the user's storage
    source: dict[str, Any]  # how `export` finds and recognises the data
    key: str = ""  # a hash of the features, if a head may be trained on them
    encoder: Encoder | None = None  # with no head yet
    weights: np.ndarray | None = None
    groups: np.ndarray | None = None
    lines: Sequence[int] | None = None
    columns: Columns | None = None
    left_out: Mapping[str, str] = field(default_factory=dict)
    hints: Sequence[str] = ()
    picture: Callable[[int], Image.Image] | None = None


def load_table(cfg: DictConfig) -> Loaded:
    """A table, or embeddings that were made elsewhere."""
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
    source = {
        "path": str(path.absolute()),
        "layout": asdict(layout),
        "sha256": files_digest(path, layout),
    }
    return Loaded(
        features,
        table.labels,
        ids=table.ids or [str(row) for row in range(len(features))],
        split=split,
        source_bytes=np.full(len(features), path.stat().st_size / len(features)),
        source=source,
        key=digest_tensors({"features": features}) if embeddings else "",
        encoder=Encoder(None, None, 0, "", None, None) if embeddings else None,
        weights=table.weights,
        groups=table.groups,
        lines=table.lines,
        columns=columns,
        left_out=table.left_out,
        hints=hints,
    )


def table_layout(settings: DictConfig) -> Layout:
    given: Any = OmegaConf.to_container(settings, resolve=True)
    chosen = {key.name: given[key.name] for key in fields(Layout) if key.name in given}
    if chosen["label"] is None:
        raise InputError("dataset.label must name a column.")
    for key in LISTS:
        if not isinstance(value := chosen.get(key), list):
            chosen[key] = [] if value is None else [value]
    if chosen.get("labels") is not None:
        chosen["labels"] = str(as_path(chosen["labels"]).absolute())
    return Layout(**chosen)


def files_digest(path: Path, layout: Layout) -> str:
    return " ".join(map(digest_file, [path, *([Path(layout.labels)] if layout.labels else [])]))
