"""Taking a proposal in: as our own copy, of the right shape, finite and feasible."""

import torch
from torch import Tensor

from drss_dl.arithmetic.rounding import RANGE
from drss_dl.svm.losses import Loss

LARGEST = RANGE**1.5  # no optimum in the allowed range comes near this


def finite(proposal: Tensor, *shape: int) -> Tensor:
    """Any finite value is as valid as the one proposed, so NaN becomes zero."""
    return proposal.detach().double().expand(shape).nan_to_num(0).clamp(-LARGEST, LARGEST)


def feasible_dual(proposal: Tensor, loss: Loss, *shape: int) -> Tensor:
    return loss.feasible(finite(proposal, *shape))


def shares(proposal: Tensor, *shape: int) -> Tensor:
    """Values from 0 to 1."""
    return finite(proposal, *shape).clamp(0, 1)


def first_mentions(numbers: Tensor) -> Tensor:
    """Which entries of each row are not repeats, since no sample may count twice."""
    ordered, order = numbers.sort(dim=-1)
    fresh = ordered.diff(dim=-1, prepend=ordered[..., :1] - 1) != 0
    return torch.empty_like(fresh).scatter_(-1, order, fresh)
