"""Building and storing the guard that a kept set holds in place of some deleted samples."""

from dataclasses import fields

from torch import Tensor

from drss_dl.screening.proof.guard import Guard
from drss_dl.screening.search.guard import CENTERS, enclosing_factor
from drss_dl.svm.task import Task


def build_guard(task: Task, beta: Tensor, deleted: Tensor, positions: Tensor) -> Guard:
    """For the task's `deleted` samples (a mask), which the user knows by `positions`."""
    centers = beta[:, None] * beta.new_tensor(CENTERS)[:, None]
    terms = task.features, task.layout, task.loss
    return Guard.around(*terms, deleted, positions, centers, enclosing_factor)


def guard_size(problems: int, width: int) -> int:
    """How many numbers its fences take."""
    return problems * len(CENTERS) * width * (width + 1)


def pack_guard(guard: Guard, prefix: str) -> dict[str, Tensor]:
    return {prefix + name: value for name, value in vars(guard).items()}


def unpack_guard(tensors: dict[str, Tensor], prefix: str) -> Guard:
    return Guard(*(tensors[prefix + field.name] for field in fields(Guard)))
