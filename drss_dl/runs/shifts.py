"""A run's shift: from its settings, and for its samples after they have changed."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from drss_dl._support.errors import InputError, unknown_name
from drss_dl._support.inputs import CPU, NumberedClasses, as_float64, encode_labels, find_label
from drss_dl.screening.advice import USE_A_HEAD
from drss_dl.shifts import Box, GroupShift, L1Ball, L2Ball, RegionShift, Shift

BALLS = {"l1_ball": L1Ball, "l2_ball": L2Ball}


class ShiftRecipe(NamedTuple):
    """As in `conf/shift/`."""

    name: str
    size: float
    low: Any = None
    high: Any = None
    only: Any = None
    radius: float | None = None
    regions: int = 20
    seed: int | None = None

    def build(self, groups: np.ndarray, seed: int, class_names: Sequence[str] = ()) -> Shift:
        if self.name in BALLS:
            return BALLS[self.name](self.size if self.radius is None else self.radius)
        least = max(0, 1 - self.size) if self.name == "box" else 1 / (1 + self.size)
        ends = (
            least if self.low is None else self.low,
            1 + self.size if self.high is None else self.high,
        )
        if self.name == "box":
            return Box(*ends)
        if self.name == "regions":
            return RegionShift(self.regions, *ends, seed if self.seed is None else self.seed)
        if self.name != "group":
            raise unknown_name("shift", self.name, [*BALLS, "box", "group", "regions"])
        if self.only is None:
            return GroupShift(groups, *ends)
        labels = NumberedClasses.of(encode_labels(groups, "groups")[0], class_names)
        only = self.only if isinstance(self.only, list | tuple) else [self.only]
        moving, factors = (
            [find_label(name, labels, "group") for name in only],
            np.ones((2, len(labels))),
        )
        for row, end in zip(factors, ends, strict=True):
            values = as_float64(end, "shift.low and shift.high", CPU).numpy()
            if values.shape not in ((), (len(moving),)):
                raise InputError(
                    "shift.low and shift.high need one number, or one for each of shift.only."
                )
            row[moving] = values
        return GroupShift(groups, *factors)


def described(shift: Shift, groups_are_classes: bool) -> str:
    return (
        shift.describe("class")
        if type(shift) is GroupShift and groups_are_classes
        else shift.describe()
    )


def with_settings(advice: str, shift: Shift, recipe: ShiftRecipe | Shift, has_head: bool) -> str:
    """With the setting to give, in place of the call that makes the shift."""

    def setting(found: re.Match[str]) -> str:
        scale = 1 / int(found[1])
        smaller: Any = shift.scaled(scale)
        if type(shift) in (L1Ball, L2Ball):
            return f"S={smaller.radius:.2g}"
        if type(shift) not in (Box, GroupShift, RegionShift) or not isinstance(recipe, ShiftRecipe):
            return f"a shift of 1/{found[1]} of this size"
        if recipe.low is None and recipe.high is None:
            size = recipe.size * scale if type(shift) is Box else (1 + recipe.size) ** scale - 1
            return f"S={size:.2g}"
        ends = np.array([np.atleast_1d(smaller.low), np.atleast_1d(smaller.high)])
        ends = ends if recipe.only is None else ends[:, (ends != 1).any(0)]
        texts = (
            f"{e[0]:.3g}" if np.ptp(e) == 0 else f"[{','.join(f'{v:.3g}' for v in e)}]"
            for e in ends
        )
        return "shift.low={} shift.high={}".format(*texts)

    advice = advice if has_head else advice.replace(f" {USE_A_HEAD}", "")
    return re.sub(r"shift\.scaled\(1/(\d+)\)", setting, advice)
