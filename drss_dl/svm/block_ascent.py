"""Block dual coordinate ascent for a batch of weighted SVMs.

A round maximises the dual exactly over a block of samples, while the other dual variables stay
put. The block starts with the samples nearest the margin, and grows by those that violate
optimality, so the method ends at the latest when the block holds every sample.
"""

from dataclasses import replace

import torch
from torch import Tensor

from drss_dl._support.memory import batch_slices
from drss_dl.svm import coordinate_ascent
from drss_dl.svm.block import MOST_IN_BLOCK, maximise
from drss_dl.svm.choice import WIDE, opening
from drss_dl.svm.narrow import solve_narrow
from drss_dl.svm.problem import Point, Problems, Solution
from drss_dl.svm.starts import Start, cold_start, shared_round, tied_guess

TOLERANCE = 1e-9
MAX_ITER = 2000


def solve(
    problems: Problems,
    start: Point | None = None,
    *,
    tol: float = TOLERANCE,
    max_iter: int = MAX_ITER,
    any_dual: bool = False,
) -> Solution:
    """Solve to a relative duality gap of `tol`, in at most `max_iter` Newton steps.

    `start` has one row, or one for each problem. The gap of the result is always its true gap.
    Where rows tie, the closed-form rules need α shared evenly. `any_dual` waives that.
    """
    if opening(problems, start is None, any_dual) == "active set":
        start = solve_narrow(problems, max_iter)
    with torch.inference_mode():  # which makes the many small operations much cheaper
        found = _solve(problems, start, tol, max_iter)
    return Solution(*(_ordinary(values) for values in found))


def _solve(problems: Problems, start: Point | None, tol: float, max_iter: int) -> Solution:
    n, d = problems.features.shape
    count, guess = len(problems), None
    size = max(64, 4 * WIDE if d > WIDE else 2 * d, int(n**0.5))
    if start is None and count > 2 and len(problems.signs) == len(problems.lam) == 1:
        average = replace(
            problems, weights=problems.weights.mean(0)[None], tilt=problems.tilt.mean(0)[None]
        )
        guess = _solve(average, None, tol, max_iter)
        start = guess.point
    parts = []
    for part in batch_slices(count, 12 * n, device=problems.features.device):
        some = problems.pick(part)
        point = start and Point(*(values.expand(count, -1)[part] for values in start))
        if (method := opening(some, point is None, any_dual=False)) == "sweeps":
            point, guess = coordinate_ascent.ascend(some, point, tol, max_iter), None
            if start is None and count == 1:
                guess, on_margin = tied_guess(some, point)
                size = max(size, on_margin)
        elif point is None:
            point, size, guess = cold_start(some, method, max_iter)
        first = guess and shared_round(some, guess, size, tol, max_iter)
        parts.append(_ascend(some, first or Start(point), size, tol, max_iter))
    return parts[0] if len(parts) == 1 else Solution(*map(torch.cat, zip(*parts, strict=True)))


def _ascend(problems: Problems, start: Start, size: int, tol: float, max_iter: int) -> Solution:
    n, point = len(problems.features), start.point
    if start.block is None:  # the point may be the caller's, or shared
        point = Point(point.beta.clone(), point.dual.clone())
    best = current = problems.assess(point)
    if (current.gap <= tol).all():
        return current
    in_block = torch.zeros_like(current.margins, dtype=torch.bool)
    if start.block is None or start.leeway is None:
        first_leeway = problems.loss.leeway(1 - current.margins)
    else:
        first_leeway, size = start.leeway.expand_as(in_block), start.block.shape[1]
        in_block[:, start.block[0]], max_iter = True, max_iter - start.steps
    pending = torch.arange(len(problems), device=in_block.device)
    whole_rounds = 0
    while max_iter > 0 and whole_rounds < 2:
        unfinished = (~(current.gap <= tol)).nonzero()[:, 0]
        if not len(unfinished):
            break
        if len(unfinished) < len(pending):
            problems, pending = problems.pick(unfinished), pending[unfinished]
            current = current.pick(unfinished)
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
    if size > MOST_IN_BLOCK * n:
        return None
    return priority.topk(size, dim=1, largest=False, sorted=False).indices


def _ordinary(values: Tensor) -> Tensor:
    """The same memory, as a tensor that may be changed outside inference mode."""
    layout = values.storage_offset(), values.shape, values.stride()
    return values.new_empty(0).set_(values.untyped_storage(), *layout)
