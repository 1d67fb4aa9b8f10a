"""From a run's embeddings to their certificate."""

import logging
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from torch import Tensor

from drss_dl._support.inputs import working_device
from drss_dl._support.memory import require_dense_fits
from drss_dl.models.intake import Intake
from drss_dl.rows.stored_rows import StoredRows
from drss_dl.runs.scoring import choose_lam
from drss_dl.runs.settings import Settings, loss_terms
from drss_dl.runs.suspects import Suspects
from drss_dl.runs.training_data import TrainingData
from drss_dl.samples.roster import Roster
from drss_dl.screening.certificate import Certificate, FeatureCertificate
from drss_dl.screening.features import screen_features
from drss_dl.screening.samples import Screener, screen_samples
from drss_dl.screening.search.effort import NARROW
from drss_dl.shifts import RegionShift, Shift

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Screening:
    """All from which a run is written."""

    roster: Roster
    intake: Intake
    data: TrainingData
    embeddings: Any  # of each sample of the data: a tensor, or stored rows
    certificate: Certificate | FeatureCertificate
    X: Any  # the training samples' embeddings, in the certificate's order
    screener: Screener | None = None  # of samples, for the report's further certificates
    work: float = 0.0  # that the screener took for the certificate
    inputs: Any = None  # the texts or images of the roster's first rows, for the report
    suspects: Suspects | None = None  # if an update has carried them over
    about: dict[str, Any] = field(default_factory=dict)  # further keys of the summary

    @cached_property
    def labels(self) -> np.ndarray:
        return self.data.labels[self.data.split.train]


def screen(
    roster: Roster,
    intake: Intake,
    data: TrainingData,
    embeddings: Any,
    shift: Shift,
    settings: Settings,
) -> Screening:
    train = data.split.train
    lam = choose_lam(data, embeddings, settings) if settings.lam == "auto" else settings.lam
    X, labels = _training_rows(embeddings, train, settings), data.labels[train]
    weights, loss, rule = (
        None if data.weights is None else data.weights[train],
        settings.loss,
        settings.rule,
    )
    search = {
        name: getattr(settings, name) for name in ("effort", "time_limit", "n_jobs", "progress")
    }
    search["merge"], given = settings.keep.merge, (roster, intake, data, embeddings)
    if settings.screen == "features":
        return Screening(*given, screen_features(X, labels, lam, shift, weights, rule), X)
    if isinstance(shift, RegionShift) and X.shape[1] > NARROW:
        log.warning(
            "Warning: on rows of %d columns, regions often certify little, after a long search. "
            "%s usually does far better.",
            X.shape[1],
            "shift=group" if settings.data.kind == "table" else "head.dim=10, or shift=group,",
        )
    if isinstance(X, StoredRows):
        search |= {"multi_class": settings.multi_class, "memory_limit": settings.memory_limit}
        return Screening(
            *given, screen_samples(X, labels, lam, shift, weights, loss, rule, **search), X
        )
    terms = loss_terms(loss, settings.epsilon, labels)
    terms["multi_class"] = settings.multi_class
    screener = Screener(X, labels, lam, weights, kernel=settings.kernel, **terms)
    certificate = screener.certify(shift, rule, advice=True, **search)
    return Screening(*given, certificate, X, screener, screener.latest_work)


def _training_rows(embeddings: Any, train: np.ndarray, settings: Settings) -> Tensor | StoredRows:
    device = working_device(settings.device)
    if isinstance(embeddings, StoredRows) or settings.memory_limit is not None:
        rows = (
            StoredRows.of(embeddings).subset(train).scanned_by(settings.n_jobs, settings.progress)
        )
        if settings.audit:
            require_dense_fits(*rows.shape, "audit=true holds all rows at once, and so")
        return rows.on(device)
    return embeddings[train].to(device)
