"""From the `shift` config to a set of weights."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from omegaconf import DictConfig, OmegaConf

from drss_dl._support.errors import InputError
from drss_dl._support.inputs import CPU, NumberedClasses, as_float64, encode_labels, find_label
from drss_dl.screening.advice import USE_A_HEAD
from drss_dl.shifts import Box, GroupShift, L1Ball, L2Ball, RegionShift, Shift, check_shift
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


def described(shift: Shift, groups_are_classes: bool) -> str:
    return (
        shift.describe("class")
        if type(shift) is GroupShift and groups_are_classes
        else shift.describe()
    )


def with_settings(advice: str, shift: Shift, cfg: DictConfig) -> str:
    """With what to type on the command line, in place of what to write in Python."""

    def setting(found: re.Match[str]) -> str:
        scale, S = 1 / int(found[1]), float(cfg.S)
        smaller: Any = shift.scaled(scale)
        if type(shift) in (L1Ball, L2Ball):
            return f"S={smaller.radius:.2g}"
        if type(shift) not in (Box, GroupShift, RegionShift):
            return f"a shift of 1/{found[1]} of this size"
        own = cfg.get("shift") or {}
        if own.get("low") is None and own.get("high") is None:
            return f"S={S * scale if type(shift) is Box else (1 + S) ** scale - 1:.2g}"
        ends = np.array([np.atleast_1d(smaller.low), np.atleast_1d(smaller.high)])
        ends = ends if own.get("only") is None else ends[:, (ends != 1).any(0)]
        texts = (
            f"{e[0]:.3g}" if np.ptp(e) == 0 else f"[{','.join(f'{v:.3g}' for v in e)}]"
            for e in ends
        )
        return "shift.low={} shift.high={}".format(*texts)

    if OmegaConf.select(cfg, "dataset.kind") == "table":  # which has no head
        advice = advice.replace(f" {USE_A_HEAD}", "")
    return re.sub(r"shift\.scaled\(1/(\d+)\)", setting, advice)
