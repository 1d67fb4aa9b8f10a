"""Where the block ascent starts."""

from typing import NamedTuple

import torch
from torch import Tensor

from drss_dl.svm.block import MOST_IN_BLOCK, maximise
from drss_dl.svm.choice import WIDE, Opening, smoothed_block
from drss_dl.svm.problem import Point, Problems, Solution, objective_value
from drss_dl.svm.pruning import pruned_start
from drss_dl.svm.smoothing import smoothed_start

TIE = 1e-6
MANY_TIES = 0.05  # of the samples on the margin


class Start(NamedTuple):
    """A point, and the round that led to it, if there was one."""

    point: Point
    leeway: Tensor | None = None  # (1, n) before it
    block: Tensor | None = None  # (1, k)
    steps: int = 0


def cold_start(
    problems: Problems, method: Opening, max_iter: int
) -> tuple[Point, int, Solution | None]:
    """A first point, the size of block that will probably do from there, and a shared guess."""
    features, loss = problems.features, problems.loss
    n, d = features.shape
    if method == "smoothing":
        size = smoothed_block(n, d)
        beta = smoothed_start(problems, size)
        margins = problems.margins(beta)
        shortfall = 1 - margins
        point = Point(beta, loss.best_dual(shortfall))
        if len(problems) > 1:
            return point, size, None
        objective = objective_value(loss, problems.weights, problems.lam, beta, shortfall)
        return point, size, Solution(*point, margins, objective, objective + torch.inf)
    origin = Point(features.new_zeros(len(problems), d), features.new_zeros(len(problems), n))
    if method == "pruning":
        return pruned_start(problems, origin, max_iter), WIDE, None
    return origin, n, None


def tied_guess(problems: Problems, point: Point) -> tuple[Solution | None, int]:
    """A guess and a block's size, if repeated rows leave one problem's α far from unique.

    Sweeps load the rows that tie unevenly. An interior-point round shares the load evenly, which
    gives the closed-form rules a smaller radius.
    """
    if problems.loss.dual_curvature:
        return None, 0
    on_margin = ((1 - problems.margins(point.beta)).abs() < TIE) & (problems.weights > 0)
    idle = on_margin & ((point.dual == 0) | (point.dual == 1))
    repeats = _repeats(problems.features[on_margin[0]])
    tied, count = torch.stack([idle.sum().maximum(repeats), on_margin.sum()]).tolist()
    if tied <= MANY_TIES * count:
        return None, 0
    return problems.assess(point), count


def _repeats(rows: Tensor) -> Tensor:
    """About how many rows copy another, going by where they fall along one arbitrary line."""
    direction = torch.arange(1, rows.shape[1] + 1).to(rows).sin()
    places = (rows @ direction).sort().values
    return torch.isclose(places[1:], places[:-1], rtol=1e-12, atol=0).sum()


def shared_round(
    problems: Problems, guess: Solution, size: int, tol: float, max_iter: int
) -> Start | None:
    """One block for all, around one guess. It needs hardly a pass over the batch's weights."""
    leeway = problems.loss.leeway(1 - guess.margins)
    priority = leeway.masked_fill(problems.weights.amax(0) == 0, torch.inf)
    size += int((priority == 0).sum()) + size * (len(problems) > 1)
    if size > MOST_IN_BLOCK * leeway.shape[1] or not max_iter:
        return None
    block = priority.topk(size, dim=1, largest=False, sorted=False).indices
    point, steps = maximise(problems, guess, block, tol, max_iter)
    return Start(point, leeway, block, steps)
