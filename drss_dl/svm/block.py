"""Maximising the dual over one block of samples, while the other dual variables stay put."""

import torch
from torch import Tensor

from drss_dl._support.memory import batch_slices
from drss_dl.svm.interior_point import InteriorPoint
from drss_dl.svm.problem import Point, Problems, Solution, duality_gap, objective_value
from drss_dl.svm.rows import Rows

MOST_IN_BLOCK = 0.75  # of the samples: a larger block may as well hold them all
STEPS_PER_BLOCK = 150
BLIND_STEPS = 4  # with one more for a tight gap: no block is done sooner, so none is checked
OPENING = 40  # steps in which a wide gap may still grow, on the way to a feasible point
CYCLING = 4  # steps in a row that gain nothing, after which all further steps are cautious
PATIENCE = 12  # steps without a better gap, after which rounding is taken to be the obstacle


def maximise(
    problems: Problems, current: Solution, block: Tensor | None, tol: float, max_iter: int
) -> tuple[Point, int]:
    """The new point and the steps taken. `block` is (B, k) sample numbers, or None for all.

    Problems with the same signs may share one row of `current` and of `block`.
    """
    count, (n, d) = len(problems), problems.features.shape
    size = n if block is None else block.shape[1]
    beta, dual = current.beta.expand(count, -1).clone(), current.dual.expand(count, -1).clone()
    most_steps = 0
    for part in batch_slices(count, size * (3 * d + 24), device=beta.device):
        some, now = problems.pick(part), current.pick(part)
        thresholds = some.thresholds
        if block is None:
            signed = some.features * some.signs.squeeze(0)[..., None]
            weights, tilt, settled_loss = some.weights, some.tilt, torch.zeros_like(beta[part, 0])
        else:
            chosen = block if len(block) == 1 else block[part]
            signs, weights, margins = (
                _gather(values, chosen) for values in (some.signs, some.weights, now.margins)
            )
            signed = (some.features[chosen] * signs[..., None]).squeeze(0)
            thresholds = None if thresholds is None else thresholds[chosen]
            tilt = some.pull(now.dual.scatter(1, chosen, 0))
            in_play = objective_value(some.loss, weights, some.lam, beta[part], 1 - margins)
            settled_loss = (now.objective - in_play).relu()
        method = InteriorPoint(
            Rows(signed),
            some.loss,
            weights=weights,
            thresholds=1.0 if thresholds is None else thresholds,
            lam=some.lam,
            tilt=tilt,
            start=beta[part],
        )
        found, steps = converge(method, settled_loss, tol, min(max_iter, STEPS_PER_BLOCK))
        beta[part], most_steps = found.beta, max(most_steps, steps)
        if block is None:
            dual[part] = found.dual
        else:
            dual[part].scatter_(1, chosen.expand_as(found.dual), found.dual)
    return Point(beta, dual), most_steps


def _gather(values: Tensor, block: Tensor) -> Tensor:
    count = max(len(values), len(block))
    return values.expand(count, -1).gather(1, block.expand(count, -1))


def converge(
    method: InteriorPoint, settled_loss: Tensor, tol: float, max_steps: int
) -> tuple[Point, int]:
    """Step until every gap is well below `tol`, and return each problem's best iterate."""
    # Whoever asks for a tight gap wants β itself accurate, which costs a step or two more.
    goal = tol * (1e-3 if tol < 1e-8 else 0.3)
    loss, weights, lam = method.loss, method.weights, method.lam
    best = Point(method.beta, method.dual)
    best_gap = torch.full_like(settled_loss, torch.inf)
    record, stalled, idle, steps = torch.inf, 0, 0, 0
    blind = min(BLIND_STEPS + (tol < 1e-6), max_steps)
    residual = method.residual()
    while steps < max_steps and record > goal and stalled < (2 if record < tol / 4 else PATIENCE):
        method.step(residual, cautious=idle >= CYCLING)
        steps += 1
        residual = method.residual()
        if steps < blind:
            continue
        dual = method.dual
        gap = duality_gap(loss, weights, lam, dual, method.shortfall, residual)
        better = (gap < best_gap)[:, None]  # false for NaN
        best = Point(method.beta.where(better, best.beta), dual.where(better, best.dual))
        best_gap = torch.fmin(gap, best_gap)
        scale = objective_value(loss, weights, lam, method.beta, method.shortfall) + settled_loss
        worst = (best_gap / (scale + 1e-300)).nan_to_num(0).max().item()
        stalled = 0 if worst < 0.9 * record or worst > 1e-3 else stalled + 1
        gained = worst < 0.9 * record or (worst > 0.1 and steps < OPENING)
        idle = 0 if gained and idle < CYCLING else idle + 1
        record = worst
    return best, steps
