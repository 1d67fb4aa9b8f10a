"""Finding the embeddings of a roster's samples: in an archive, or else in their own files."""

import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from omegaconf import DictConfig

from drss_dl._support.errors import InputError
from drss_dl.keeping.archive import Archive
from drss_dl.keeping.model import Model
from drss_dl.rows.stored_rows import StoredRows, joined
from drss_dl.sources.roster import FORMAT, HELD_OUT, Roster
from drss_dl.sources.source import Record, source_of_record

log = logging.getLogger(__name__)


def is_own_archive(part: Record) -> bool:
    return "shards" in part


def gather(
    roster: Roster, model: Model, paths: Sequence[Path], cfg: DictConfig
) -> list[tuple[np.ndarray, Any]]:
    """For each part, its samples' serials and embeddings.

    `paths` are archives, and then the data of the parts that those lack, in their order.
    """
    stores = [roster, *(_opened(roster, path) for path in paths if FORMAT.recognises(path))]
    others = [path for path in paths if not FORMAT.recognises(path)]
    found: list[tuple[np.ndarray, Any]] = []
    for number, (part, start) in enumerate(zip(roster.parts, roster.starts, strict=False)):
        serials = roster.serials[
            (roster.serials >= start) & (roster.serials < start + part["count"])
        ]
        if not len(serials):
            continue
        digests = [own["sha256"] for own in roster.parts[: number + 1]]
        for store in stores:
            same = [own["sha256"] for own in store.parts[: number + 1]] == digests
            if same and np.isin(serials, store.embedded).all():
                found.append((serials, store.embeddings[np.searchsorted(store.embedded, serials)]))
                break
        else:
            X, keys = _read_again(part, others.pop(0) if others else None, model, cfg)
            rows = serials - start
            if part.get("kind") == "text" and roster.keys is not None:
                _require_same_texts(keys[rows], roster.keys[np.isin(roster.serials, serials)], part)
            found.append((serials, X.subset(rows) if is_own_archive(part) else X[rows]))
    return found


def as_rows(parts: Sequence[tuple[np.ndarray, Any]], cfg: DictConfig) -> StoredRows:
    rows = joined([StoredRows.of(X) for _, X in parts])
    return rows.scanned_by(cfg.get("n_jobs"), bool(cfg.get("progress")))


def archive_of(roster: Roster, parts: Sequence[tuple[np.ndarray, Any]]) -> Roster | None:
    """With all the embeddings that are not in shards, if there are any."""
    held = [(serials, X) for serials, X in parts if isinstance(X, torch.Tensor)]
    if not held:
        return None
    return roster.holding(np.concatenate([own for own, _ in held]), torch.cat([X for _, X in held]))


def for_refit(roster: Roster, parts: Sequence[tuple[np.ndarray, Any]], cfg: DictConfig) -> Archive:
    train = np.flatnonzero(roster.positions != HELD_OUT)
    X = as_rows(parts, cfg).subset(train)
    return Archive(X, roster.labels[train], reembedded=len(roster.parts))


def _opened(roster: Roster, path: Path) -> Roster:
    archive = Roster.load(path)
    if (archive.space, archive.parts[0]["sha256"]) != (roster.space, roster.parts[0]["sha256"]):
        raise InputError(f"{path} is the archive of other data, or of another encoder or head.")
    return archive


def _require_same_texts(keys: np.ndarray, certified: np.ndarray, part: Record) -> None:
    """The same bytes are other texts in another encoding. A key of zeros is not known."""
    if ((keys != certified).any(1) & certified.any(1)).any():
        raise InputError(
            f"{place_of(part)} does not give the texts that were certified. Name their encoding, "
            "as in dataset.encoding=cp1251."
        )


def _read_again(
    part: Record, moved: Path | None, model: Model, cfg: DictConfig
) -> tuple[StoredRows, Any]:
    path = moved or Path(place_of(part))
    if not is_own_archive(part):
        log.info("No archive holds the embeddings of %s, so it is read again.", path)
    try:
        new = source_of_record(part).load_archive(part, moved, model, cfg)
    except InputError as error:
        raise InputError(f"{error} Name the archive, or that data, with archive=...") from None
    return StoredRows.of(model.encoder.as_stored(new.X) if model.encoder else new.X), new.keys


def place_of(part: Record) -> str:
    reader = part.get("images") or {}
    return str(part.get("path") or reader.get("root") or reader["_target_"].rpartition(".")[2])
