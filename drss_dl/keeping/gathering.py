"""Collecting the embeddings of a kept set's samples: from archives, or else from their files."""

import logging
import os
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from drss_dl._support.errors import InputError
from drss_dl._support.inputs import as_array, column_names
from drss_dl._support.names import known_targets
from drss_dl._support.storage import as_path
from drss_dl.formats.in_memory import as_source
from drss_dl.formats.tables.content import Source
from drss_dl.keeping.kept_samples import KeptSamples
from drss_dl.migrations.run_folder import upgraded_archive
from drss_dl.models.encoding_terms import Work
from drss_dl.rows.stored_rows import StoredRows, joined
from drss_dl.samples.archive import FORMAT, Archive
from drss_dl.samples.locating import Located, MissingSourceError, exists, locate
from drss_dl.samples.roster import UNKNOWN
from drss_dl.samples.samples import Samples

log = logging.getLogger(__name__)


def check_archive(archive: Any) -> Any:
    """Only its form, since it is not read unless it is needed. It gives a tuple or a list."""
    if archive is None or column_names(archive) is not None:
        return None if archive is None else [archive]
    parts = archive if isinstance(archive, tuple | list) else [archive]
    if parts and all(isinstance(part, str | os.PathLike) for part in parts):
        for path in filter(lambda own: not exists(own), paths := list(map(as_path, parts))):
            warnings.warn(f"The archive {path} does not exist, so it is of no use.", stacklevel=4)
        return paths
    if len(parts) not in (2, 3):
        raise InputError("archive must be (X, y), (X, y, weights), a path, or a list of paths.")
    return tuple(parts)


def gather(
    kept: KeptSamples,
    named: Any,
    wanted: np.ndarray,
    at_hand: Sequence[Archive] = (),
    work: Work = Work(),  # noqa: B008
    given: Mapping[str, Any] = {},
) -> Archive:
    """`named` is from `check_archive`. Its data, or else the run's, gives the `wanted` rows."""
    roster, intake = kept.roster, kept.model.intake
    if isinstance(named, tuple):
        X, y, *weights = named
        weights = [as_array(own) for own in weights if own is not None]
        own = Archive.of_positions(
            roster, kept.n_total, kept.model.encoded(X), as_array(y), *weights
        )
        return Archive.joined([own, *at_hand]) if len(own) < wanted.sum() else own
    files = [own for own in named if isinstance(own, Path) and FORMAT.recognises(own)]
    sources = [as_source(own) for own in named if not any(own is file for file in files)]
    found = [*(_load(path, kept) for path in files), *at_hand]
    needed = wanted.copy()
    for archive in found:
        needed[archive.rows[archive.rows < len(roster)]] = False

    def read(source: Source) -> Samples:
        return intake.read(source, given, labelled=True)

    if sources and roster.keys is None and not roster.parts[0].kind:
        return _of_tables(kept, list(map(read, sources)), work)
    deleted = needed.copy()
    deleted[kept.rows] = False
    try:
        for located in locate(roster, deleted, sources, read, given.get("encoding")):
            found[:0] = _embedded(kept, located, needed, work)
    except MissingSourceError as error:
        raise MissingSourceError(
            f"{error} Name the archive, or that data, with archive=..."
        ) from None
    whole = Archive.joined(found or [Archive(kept.rows, kept.embeddings)])
    if isinstance(whole.X, StoredRows):
        return replace(whole, X=whole.X.scanned_by(work.n_jobs, work.progress))
    return whole


def _load(path: Path, kept: KeptSamples) -> Archive:
    tensors, fields, version = FORMAT.read_with_version(path)
    if version < FORMAT.version:
        return upgraded_archive(tensors, fields, kept.roster, kept.n_total)
    return Archive.unpack(tensors)


def _embedded(
    kept: KeptSamples, found: Located, needed: np.ndarray, work: Work
) -> Iterator[Archive]:
    """A forgotten sample never goes through the encoder again, and so never into its cache."""
    samples, rows, is_known = found
    is_labelled = (kept.roster.targets[rows] == UNKNOWN) | (not is_known)
    chosen = needed[rows] if is_known else np.ones(len(rows), bool)  # a fingerprint needs them all
    if not len(places := np.flatnonzero(chosen & (rows != UNKNOWN))):
        return
    if not samples.part.shards:
        log.info("No archive holds the embeddings of %s, so it is read again.", samples.part.name)
    X, order = kept.model.intake.embed(samples, work, places), rows[places].argsort()
    if (np.diff(order) < 0).any():
        X, places = X[:][order], places[order]
    assert samples.labels is not None
    is_repeatable = kept.model.encoder is None or not (
        kept.model.encoder.backbone or kept.model.encoder.head_weight is not None
    )
    if not (is_known or is_repeatable):
        raise InputError(f"{samples.part.name} has changed since it was certified.")
    needed[rows[places]] = False
    labels = samples.labels[places] if is_labelled[places].any() else None
    weights = samples.weights[places] if samples.weights is not None else np.ones(len(places))
    yield Archive(rows[places], X, labels, weights, np.full(len(places), is_known))


def _of_tables(kept: KeptSamples, tables: Sequence[Samples], work: Work) -> Archive:
    """For a kept set from `keep`, whose samples were never in any file."""
    X = joined([StoredRows.of(kept.model.intake.embed(own, work)) for own in tables])
    if kept.model.target is not None:
        values = np.concatenate([np.asarray(own.labels) for own in tables])
        return Archive.of_positions(kept.roster, kept.n_total, X, values)
    classes = np.array(kept.model.classes)  # since two files may spell one label as 3 and as "3"
    targets = torch.cat([known_targets(own.labels, kept.model.classes) for own in tables])
    return Archive.of_positions(kept.roster, kept.n_total, X, classes[targets.numpy()])
