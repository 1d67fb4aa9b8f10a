"""The `train` command."""

import logging
from functools import partial
from typing import Any

import numpy as np
from omegaconf import DictConfig, OmegaConf
from torch import Tensor

from drss_dl.app.hydra_job import run_job
from drss_dl.app.memo import Memo
from drss_dl.app.outputs import Summary, check_outputs, write_outputs
from drss_dl.app.own_test_set import with_leak_noted, with_test_set
from drss_dl.app.scoring import embed
from drss_dl.app.screening import screen
from drss_dl.app.settings import build_kernel, check_class_count, check_settings
from drss_dl.app.shifts import build_shift
from drss_dl.app.summary_text import facts, next_step, print_facts
from drss_dl.app.weighting import weighted
from drss_dl.runs.names import REPORT
from drss_dl.screening.audit import audit
from drss_dl.screening.certificate import SCOPE, Certificate
from drss_dl.screening.proof.merging import require_mergeable
from drss_dl.sources.dataset import Dataset
from drss_dl.sources.encoder import Encoder
from drss_dl.sources.settings import as_path
from drss_dl.sources.source import Reading, source_named
from drss_dl.svm.losses import get_loss

log = logging.getLogger(__name__)


def train(cfg: DictConfig, memo: Memo | None = None) -> Summary:
    """Run the pipeline, write its files into `cfg.output_dir`, and return its summary."""
    check_settings(cfg)
    check_outputs(cfg)
    settings = OmegaConf.masked_copy(
        cfg,
        [
            "backbone",
            "head",
            "kernel",
            "seed",
            "device",
            "class_weight",
            "group_weight",
            "memory_limit",
        ],
    )
    key = f"{settings} {cfg.dataset} {_resolved(cfg.dataset)}"
    data, embedded = (memo or Memo()).fetch(key, partial(prepare, cfg))
    run = screen(data, embedded, cfg)
    found = None
    if cfg.audit and isinstance(run.certificate, Certificate):
        found = audit(run.certificate, run.X, run.labels, progress=cfg.progress)
        if found.violations:
            raise RuntimeError(f"The audit refuted the certificate, so none was written. {found}")
    folder = as_path(cfg.output_dir).absolute()
    summary = write_outputs(run, found, cfg)
    lines = facts(summary) | {"Files": f"{folder} (open {REPORT})"}
    if summary["screened"] == "samples":
        lines["Next"] = next_step(folder)
    print_facts(lines, SCOPE)
    return summary


def prepare(cfg: DictConfig) -> tuple[Dataset, tuple[Tensor, Encoder | None]]:
    """All that does not depend on λ or the shift."""
    data = source_named(cfg.dataset.kind).load(cfg, partial(_on_read, cfg))
    data = weighted(with_leak_noted(with_test_set(data, cfg)), cfg)
    return data, embed(data, data.split.train, cfg)


def _resolved(settings: DictConfig) -> Any:
    """A table of images needs no root, and so cannot resolve the reader of folders."""
    keys = [str(key) for key in settings if key != "source" or settings.get("path") is None]
    return [
        OmegaConf.to_container(value, resolve=True) if OmegaConf.is_config(value) else value
        for value in (OmegaConf.select(settings, key) for key in keys)
    ]


def _on_read(cfg: DictConfig, reading: Reading) -> None:
    counts = len(reading.labels), len(np.unique(reading.labels)), len(reading.split.train)
    log.info("Read {:,} samples in {:,} classes, and will screen {:,} of them.".format(*counts))
    check_class_count(counts[1], cfg)
    for note in reading.notes:
        log.info("%s", note)
    groups = reading.labels if reading.groups is None else reading.groups
    shift = build_shift(cfg, groups[reading.split.train], reading.class_names)  # to fail early
    if cfg.keep.get("merge") and cfg.screen == "samples":
        require_mergeable(shift, get_loss(cfg.loss), build_kernel(cfg) is not None)


def main() -> None:
    run_job("train", partial(train, memo=Memo()))
