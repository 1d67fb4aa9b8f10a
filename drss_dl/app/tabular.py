"""The table pipeline: no backbone and no head, so the rows are screened as they are."""

from typing import Any

import numpy as np
import torch
from omegaconf import DictConfig, OmegaConf

from drss_dl.app.screened import Screened
from drss_dl.app.settings import as_path, build_kernel, choose_device
from drss_dl.app.shifts import build_shift
from drss_dl.data.splits import split_by_class
from drss_dl.data.table import Layout
from drss_dl.data.tables import read_table
from drss_dl.errors import InputError
from drss_dl.inputs import CPU, working_device
from drss_dl.screening.certificate import Certificate, FeatureCertificate
from drss_dl.screening.features import screen_features
from drss_dl.screening.samples import screen_samples

LAYOUT_KEYS = ["label", "weight", "group", "id", "ignore", "header", "decimal"]


def screen_table(cfg: DictConfig) -> Screened:
    path, kernel = as_path(cfg.dataset.path), build_kernel(cfg)
    table = read_table(path, _layout(cfg))
    assert table.labels is not None
    all_labels, split = table.labels, split_by_class(table.labels, cfg.dataset.split, cfg.seed)
    train = split.train
    values = table.X
    if kernel and kernel.name == "precomputed" and len(values) == values.shape[1]:
        values = values[:, train]
    X = torch.from_numpy(values[train]).to(working_device(choose_device(cfg.device)))
    labels, weights = all_labels[train], None if table.weights is None else table.weights[train]
    shift = build_shift(cfg, labels if table.groups is None else table.groups[train])
    certificate: Certificate | FeatureCertificate
    if cfg.screen == "features":
        certificate = screen_features(X, labels, cfg.lam, shift, weights, cfg.rule)
    else:
        options = {
            name: cfg[name] for name in ("loss", "rule", "multi_class", "effort", "progress")
        }
        certificate = screen_samples(X, labels, cfg.lam, shift, weights, kernel=kernel, **options)
    layer = certificate.to(CPU).last_layer(X)

    def accuracy(rows: np.ndarray) -> float | None:
        return (
            float((layer.predict(values[rows]) == all_labels[rows]).mean()) if len(rows) else None
        )

    return Screened(
        certificate,
        X,
        labels,
        ids=[str(row) if table.ids is None else table.ids[row] for row in train],
        source_bytes=np.full(len(train), path.stat().st_size / len(all_labels)),
        validation_accuracy=accuracy(split.validation),
        test_accuracy=accuracy(split.test),
        lines=None if table.lines is None else [table.lines[row] for row in train],
        feature_names=None if kernel and kernel.name == "precomputed" else table.feature_names,
    )


def _layout(cfg: DictConfig) -> Layout:
    chosen: Any = OmegaConf.to_container(OmegaConf.masked_copy(cfg.dataset, LAYOUT_KEYS))
    if chosen["label"] is None:
        raise InputError("dataset.label must name a column.")
    if not isinstance(chosen["ignore"], list):
        chosen["ignore"] = [] if chosen["ignore"] is None else [chosen["ignore"]]
    return Layout(**chosen)
