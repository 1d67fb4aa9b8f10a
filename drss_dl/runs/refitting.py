"""A run's refit: other weights or another λ, which become part of it in its own folder."""

import logging
import math
import time
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from torch import Tensor

from drss_dl._support.errors import InputError
from drss_dl.keeping.kept_set import KeptSet
from drss_dl.keeping.update import Gather, proven, update
from drss_dl.runs.evaluation import evaluated, informed, with_folds
from drss_dl.runs.names import (
    ARCHIVE,
    CERTIFICATE,
    EXPLANATIONS,
    KEPT_SET,
    MODEL,
    PREDICTIONS,
    RESTORE,
    SAMPLES,
    SUSPECTS,
)
from drss_dl.runs.predictions import write_predictions
from drss_dl.runs.publishing import Destination, write_model, write_summary
from drss_dl.runs.requests import Options
from drss_dl.runs.stored import Stored
from drss_dl.runs.summary import Summary, of_kept_set
from drss_dl.runs.summary_text import ASSURANCES, NO_PROBABILITIES
from drss_dl.runs.training_data import TrainingData
from drss_dl.samples.change import Change
from drss_dl.shifts import RegionShift

log = logging.getLogger(__name__)


def refit(
    stored: Stored,
    change: Change,
    archive: Gather | None,
    is_named: bool,
    strict: bool,
    options: Options,
) -> tuple[KeptSet, Summary]:
    """The run's own archive is the last resort, so that a covered refit stays "certified"."""
    start, was_read, device = time.perf_counter(), [], options.work.device

    def read(wanted: Any) -> Any:
        assert archive is not None
        was_read.append(True)
        return archive(wanted)

    kept = (update if is_named else proven)(stored.kept, change, strict, archive and read, device)
    model, took = kept.model, time.perf_counter() - start
    kept, figures = evaluated(kept, stored.at_hand, again=kept.followed != stored.kept.followed)
    if archive and stored.kept.model.calibration and kept.model.calibration is None:
        kept = _cross_validated(kept, stored, archive, options)
    merged = f", and the means of {kept.n_merged:,} more," if kept.n_merged else ""
    total = kept.n_total - len(kept.forgotten)
    log.info("%s", ASSURANCES[model.assurance])
    log.info("%s", f"Refitted from {len(kept):,} of {total:,} samples{merged} in {took:.2f} s.")
    if kept.model.calibration is None and not model.target:
        log.info("%s", NO_PROBABILITIES)
    if was_read:
        log.info("%s", f"{model.n_fetched:,} deleted samples came back from the archive.")
    elif is_named:
        log.info("The archive was not needed, and was not read.")
    return kept, figures


def _cross_validated(kept: KeptSet, stored: Stored, archive: Gather, options: Options) -> KeptSet:
    """A run with no held-out samples calibrates on folds of its archive, as training did."""
    if stored.archive is None or stored.has_learnt_labels:
        return kept
    data, settings = TrainingData.whole(kept, archive), stored.settings_with({}, options.work)
    trials = with_folds({}, data, kept.model_lam, settings, False)
    return informed(kept, trials, data, data.features)


def toward(kept: KeptSet, target: Any, change: Change, options: Options) -> Change:
    """With the factors that make the training data look like the unlabelled target."""
    kind, intake = (
        "class_factors" if kept.region_map is None else "group_factors",
        kept.model.intake,
    )
    if kept.model.target and kept.region_map is None:
        raise InputError(
            "target estimates the factors of classes or of regions, and this regression has "
            "neither. Give group_factors."
        )
    if getattr(change, kind) is not None:
        raise InputError(f"Give {kind}, or a target to estimate them from, but not both.")
    X = intake.embed(intake.read(target, options.dataset, labelled=False), options.work)[:]
    factors: Any = {kind: _estimated_factors(kept, X)}
    return change._replace(**factors)


def _estimated_factors(kept: KeptSet, X: Tensor) -> dict[Any, float]:
    estimates, shift = kept.estimate_factors(X), kept.shift
    kind = "class" if kept.region_map is None else "region"
    lines = [
        f"{kind.title()} factors, from {len(X):,} unlabelled samples. These are estimates, and "
        f"assume that only each {kind}'s share has changed:"
    ]
    covered, outside = dict[Any, tuple[float, float]](), []
    if isinstance(shift, RegionShift):
        covered = dict(enumerate(zip(shift.low.tolist(), shift.high.tolist(), strict=True)))
    for name, (factor, low, high) in estimates.items():
        least, most = covered.get(name, (0, math.inf))
        note = "" if least <= factor <= most else f", outside the covered {least:g} to {most:g}"
        lines.append(f"  {name}: {factor:.2f} (95% interval: {low:.2f} to {high:.2f}){note}")
        outside += [str(name)] if note else []
    if outside:
        lines.append(
            f"The certificate does not cover region {', '.join(outside)}, so the guard must try."
        )
    for line in lines:
        log.info("%s", line)
    return {name: estimate.factor for name, estimate in estimates.items()}


def write_refit(
    stored: Stored,
    kept: KeptSet,
    figures: Summary,
    predictions: pa.Table | None,
    destination: Destination,
    in_place: bool,
) -> None:
    """Elsewhere it writes the model alone."""
    earlier, folder = stored.kept, destination.folder
    old, new = (own.roster.column("overrides") for own in (earlier, kept))
    is_same = kept.followed == earlier.followed and np.array_equal(old, new, equal_nan=True)
    if in_place:
        unchanged = folder.own_files([KEPT_SET]) - {MODEL, PREDICTIONS, EXPLANATIONS, RESTORE}
        destination = destination._replace(
            carry=unchanged if is_same else {CERTIFICATE, SAMPLES, SUSPECTS, ARCHIVE},
            over_draft=is_same,  # a second try at one refit leaves no second earlier state
        )
    with destination.stage() as stage:
        write_model(stage, kept.model)
        if in_place and not is_same:
            replace(stored, kept=kept).save(stage)
            more = {"bytes_kept_set": (stage / KEPT_SET).stat().st_size}
            write_summary(stage, of_kept_set(kept) | figures | more)
            log.info(
                "This refit is now part of the run, and later updates keep its weights and its λ."
            )
        _say_where(kept, folder.path)
        if predictions is not None:
            write_predictions(predictions, stage, folder.path)


def _say_where(kept: KeptSet, folder: Path) -> None:
    log.info("Model: %s", folder / MODEL)
    if (restore := kept.model.restore) is not None:
        log.info(
            "%s",
            f"Its objective is at most {kept.model.excess:.3g} above the full data's. "
            f"The {len(restore):,} samples in doubt, by position: {folder / RESTORE}",
        )
