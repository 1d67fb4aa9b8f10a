"""Many small problems on different rows, solved as one batch."""

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from drss_dl._support.memory import batch_slices
from drss_dl.svm.block import STEPS_PER_BLOCK, converge
from drss_dl.svm.interior_point import InteriorPoint
from drss_dl.svm.problem import Point, Problems
from drss_dl.svm.rows import Rows

BATCH_BYTES = 2**25


def solve_together(problems: list[Problems], tol: float, max_iter: int) -> list[Point]:
    """A point for each single problem. The shorter ones are padded with weightless rows."""
    longest, width = max(len(own.features) for own in problems), problems[0].features.shape[1]
    points = []
    for part in batch_slices(len(problems), longest * (3 * width + 24), BATCH_BYTES):
        some = problems[part]
        rows = pad_sequence([own.features * own.signs.T for own in some], batch_first=True)
        weights = pad_sequence([own.weights[0] for own in some], batch_first=True)
        beta, dual = _solve(rows, weights, some[0], tol, min(max_iter, STEPS_PER_BLOCK))
        points += [Point(beta[[i]], dual[[i], : len(own.features)]) for i, own in enumerate(some)]
    return points


def _solve(rows: Tensor, weights: Tensor, like: Problems, tol: float, steps: int) -> Point:
    origin = torch.zeros_like(rows[:, 0])
    terms = {"weights": weights, "lam": like.lam, "tilt": origin, "start": origin}
    with torch.inference_mode():
        method = InteriorPoint(Rows(rows), like.loss, thresholds=1.0, **terms)
        return converge(method, origin[:, 0], tol, steps)[0]
