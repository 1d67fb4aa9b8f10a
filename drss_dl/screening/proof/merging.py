"""Replacing samples that keep to their sides of the margin by means: docs/proofs/merging.md."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from drss_dl._support.errors import InputError
from drss_dl.arithmetic.rounding import CLEARANCE, lengths, raised, rounding
from drss_dl.shifts import Shift
from drss_dl.shifts.groups import plain_groups
from drss_dl.svm.losses import Loss

NONE = -1
SAMPLES_A_MEAN = 2  # a mean in float64 takes as much room as so many samples in float32


class Averages(NamedTuple):
    rows: Tensor  # (m, d) without the intercept
    weights: Tensor  # (m,)
    errors: Tensor  # (m,) at least the distance of weight·row from the exact sum, over the weight
    longest: Tensor  # () at least the norm of any sample that went into them


def require_mergeable(shift: Shift, loss: Loss, has_kernel: bool) -> None:
    if loss.dual_curvature or not loss.dual_is_capped:
        raise InputError(
            f"Merging needs loss=hinge. The {loss.name} loss is not linear inside the margin, so "
            "a mean cannot stand for its samples."
        )
    if has_kernel:
        raise InputError("Merging needs a linear model. Under a kernel, a mean is no sample.")
    if plain_groups(shift) is None:
        raise InputError(
            f"Merging needs a GroupShift or a RegionShift (shift=group or shift=regions). Under "
            f"this {type(shift).__name__}, the samples of a mean would not share one factor."
        )


def merge_sets(chosen: Tensor, targets: Tensor, inside: Tensor, groups: Tensor | None) -> Tensor:
    """(n,) numbers from 0, or `NONE`. One set has one class, one group, and one side a problem.

    `inside` is (K, n). `groups` is (n,), or else (n, G) memberships, which divide no set.
    """
    own, sets = chosen.nonzero()[:, 0], torch.full_like(targets, NONE)
    keys = targets[own]
    for column in (*inside, *([groups] if groups is not None and groups.ndim == 1 else [])):
        values = column[own].long().unique(return_inverse=True)[1]
        keys = (keys * (len(own) + 1) + values).unique(return_inverse=True)[1]
    return sets.index_put((own,), keys)


def worth_merging(sets: Tensor, groups: Tensor | None) -> Tensor:
    """The samples of those sets whose means take less room than they do."""
    sizes = (sets + 1).bincount()
    means = torch.ones_like(sizes)
    if groups is not None and groups.ndim == 2:
        means += (
            groups.new_zeros(len(sizes), groups.shape[1]).index_add_(0, sets + 1, groups) > 0
        ).sum(1)
    return (sets != NONE) & (sizes > SAMPLES_A_MEAN * means)[sets + 1]


def average(batches: Iterable[Tensor], sets: Tensor, weights: Tensor) -> Averages:
    """For k samples with C weights each. Mean number s·C + c is that of set s under column c.

    It sums in two stages of about √k terms each, which keeps the bound on the rounding small.
    """
    (k, columns), count, sums = weights.shape, int(sets.max()) + 1, weights.new_zeros(())
    size, done, stages, longest = math.isqrt(k) + 1, 0, 0, weights.new_zeros(())
    for X in (part for batch in batches for part in batch.double().split(size)):
        own, done, stages = slice(done, done + len(X)), done + len(X), stages + 1
        norms = lengths(X) + 1
        terms = (
            weights[own, :, None]
            * torch.cat([X, norms.new_ones(len(X), 1), norms[:, None]], 1)[:, None]
        )
        sums = sums + terms.new_zeros(count, *terms.shape[1:]).index_add_(0, sets[own], terms)
        longest = longest.maximum(norms.max())
    assert done == k
    sums = sums.view(count * columns, -1)
    total = sums[:, -2]
    means = (sums / total[:, None]).nan_to_num(0)
    return Averages(means[:, :-2], total, 2 * rounding(size + stages) * means[:, -1], longest)


def weight_drift(wanted: Tensor, modelled: Tensor, longest: Tensor, lam: float) -> float:
    """How far the optimum moves, if samples that are taken to weigh `modelled` weigh `wanted`."""
    excess = (wanted - modelled).abs() + rounding(1) * modelled
    return (raised(excess.sum(), len(wanted)) * longest / lam).item()


def rounding_drift(
    errors: Tensor, high: Tensor, lam: float, thresholds: Tensor | None = None
) -> float:
    """How far these errors in the rows move any covered optimum, at weights up to `high`."""
    reach = (2 * high.sum() / lam).sqrt()  # of the optima
    if thresholds is not None:  # whose own errors count once more
        reach = reach * thresholds.max().relu().sqrt() + 1
    if not errors.max() * reach < CLEARANCE / 2:
        return math.inf
    return (raised(high @ errors, len(high)) / lam).item()
