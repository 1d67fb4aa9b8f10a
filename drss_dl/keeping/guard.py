"""Building and storing the guard that a kept set holds in place of some deleted samples."""

from dataclasses import fields
from typing import Any

import torch
from torch import Tensor

from drss_dl.screening.proof.guard import TAIL, Guard
from drss_dl.screening.search.guard import EXTREMES, enclosing_factor, fence_centers
from drss_dl.svm.task import Task


def build_guards(
    task: Task,
    optima: Tensor,
    deleted: Tensor,
    positions: Tensor,
    inside: Tensor,
    distance: Tensor | None = None,
) -> tuple[Guard, ...]:
    """For the task's `deleted` samples (a mask), which the user knows by `positions`.

    The terms are those of an `Outlook`.
    """
    gone, guards, steps = deleted.expand(task.table_shape), [], None
    if distance is not None:
        ranks = distance.masked_fill(~deleted, torch.inf).argsort(stable=True).argsort()
        steps = (ranks * TAIL // deleted.sum().clamp(min=1)).clamp(max=TAIL - 1)
    for side, table in ((1, gone & ~inside), (-1, gone & inside)):
        if table.any():
            terms = task.features, task.layout, task.loss, table, positions
            centers = fence_centers(optima, side, task.samples.target is None)
            guards.append(Guard.around(*terms, centers, enclosing_factor, side, steps))
    return tuple(guards)


def least_guarded(problems: int, width: int, both_sides: bool, along: bool = False) -> int:
    """With fewer deleted rows, a guard, or one along the shift, would be larger than they are."""
    size = problems * (2 + EXTREMES * along) * (width + 1) * (width + 2) * (1 + both_sides)
    return -(-size // width)


def why_no_guard(
    problems: int, width: int, deleted: int, both_sides: bool, along: bool = False
) -> str:
    if deleted >= (least := least_guarded(problems, width, both_sides, along)) or not deleted:
        return ""
    return f"it would be larger than the deleted samples, with about {least * width:,} numbers"


def pack_guard(guard: Guard, prefix: str) -> dict[str, Tensor]:
    own = {name: value for name, value in vars(guard).items() if value is not None}
    return {prefix + name: torch.as_tensor(value, device="cpu") for name, value in own.items()}


def unpack_guard(tensors: dict[str, Tensor], prefix: str) -> Guard:
    stored: dict[str, Any] = {own.name: tensors.get(prefix + own.name) for own in fields(Guard)}
    stored["side"] = int(stored["side"])
    stored["may_shrink"] = stored["may_shrink"] is None or bool(stored["may_shrink"])
    return Guard(**stored)
