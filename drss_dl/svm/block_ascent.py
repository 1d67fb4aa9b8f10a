"""Block dual coordinate ascent for a batch of weighted SVMs.

A round maximises the dual exactly over a block of samples, while the other dual variables stay
put. The block starts with the samples nearest the margin, and grows by those that violate
optimality, so the method ends at the latest when the block holds every sample.
"""

from dataclasses import replace

import torch
from torch import Tensor

from drss_dl.limits import batch_slices
from drss_dl.svm.interior_point import InteriorPoint
from drss_dl.svm.problem import Point, Problems, Solution, duality_gap, objective_value
from drss_dl.svm.rows import Rows

TOLERANCE = 1e-9
MAX_ITER = 2000
WIDE = 128  # above this many columns, a step costs so much that blocks start small
STEPS_PER_BLOCK = 150
PATIENCE = 12  # steps without a better gap, after which rounding is taken to be the obstacle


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
    n, d = problems.features.shape
    count = len(problems)
    block_size = max(64, 4 * min(d, WIDE), int(n**0.5))
    if start is None and count > 2 and len(problems.signs) == len(problems.lam) == 1:
        average = replace(
            problems, weights=problems.weights.mean(0)[None], tilt=problems.tilt.mean(0)[None]
        )
        start = solve(average, tol=tol, max_iter=max_iter).point
    parts = []
    for part in batch_slices(count, 12 * n):
        some = problems.pick(part)
        if start is None:
            point, block_size = _cold_start(some, max_iter)
        else:
            point = Point(*(values.expand(count, -1)[part] for values in start))
        parts.append(_ascend(some, point, block_size, tol, max_iter))
    return parts[0] if len(parts) == 1 else Solution(*map(torch.cat, zip(*parts, strict=True)))


def _cold_start(problems: Problems, max_iter: int) -> tuple[Point, int]:
    """A first point, and the size of block that will probably finish the job from there."""
    features = problems.features
    n, d = features.shape
    block_size = 512 if d > WIDE else int((n * d) ** (2 / 3) / 2) + 64
    if d > WIDE or n < 3 * block_size:
        origin = Point(features.new_zeros(len(problems), d), features.new_zeros(len(problems), n))
        return origin, block_size if d > WIDE else n
    # A rough solution on an eighth of the rows puts most samples on their final side.
    sample = _scattered(n // 8, features)
    smaller = replace(
        problems,
        features=features[sample],
        signs=problems.signs[:, sample],
        weights=problems.weights[:, sample] * (n / len(sample)),
    )
    beta = solve(smaller, tol=0.03, max_iter=max_iter).beta
    return Point(beta, problems.loss.best_dual(1 - problems.margins(beta))), block_size


def _scattered(count: int, features: Tensor) -> Tensor:
    """Row numbers in golden-ratio order: spread out, with no period and no random state."""
    steps = torch.arange(count, dtype=features.dtype, device=features.device)
    return ((steps * 0.6180339887498949).frac() * len(features)).long()


def _ascend(problems: Problems, start: Point, size: int, tol: float, max_iter: int) -> Solution:
    n = len(problems.features)
    best = current = problems.assess(Point(start.beta.clone(), start.dual.clone()))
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
        point, steps = _maximise(problems, current, block, tol, max_iter)
        max_iter -= steps
        current = problems.assess(point)
        improved = current.gap < best.gap[pending]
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
    leeway /= torch.linalg.vector_norm(problems.features, dim=1)
    priority = torch.where(violates, crossing.sub_(1), leeway)
    priority.masked_fill_(in_block, -2).masked_fill_(problems.weights == 0, torch.inf)
    urgent, held = torch.stack([(priority <= 0).sum(1).max(), in_block.sum(1).max()]).tolist()
    if held:
        size += min(size, 2 * (urgent - held) + size // 8)
    elif current.dual.any():
        size += urgent
    if size > 0.75 * n:
        return None
    return priority.topk(size, dim=1, largest=False, sorted=False).indices


def _maximise(
    problems: Problems, current: Solution, block: Tensor | None, tol: float, max_iter: int
) -> tuple[Point, int]:
    """Maximise the dual over the block. Returns the new point and the steps taken."""
    n, d = problems.features.shape
    size = n if block is None else block.shape[1]
    beta, dual = torch.empty_like(current.beta), current.dual.clone()
    most_steps = 0
    for part in batch_slices(len(problems), size * (3 * d + 24)):
        some = problems.pick(part)
        if block is None:
            signed = some.features * some.signs.squeeze(0)[..., None]
            weights, tilt, settled_loss = some.weights, some.tilt, 0.0 * current.objective[part]
        else:
            chosen = block[part]
            signs, weights, margins = (
                values.expand(len(chosen), -1).gather(1, chosen)
                for values in (some.signs, some.weights, current.margins[part])
            )
            signed = (some.features[chosen] * signs[..., None]).squeeze(0)
            tilt = some.pull(dual[part].scatter_(1, chosen, 0))
            in_play = objective_value(some.loss, weights, some.lam, current.beta[part], 1 - margins)
            settled_loss = (current.objective[part] - in_play).relu()
        method = InteriorPoint(
            Rows(signed),
            some.loss,
            weights=weights,
            thresholds=1.0,
            lam=some.lam,
            tilt=tilt,
            start=current.beta[part],
        )
        found, steps = _converge(method, settled_loss, tol, min(max_iter, STEPS_PER_BLOCK))
        beta[part], most_steps = found.beta, max(most_steps, steps)
        if block is None:
            dual[part] = found.dual
        else:
            dual[part].scatter_(1, block[part], found.dual)
    return Point(beta, dual), most_steps


def _converge(
    method: InteriorPoint, settled_loss: Tensor, tol: float, max_steps: int
) -> tuple[Point, int]:
    """Step until every gap is well below `tol`, and return each problem's best iterate."""
    # The last digits cost a step or two. They make β itself accurate, not only the objective.
    goal = tol * max(min(0.1, tol**0.5), 1e-3)
    loss, weights, lam = method.loss, method.weights, method.lam
    best = Point(method.beta, method.dual)
    best_gap = torch.full_like(settled_loss, torch.inf)
    record, stalled, steps = torch.inf, 0, 0
    residual = method.residual()
    while steps < max_steps and record > goal and stalled < (2 if record < tol / 4 else PATIENCE):
        method.step(residual)
        steps += 1
        residual, dual = method.residual(), method.dual
        gap = duality_gap(loss, weights, lam, dual, method.shortfall, residual)
        better = (gap < best_gap)[:, None]  # false for NaN
        best = Point(method.beta.where(better, best.beta), dual.where(better, best.dual))
        best_gap = torch.fmin(gap, best_gap)
        scale = objective_value(loss, weights, lam, method.beta, method.shortfall) + settled_loss
        worst = (best_gap / (scale + 1e-300)).nan_to_num(0).max().item()
        stalled = 0 if worst < 0.9 * record or worst > 1e-3 else stalled + 1
        record = worst
    return best, steps
