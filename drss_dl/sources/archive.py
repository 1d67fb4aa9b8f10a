"""Reading an archive from files: the run's own data, and then each batch that was added."""

import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
from omegaconf import DictConfig, OmegaConf

from drss_dl._support.errors import InputError
from drss_dl._support.storage import PathLike
from drss_dl.keeping.archive import Archive
from drss_dl.keeping.kept_samples import KeptSamples
from drss_dl.keeping.names import known_targets
from drss_dl.rows.stored_rows import StoredRows, joined
from drss_dl.sources import roster
from drss_dl.sources.embeddings.patterns import matching
from drss_dl.sources.embeddings.shard_sets import is_sharded, open_shard_set
from drss_dl.sources.gathering import for_refit, gather
from drss_dl.sources.settings import as_path
from drss_dl.sources.source import (
    NewData,
    certified_split,
    of_known_classes,
    source_named,
    source_of_record,
)
from drss_dl.sources.tables.schema import Layout

DEFAULTS = {
    "dataset": dict.fromkeys(["text", "image"]),
    "backbone": {"weights": None},
    "device": "cpu",
}


def warn_if_missing(archive: Iterable[PathLike]) -> None:
    """It is no error yet, since a refit may not need it."""
    for path in map(as_path, archive):
        if not any(map(Path.exists, [path, *matching(path)])):
            warnings.warn(f"The archive {path} does not exist, so it is of no use.", stacklevel=5)


def read_archive(
    kept: KeptSamples, paths: Sequence[PathLike], cfg: DictConfig | None = None
) -> Archive:
    cfg, model, record = cfg or OmegaConf.create(DEFAULTS), kept.model, kept.source
    first, *batches = map(as_path, paths)
    if roster.FORMAT.recognises(first):
        return _from_own(kept, roster.Roster.load(first), cfg)
    if len(batches) != len(kept.batches):
        raise InputError(
            f"This kept set has taken in {len(kept.batches)} batches, so its archive is a list of "
            f"{len(kept.batches) + 1} paths: the certified data, and then each batch in order."
        )
    if record is None:
        parts = [_labelled(kept, first, cfg)]
    else:
        whole = source_of_record(record).load_archive(record, first, model, cfg)
        assert whole.labels is not None
        train = certified_split(record, whole.labels, whole.splits).train
        weights = None if whole.weights is None else whole.weights[train]
        X = StoredRows.of(model.encoder.as_stored(whole.X) if model.encoder else whole.X)
        parts = [NewData(None, X.subset(train), whole.labels[train], weights)]
    parts += [_labelled(kept, path, cfg) for path in batches]
    X = joined([StoredRows.of(part.X) for part in parts])
    classes = np.array(model.classes)  # since two files may spell one label as 3 and as "3"
    labels = np.concatenate(
        [classes[known_targets(p.labels, model.classes).numpy()] for p in parts]
    )
    weights = np.concatenate([np.ones(len(p.X)) if p.weights is None else p.weights for p in parts])
    X = X.scanned_by(cfg.get("n_jobs"), bool(cfg.get("progress")))
    return Archive(X, labels, weights, reembedded=record is not None and model.encoder is not None)


def _from_own(kept: KeptSamples, own: roster.Roster, cfg: DictConfig) -> Archive:
    """Nothing but the kept set's own fingerprints vouches for it."""
    return for_refit(own, gather(own, kept.model, [], cfg), cfg)._replace(reembedded=0)


def _labelled(kept: KeptSamples, path: Path, cfg: DictConfig) -> NewData:
    encoder = kept.model.encoder
    if encoder is None and is_sharded(path, Layout()):
        found = open_shard_set(path, Layout())
        return NewData(None, found.X, found.labels)
    admit = of_known_classes(kept.model)
    new = source_named(encoder.kind if encoder else "table").load_new(kept.model, path, cfg, admit)
    return new._replace(X=encoder.as_stored(new.X)) if encoder else new
