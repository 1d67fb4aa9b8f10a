"""Building and storing the guard that a kept set holds in place of some deleted samples."""

from dataclasses import fields
from typing import Any

import torch
from torch import Tensor

from drss_dl.screening.proof.guard import Guard
from drss_dl.screening.search.guard import CENTERS, enclosing_factor
from drss_dl.svm.task import Task


def build_guards(
    task: Task, beta: Tensor, deleted: Tensor, positions: Tensor, inside: Tensor | None = None
) -> tuple[Guard, ...]:
    """For the task's `deleted` samples (a mask), which the user knows by `positions`.

    `inside` is the (K, n) table of where merged ones must stay inside the margin.
    """
    gone = deleted.expand(task.table_shape)
    inside = torch.zeros_like(gone) if inside is None else gone & inside
    guards = []
    for side, table in ((1, gone & ~inside), (-1, inside)):
        if table.any():
            centers = beta[:, None] * beta.new_tensor(CENTERS)[:, None] ** side
            terms = task.features, task.layout, task.loss, table, positions
            guards.append(Guard.around(*terms, centers, enclosing_factor, side))
    return tuple(guards)


def guard_size(problems: int, width: int) -> int:
    """How many numbers its fences take."""
    return problems * len(CENTERS) * width * (width + 1)


def pack_guard(guard: Guard, prefix: str) -> dict[str, Tensor]:
    return {
        prefix + name: torch.as_tensor(value, device="cpu") for name, value in vars(guard).items()
    }


def unpack_guard(tensors: dict[str, Tensor], prefix: str) -> Guard:
    stored: dict[str, Any] = {field.name: tensors[prefix + field.name] for field in fields(Guard)}
    stored["side"] = int(stored["side"])
    return Guard(**stored)
