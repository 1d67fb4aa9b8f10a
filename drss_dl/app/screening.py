"""From a run's samples to their certificate, with the accuracy of its model."""

import logging
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from omegaconf import DictConfig
from torch import Tensor

from drss_dl._support.inputs import CPU, working_device
from drss_dl._support.memory import require_dense_fits
from drss_dl.app.scoring import (
    FEW,
    HeldOutPredictions,
    calibration_rows,
    choose_lam,
    cross_validate,
)
from drss_dl.app.settings import build_kernel, trains_head
from drss_dl.app.shifts import build_shift
from drss_dl.rows.stored_rows import StoredRows
from drss_dl.screening.certificate import Certificate, FeatureCertificate
from drss_dl.screening.features import screen_features
from drss_dl.screening.samples import Screener, screen_samples
from drss_dl.screening.search.effort import NARROW
from drss_dl.shifts import RegionShift, Shift
from drss_dl.sources.dataset import Dataset
from drss_dl.sources.encoder import Encoder
from drss_dl.sources.settings import choose_device
from drss_dl.svm.fit import LastLayer

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Screening:
    data: Dataset
    certificate: Certificate | FeatureCertificate
    screener: Screener | None  # of samples, for the report's further certificates
    embeddings: Any  # of every sample: a tensor, or stored rows
    X: Any  # the training samples' embeddings, in the certificate's order
    encoder: Encoder | None
    trials: dict[str, HeldOutPredictions]  # "validation", "test", and "folds" if those are few
    work: float  # that the screener took for the certificate

    @cached_property
    def labels(self) -> np.ndarray:
        return self.data.labels[self.data.split.train]

    @cached_property
    def ids(self) -> list[str]:
        return [self.data.ids[row] for row in self.data.split.train]

    @property
    def feature_names(self) -> list[str] | None:
        """Of X's columns, if they are a table's."""
        kernel, columns = vars(self.certificate).get("kernel"), self.data.columns
        plain = self.encoder is None and not (kernel and kernel.name == "precomputed")
        return columns.feature_names if columns and plain else None

    @property
    def scored(self) -> str:
        """The trial whose figures are reported."""
        return next(name for name in ("test", "validation", "folds") if name in self.trials)

    def accuracy(self, name: str) -> float | None:
        trial = self.trials.get(name)
        return (
            None
            if trial is None
            else float((trial.predicted == self.data.labels[trial.rows]).mean())
        )


def screen(
    data: Dataset, embedded: tuple[Any, Encoder | None], cfg: DictConfig, shift: Shift | None = None
) -> Screening:
    (embeddings, encoder), train = embedded, data.split.train
    lam = choose_lam(data, embeddings, cfg) if cfg.lam == "auto" else cfg.lam
    X, labels = _training_rows(embeddings, train, cfg), data.labels[train]
    weights = None if data.weights is None else data.weights[train]
    shift = shift or build_shift(
        cfg, labels if data.groups is None else data.groups[train], data.class_names
    )
    certificate: Certificate | FeatureCertificate
    search = {name: cfg.get(name) for name in ("effort", "time_limit", "n_jobs", "progress")}
    search["merge"] = bool(cfg.keep.get("merge"))
    if isinstance(shift, RegionShift) and X.shape[1] > NARROW and cfg.screen == "samples":
        remedy = "shift=group" if cfg.dataset.kind == "table" else "head.dim=10, or shift=group,"
        log.warning(
            "Warning: on rows of %d columns, regions often certify little, after a long search. "
            "%s usually does far better.",
            X.shape[1],
            remedy,
        )
    if cfg.screen == "features":
        screener, certificate = None, screen_features(X, labels, lam, shift, weights, cfg.rule)
    elif isinstance(X, StoredRows):
        options = {"multi_class": cfg.multi_class, "memory_limit": cfg.get("memory_limit")}
        screener, certificate = (
            None,
            screen_samples(X, labels, lam, shift, weights, cfg.loss, cfg.rule, **options, **search),
        )
    else:
        screener = Screener(
            X, labels, lam, weights, cfg.loss, build_kernel(cfg), multi_class=cfg.multi_class
        )
        certificate = screener.certify(shift, cfg.rule, advice=True, **search)
    layer = certificate.to(CPU).last_layer(X.cpu() if isinstance(X, Tensor) else None)
    held_out = {"validation": data.split.validation, "test": data.split.test}
    trials = {
        name: HeldOutPredictions(rows, _predict(layer, embeddings, rows)[None], f"the {name} split")
        for name, rows in held_out.items()
        if len(rows)
    }
    has_seen_labels = encoder and encoder.head_weight is not None and not trains_head(cfg)
    calibrates = cfg.screen == "samples" and not has_seen_labels
    if not trials or (calibrates and len(calibration_rows(data)) < FEW):
        trials["folds"] = cross_validate(data, [lam], cfg)
    if has_seen_labels and "folds" in trials:  # so those scores would promise too much
        trials["folds"] = trials["folds"]._replace(scores=None)
    return Screening(
        data,
        certificate,
        screener,
        embeddings,
        X,
        encoder,
        trials,
        screener.latest_work if screener else 0,
    )


def _training_rows(embeddings: Any, train: np.ndarray, cfg: DictConfig) -> Tensor | StoredRows:
    device = working_device(choose_device(cfg.device))
    if isinstance(embeddings, StoredRows) or cfg.get("memory_limit") is not None:
        rows = StoredRows.of(embeddings).subset(train).scanned_by(cfg.n_jobs, cfg.progress)
        if cfg.audit:
            require_dense_fits(*rows.shape, "audit=true holds all rows at once, and so")
        return rows.on(device)
    return embeddings[train].to(device)


def _predict(layer: LastLayer, embeddings: Any, rows: np.ndarray) -> np.ndarray:
    if not isinstance(embeddings, StoredRows):
        return layer.predict(embeddings[rows])
    return np.concatenate([layer.predict(X) for _, X in embeddings.subset(rows).batches("Scoring")])
