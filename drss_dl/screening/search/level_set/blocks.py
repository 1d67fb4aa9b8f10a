"""Sorting a shift's groups into blocks, and solving each block at the corners of its factors."""

import math
from functools import partial

import torch
from torch import Tensor

from drss_dl.screening.proof.anchor import Anchor
from drss_dl.screening.proof.level_set.blocks import (
    BlockBound,
    Split,
    pulling_groups,
    sort_into_blocks,
)
from drss_dl.screening.search.effort import Budget
from drss_dl.screening.search.level_set.halves import estimate_reach
from drss_dl.screening.search.spacing import spacing
from drss_dl.shifts.groups import plain_groups
from drss_dl.svm.block_ascent import solve
from drss_dl.svm.problem import Point, Problems

LARGEST_BLOCK = 10
BUDGET_SHARE = 0.5
WEIGHT_SHARE, PENALTY_SHARE = 0.3, 0.5
# The samples that take part lie within their reach of the margin, cut to this range.
NEAR = 0.3, 1.5
WORK_PER_ROW, WORK_PER_ENTRY = 8000, 400  # of one corner's solve
PRICED_WIDTH = 128  # beyond it, the solver works on the few rows at the margin
TOLERANCE = 1e-3
MAX_ITER = 200


def bound_by_blocks(anchor: Anchor, budget: Budget) -> BlockBound | None:
    """None unless the shift has groups, and the budget allows for solving their corners."""
    shift, d = plain_groups(anchor.shift), len(anchor.beta)
    if shift is None or not (groups := len(pulling_groups(anchor))):
        return None
    strengths, reach = estimate_reach(anchor, shift)
    unit = spacing(anchor)
    used = ~(anchor.spare > unit * (reach / unit).clamp(*NEAR))
    each = int(used.sum()) * (WORK_PER_ROW + WORK_PER_ENTRY * min(d, PRICED_WIDTH))
    if not (count := _pay_for_blocks(groups, each, budget)):
        return None
    low, high = shift.low.to(used.device), shift.high.to(used.device)
    # A block is steadier at greater weights, so its tilt is taken nearer to the least ones.
    position = (((low * high).sqrt() - low) / (high - low)).nan_to_num(0)
    pulls = 2 * position[:, None] * shift.pulls(anchor.nominal, anchor.scaled_rows)
    least = shift.bounds(anchor.nominal)[0] @ anchor.scaled_rows
    blocks = sort_into_blocks(anchor, strengths, count)
    tilts = torch.stack([WEIGHT_SHARE * least / count + pulls[own].sum(0) for own in blocks])
    split = Split(used, strengths, tilts, *tilts.new_tensor([WEIGHT_SHARE, PENALTY_SHARE]))
    return BlockBound(anchor, split, partial(_solve_corners, anchor))


def _pay_for_blocks(groups: int, work_per_corner: float, budget: Budget) -> int:
    """The least number of blocks whose corners the budget affords, or else 0."""
    for size in range(min(LARGEST_BLOCK, groups), 0, -1):
        count = math.ceil(groups / size)
        work = work_per_corner * count * 2 ** math.ceil(groups / count)
        if work <= BUDGET_SHARE * budget.left:
            budget.spend(work)
            return count
    return 0


def _solve_corners(
    anchor: Anchor, which: Tensor, weights: Tensor, tilt: Tensor, lam: float
) -> Tensor:
    terms = anchor.features[which], anchor.signs[None, which], weights, tilt.new_full((1, 1), lam)
    problems = Problems(
        *terms, (lam * anchor.beta - tilt)[None], anchor.loss, anchor.thresholds[which]
    )
    start = Point(anchor.beta[None], anchor.dual[None, which])
    return solve(problems, start, tol=TOLERANCE, max_iter=MAX_ITER).dual
