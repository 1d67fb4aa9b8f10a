"""Block dual coordinate ascent for a batch of weighted SVMs.

A round maximises the dual exactly over a block of samples, while the other dual variables stay
put. The block starts with the samples nearest the margin, and grows by those that violate
optimality, so the method ends at the latest when the block holds every sample.
"""

from dataclasses import replace

import torch
from torch import Tensor

from drss_dl.memory import batch_slices
from drss_dl.svm import coordinate_ascent
from drss_dl.svm.block import maximise
from drss_dl.svm.problem import Point, Problems, Solution
from drss_dl.svm.pruning import INTAKE, pruned_start
from drss_dl.svm.smoothing import smoothed_start

TOLERANCE = 1e-9
MAX_ITER = 2000
WIDE = 128  # above this many columns, a step costs so much that blocks start small


def solve(
    problems: Problems,
    start: Point | None = None,
    *,
    tol: float = TOLERANCE,
    max_iter: int = MAX_ITER,
) -> Solution:
    """Solve to a relative duality gap of `tol`, in at most `max_iter` Newton steps.

    `start` has one row, or one for each problem. The gap of the result is always its true gap.
    """
    with torch.inference_mode():  # which makes the many small operations much cheaper
        found = _solve(problems, start, tol, max_iter)
    return Solution(*(values.clone() for values in found))  # as ordinary tensors


def _solve(problems: Problems, start: Point | None, tol: float, max_iter: int) -> Solution:
    n, d = problems.features.shape
    count = len(problems)
    block_size = max(64, 4 * WIDE if d > WIDE else 2 * d, int(n**0.5))
    if start is None and count > 2 and len(problems.signs) == len(problems.lam) == 1:
        average = replace(
            problems, weights=problems.weights.mean(0)[None], tilt=problems.tilt.mean(0)[None]
        )
        start = _solve(average, None, tol, max_iter).point
    parts = []
    for part in batch_slices(count, 12 * n):
        some = problems.pick(part)
        point = start and Point(*(values.expand(count, -1)[part] for values in start))
        if coordinate_ascent.suits(some):
            point = coordinate_ascent.ascend(some, point, tol, max_iter)
        elif point is None:
            point, block_size = _cold_start(some, max_iter)
        parts.append(_ascend(some, point, block_size, tol, max_iter))
    return parts[0] if len(parts) == 1 else Solution(*map(torch.cat, zip(*parts, strict=True)))


def _cold_start(problems: Problems, max_iter: int) -> tuple[Point, int]:
    """A first point, and the size of block that will probably finish the job from there."""
    features = problems.features
    n, d = features.shape
    block_size = max(12 * d, int(1.5 * n**0.5))
    if d <= WIDE and n >= 5 * block_size:
        beta = smoothed_start(problems, block_size)
        return Point(beta, problems.loss.best_dual(1 - problems.margins(beta))), block_size
    origin = Point(features.new_zeros(len(problems), d), features.new_zeros(len(problems), n))
    if d > WIDE and n > 2 * INTAKE:
        return pruned_start(problems, origin, max_iter), WIDE
    return origin, n


def _ascend(problems: Problems, start: Point, size: int, tol: float, max_iter: int) -> Solution:
    n = len(problems.features)
    best = current = problems.assess(Point(start.beta.clone(), start.dual.clone()))
    if (current.gap <= tol).all():
        return current
    first_leeway = problems.loss.leeway(1 - current.margins)
    in_block = torch.zeros_like(first_leeway, dtype=torch.bool)
    pending = torch.arange(len(problems), device=in_block.device)
    whole_rounds = 0
    while max_iter > 0 and whole_rounds < 2:
        unfinished = (~(current.gap <= tol)).nonzero()[:, 0]
        if not len(unfinished):
            break
        if len(unfinished) < len(pending):
            problems, pending = problems.pick(unfinished), pending[unfinished]
            current = Solution(*(values[unfinished] for values in current))
            first_leeway, in_block = first_leeway[unfinished], in_block[unfinished]
        block = None
        if size < n:
            block = _choose_block(problems, current, first_leeway, in_block, size, tol)
        if block is None:
            size, whole_rounds = n, whole_rounds + 1
        else:
            size = block.shape[1]
            in_block.scatter_(1, block, True)
        point, steps = maximise(problems, current, block, tol, max_iter)
        max_iter -= steps
        current = problems.assess(point)
        improved = current.gap < best.gap[pending]
        if len(pending) == len(best.gap) and improved.all():
            best = current
            continue
        for kept, found in zip(best, current, strict=True):
            better = improved if found.ndim == 1 else improved[:, None]
            kept[pending] = torch.where(better, found, kept[pending])
    return best


def _choose_block(
    problems: Problems,
    current: Solution,
    first_leeway: Tensor,
    in_block: Tensor,
    size: int,
    tol: float,
) -> Tensor | None:
    """(B, k) sample numbers, or None where the block may as well hold every sample."""
    n = len(problems.features)
    shortfall = 1 - current.margins
    mismatch = problems.loss.gap(shortfall, current.dual).mul_(problems.weights)
    violates = (mismatch > current.objective[:, None] * (tol / (2 * n))) & ~in_block
    leeway = problems.loss.leeway(shortfall)
    # Violators rank by how early they were crossed on the way from the start, others by leeway.
    crossing = first_leeway / (first_leeway + shortfall.abs_() + 1e-300)
    leeway /= problems.norms
    priority = torch.where(violates, crossing.sub_(1), leeway)
    # A weightless sample enters a block only as padding, but once in it counts as held.
    priority.masked_fill_(problems.weights == 0, torch.inf).masked_fill_(in_block, -2)
    urgent, held = torch.stack([(priority <= 0).sum(1).max(), in_block.sum(1).max()]).tolist()
    if held:
        size += min(size, 2 * (urgent - held) + size // 8)
    elif current.dual.any():
        size += urgent
    if size > 0.75 * n:
        return None
    return priority.topk(size, dim=1, largest=False, sorted=False).indices
