"""From the `shift` config to a set of weights."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from omegaconf import DictConfig

from drss_dl._support.errors import InputError
from drss_dl._support.inputs import CPU, NumberedClasses, as_float64, encode_labels, find_label
from drss_dl.shifts import Box, GroupShift, RegionShift, Shift, check_shift
from drss_dl.sources.settings import build


def build_shift(cfg: DictConfig, groups: np.ndarray, class_names: Sequence[str] = ()) -> Shift:
    takes_groups = cfg.shift._target_ == f"{__name__}.group"
    return check_shift(
        build(cfg.shift, **({"groups": groups, "names": class_names} if takes_groups else {}))
    )


def box(size: float, low: float | None, high: float | None) -> Box:
    return Box(max(0, 1 - size) if low is None else low, 1 + size if high is None else high)


def regions(regions: int, size: float, low: Any, high: Any, seed: int) -> RegionShift:
    return RegionShift(regions, *_ends(size, low, high), seed)


def group(
    groups: np.ndarray, size: float, low: Any, high: Any, only: Any, names: Sequence[str] = ()
) -> GroupShift:
    ends = _ends(size, low, high)
    if only is None:
        return GroupShift(groups, *ends)
    labels = NumberedClasses.of(encode_labels(groups, "groups")[0], names)
    moving = [
        find_label(name, labels, "group") for name in (only if isinstance(only, list) else [only])
    ]
    factors = np.ones((2, len(labels)))
    for row, end in zip(factors, ends, strict=True):
        values = as_float64(end, "shift.low and shift.high", CPU).numpy()
        if values.shape not in ((), (len(moving),)):
            raise InputError(
                "shift.low and shift.high need one number, or one for each of shift.only."
            )
        row[moving] = values
    return GroupShift(groups, *factors)


def _ends(size: float, low: Any, high: Any) -> tuple[Any, Any]:
    return 1 / (1 + size) if low is None else low, 1 + size if high is None else high
