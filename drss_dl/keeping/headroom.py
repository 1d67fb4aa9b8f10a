"""Which samples stay beyond those that must: headroom for the guard, and a random reserve."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from drss_dl._support.errors import InputError
from drss_dl._support.inputs import check_number
from drss_dl.keeping.guard import guard_size
from drss_dl.screening.search.guard import remoteness
from drss_dl.svm.task import Task

MAX_WHITENED_WIDTH = 4096


class Reserve(NamedTuple):
    drawn: Tensor  # (n,) bool
    stands_for: Tensor  # (n,) the inverse of a drawn sample's chance, and 1 for the others


def check_share(value: object, name: str) -> float:
    share = check_number(value, name)
    if share > 1:
        raise InputError(f"{name} is a share of all the samples, from 0 to 1, not {value!r}.")
    return share


def share_of(share: float, total: int) -> int:
    return math.ceil(round(share * total, 9))


def with_headroom(
    task: Task,
    beta: Tensor,
    weights: Tensor,
    lam: float,
    kept: Tensor,
    count: int,
    inside: Tensor | None = None,
) -> Tensor:
    """The mask, grown to `count` by the samples that are nearest to crossing the margin.

    `inside` is the (K, n) table of where samples are to stay inside it.
    """
    missing = min(count, len(kept)) - int(kept.sum())
    if missing <= 0:
        return kept
    distance = torch.full_like(weights, torch.inf)
    for number, own_beta in enumerate(beta):
        members, signs, slots = binary = task.problem(number)
        rows = task.rows(binary) * signs[:, None]
        if len(own_beta) <= MAX_WHITENED_WIDTH:
            own = remoteness(rows, own_beta, weights[members], lam)
        else:
            own = (rows @ own_beta - 1) / rows.norm(dim=1)
        own = own if inside is None else own.where(~inside[slots, members], -own)
        distance[members] = distance[members].minimum(own)
    return kept.index_fill(
        0, distance.masked_fill(kept, torch.inf).argsort(stable=True)[:missing], True
    )


def draw_reserve(targets: Tensor, pool: Tensor, count: int, seed: int) -> Reserve:
    """About `count` of the pool, from each class in proportion, and at least one of each."""
    device, targets, pool = pool.device, targets.cpu(), pool.cpu()  # one draw for every device
    drawn, stands_for = torch.zeros_like(pool), torch.ones_like(pool, dtype=torch.float64)
    generator = torch.Generator().manual_seed(seed)
    for target in targets[pool].unique() if count else ():
        members = (pool & (targets == target)).nonzero()[:, 0]
        order = torch.randperm(len(members), generator=generator, device=members.device)
        chosen = members[order[: max(1, round(count * len(members) / int(pool.sum())))]]
        drawn[chosen], stands_for[chosen] = True, len(members) / len(chosen)
    return Reserve(drawn.to(device), stands_for.to(device))


def why_no_guard(problems: int, width: int, deleted: int, both_sides: bool = False) -> str:
    """Why so many deleted rows of this width get no guard, if they get none."""
    size = guard_size(problems, width + 1) * (1 + both_sides)
    if size <= deleted * width or not deleted:
        return ""
    return f"it would be larger than the deleted samples, with {size:,} numbers"
