"""Predictions on samples that were not trained on: for the accuracy, and for choosing λ."""

import logging
import warnings
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from omegaconf import DictConfig
from torch import Tensor

from drss_dl._support.inputs import working_device
from drss_dl.app.settings import build_kernel, trains_head
from drss_dl.sources.dataset import Dataset
from drss_dl.sources.encoder import Encoder
from drss_dl.sources.settings import choose_device
from drss_dl.svm.fit import fit_l1_svm, fit_svm

log = logging.getLogger(__name__)

FOLDS, FOLDS_WITH_A_HEAD = 5, 3
POWERS = np.arange(-3, 2.6, 0.5)  # of ten, times a typical row's squared norm
ROUGH = 1e-5  # a gap that changes no prediction to speak of


class HeldOutPredictions(NamedTuple):
    """Held-out samples, with what one model or each of several made of them."""

    rows: np.ndarray
    predicted: np.ndarray  # (models, rows)
    method: str


def embed(data: Dataset, rows: np.ndarray, cfg: DictConfig) -> tuple[Tensor, Encoder | None]:
    """Every sample's embedding, under a head that is trained on these rows if the run has one."""
    if not trains_head(cfg):
        kernel = build_kernel(cfg)
        square = (
            kernel and kernel.name == "precomputed" and len(data.features) == data.features.shape[1]
        )
        return data.features[:, rows] if square else data.features, data.encoder
    from drss_dl.app.finetune import finetune  # tables need not wait for Lightning

    encoder = finetune(data, rows, cfg)
    return encoder.project(data.features), encoder


def choose_lam(data: Dataset, X: Tensor, cfg: DictConfig) -> float:
    """The largest λ within half a standard error of the best accuracy, since it certifies most."""
    train = data.split.train
    typical = 1.0 if build_kernel(cfg) else X[train].double().square().sum(1).median().item() + 1
    typical *= 1 if data.weights is None else data.weights[train].mean()
    grid = [float(f"{value:.2g}") for value in typical * 10**POWERS]
    if len(rows := data.split.validation):
        trial = HeldOutPredictions(
            rows, _predict(data, X, train, rows, grid, cfg), "the validation split"
        )
    else:
        trial = cross_validate(data, grid, cfg)
    accuracies = (trial.predicted == data.labels[trial.rows]).mean(1)
    best = accuracies.max()
    lam = grid[
        np.flatnonzero(accuracies >= best - (best * (1 - best) / len(trial.rows)) ** 0.5 / 2)[-1]
    ]
    log.info("Chose λ = %g, from %g to %g, by %s.", lam, grid[0], grid[-1], trial.method)
    return lam


def cross_validate(data: Dataset, lams: Sequence[float], cfg: DictConfig) -> HeldOutPredictions:
    """Each fold trains its own head, which would otherwise have seen the held-out labels."""
    count = FOLDS_WITH_A_HEAD if trains_head(cfg) else FOLDS
    folds = list(_folds(data, count, cfg.seed))
    parts = [
        _predict(data, embed(data, rest, cfg)[0], rest, held, lams, cfg) for rest, held in folds
    ]
    rows = np.concatenate([held for _, held in folds])
    return HeldOutPredictions(rows, np.concatenate(parts, axis=1), f"{count}-fold cross-validation")


def _folds(data: Dataset, count: int, seed: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    train = np.random.default_rng(seed).permutation(data.split.train)
    train = train[data.labels[train].argsort(kind="stable")]
    fold = np.arange(len(train)) % count
    for number in range(min(count, len(train))):
        yield np.sort(train[fold != number]), train[fold == number]


def _predict(
    data: Dataset,
    X: Tensor,
    train: np.ndarray,
    rows: np.ndarray,
    lams: Sequence[float],
    cfg: DictConfig,
) -> np.ndarray:
    labels, weights = data.labels[train], None if data.weights is None else data.weights[train]
    if len(set(labels.tolist())) < 2:
        return np.full((len(lams), len(rows)), labels[0])
    own = X[train].to(working_device(choose_device(cfg.device)), torch.float64)
    with warnings.catch_warnings(action="ignore"):  # these fits are not the user's
        if cfg.screen == "features":
            return np.array(
                [fit_l1_svm(own, labels, lam, weights, tol=ROUGH).predict(X[rows]) for lam in lams]
            )
        options = {"kernel": build_kernel(cfg), "multi_class": cfg.multi_class, "tol": ROUGH}
        return fit_svm(own, labels, list(lams), weights, cfg.loss, **options).predict(X[rows])
