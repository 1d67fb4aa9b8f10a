"""The shares of the samples that stay beyond those that must, and the random reserve."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from drss_dl._support.errors import InputError
from drss_dl._support.inputs import check_number

AUTO = "auto"  # as a share: what later updates need to be certified again
SPREADS = 4.2
LEAST_HEADROOM = 0.1  # of all samples, since a fence is an ellipsoid, and data drifts
MOST_HEADROOM = 0.75  # of those that could go


class Reserve(NamedTuple):
    drawn: Tensor  # (n,) bool
    stands_for: Tensor  # (n,) the inverse of a drawn sample's chance, and 1 for the others


def check_share(value: object, name: str) -> float:
    share = check_number(value, name)
    if share > 1:
        raise InputError(f"{name} is a share of all the samples, from 0 to 1, not {value!r}.")
    return share


def check_kept_share(value: object, name: str) -> float | str:
    return AUTO if isinstance(value, str) and value == AUTO else check_share(value, name)


def auto_headroom(total: int, spare: int, width: int, classes: int, scheme: str) -> int:
    """How many of the `spare` samples to keep. More data moves a margin by about √(d/n)."""
    rows = 2 * total / classes if scheme == "ovo" else total
    share = max(LEAST_HEADROOM, SPREADS * ((width + 1) / rows) ** 0.5)
    return min(share_of(share, total), int(MOST_HEADROOM * spare))


def share_of(share: float, total: int) -> int:
    return math.ceil(round(share * total, 9))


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
