"""Screening a run's samples again, on the terms on which it was trained."""

from collections.abc import Sequence
from dataclasses import asdict, replace
from importlib.resources import files
from typing import Any

import numpy as np
import torch
from omegaconf import DictConfig, OmegaConf

from drss_dl._support.inputs import check_number
from drss_dl._support.parallel import check_jobs
from drss_dl.app.screening import Screening, screen
from drss_dl.app.weighting import weighted
from drss_dl.keeping.kept_set import KeptSet
from drss_dl.keeping.thinning import check_share
from drss_dl.rows.copies import first_equal_rows
from drss_dl.rows.stored_rows import SMALL_VALUES
from drss_dl.screening.certifier import check_time_limit
from drss_dl.shifts import GroupShift, RegionShift, Shift
from drss_dl.sources.dataset import Dataset
from drss_dl.sources.gathering import as_rows, is_own_archive
from drss_dl.sources.roster import Roster
from drss_dl.sources.splits import Split
from drss_dl.svm.kernels import Kernel

GIVEN = ("effort", "time_limit", "keep.share", "keep.archive", "device", "n_jobs", "progress")


def training_config(kept: KeptSet, roster: Roster, cfg: DictConfig) -> DictConfig:
    """The defaults of `train`, what the run remembers, and what the update was given."""
    defaults = OmegaConf.create(files("drss_dl.conf").joinpath("train.yaml").read_text("utf-8"))
    model = kept.model
    own = {
        "screen": "samples",
        "lam": kept.lam,
        "loss": kept.loss,
        "multi_class": roster.settings.get("multi_class", model.multi_class),
        "kernel": asdict(model.kernel or Kernel("linear")),
        "seed": kept.seed,
        "head": {"dim": None},  # it stays as it is
        "keep": {"share": kept.share, "reserve": kept.reserve, "merge": kept.merge},
        "dataset": {"kind": model.encoder.kind if model.encoder else "table", "split": None},
        "output_dir": _as_text(str(cfg.output_dir)),
    }
    settings = OmegaConf.merge(defaults, _as_text(roster.settings), own)
    assert isinstance(settings, DictConfig)
    for key in GIVEN:
        if (value := OmegaConf.select(cfg, key)) is not None:
            OmegaConf.update(settings, key, value)
    check_number(settings.effort, "effort")
    check_time_limit(settings.time_limit)
    check_share(settings.keep.share, "keep.share")
    check_jobs(settings.n_jobs)
    return settings


def screen_again(
    kept: KeptSet, roster: Roster, parts: Sequence[tuple[np.ndarray, Any]], cfg: DictConfig
) -> Screening:
    rows, model = as_rows(parts, cfg), kept.model
    on_disk = is_own_archive(roster.parts[0]) and (rows.numel() > SMALL_VALUES or cfg.memory_limit)
    X, (train, *held_out) = rows if on_disk else rows[:], roster.splits
    scored = np.isin(roster.labels, roster.labels[train])  # a class may have lost all its training
    data = Dataset(
        X,
        roster.labels,
        roster.ids,
        Split(train, *(own[scored[own]] for own in held_out)),
        roster.sizes,
        {"layout": model.layout},
        copies=first_equal_rows(X),
        weights=roster.weights,
        groups=roster.groups,
        columns=model.columns,
    )
    groups = roster.labels if roster.groups is None else roster.groups
    shift = _shift_for(roster.shift, groups[train], rows.subset(train))
    found = screen(weighted(data, cfg), (X, model.encoder), cfg, shift)
    if "folds" in found.trials and model.encoder and model.encoder.head_weight is not None:
        notes = {"Note": "the head has seen these labels, so the accuracy is too high"}
        return replace(found, data=replace(found.data, notes=notes))
    return found


def _shift_for(earlier: Shift, groups: np.ndarray, X: Any) -> Shift:
    if isinstance(earlier, RegionShift):
        assert earlier.region_map is not None
        if len(earlier.region_map.locate(X)[0].unique()) == len(earlier.labels):
            return earlier
        # The centre of a region that has been emptied could be a forgotten sample's own embedding.
        return RegionShift(len(earlier.labels), earlier.low, earlier.high, earlier.seed)
    if type(earlier) is not GroupShift or earlier.memberships is not None:
        return earlier
    ends = torch.stack([earlier.low, earlier.high], dim=1).tolist()
    known = dict(zip(map(str, earlier.labels), ends, strict=True))
    of_new = ends[0] if ends.count(ends[0]) == len(ends) else [1.0, 1.0]
    ranges = [known.get(str(name), of_new) for name in np.unique(groups).tolist()]
    return GroupShift(groups, *zip(*ranges, strict=True))


def _as_text(value: Any) -> Any:
    """A stored value is no interpolation, whatever it looks like."""
    if isinstance(value, dict):
        return {key: _as_text(own) for key, own in value.items()}
    return value.replace("${", r"\${") if isinstance(value, str) else value
