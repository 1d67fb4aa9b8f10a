"""A first point for wide problems, where a step costs the cube of the block's size.

Rough solves take in the worst violators and drop what is far from the margin, so the block stays
near the number of support vectors. The exact ascent, whose block only grows, starts from there.
"""

import torch

from drss_dl.svm.block import maximise
from drss_dl.svm.problem import Point, Problems

INTAKE = 500  # samples that a round may add
NEAR = 1.15  # the margin below which a sample stays
ROUGH = 0.03
MAX_ROUNDS = 12


def pruned_start(problems: Problems, origin: Point, max_iter: int) -> Point:
    n = len(problems.features)
    current = problems.assess(origin)
    block = torch.arange(0, n, n // INTAKE, device=origin.beta.device).expand(len(problems), -1)
    dropped = torch.zeros_like(current.margins, dtype=torch.bool)
    for _ in range(MAX_ROUNDS):
        point, _ = maximise(problems, current, block, ROUGH, max_iter)
        solved = torch.zeros_like(dropped).scatter_(1, block, True)
        # A sample that had to come back stays, or the rounds could go in circles.
        near = (problems.margins(point.beta) < NEAR) | (solved & dropped)
        near &= problems.weights > 0
        dropped |= solved & ~near
        current = problems.assess(Point(point.beta, point.dual * near))
        held = solved & near
        counts = torch.stack([held, near & ~held, (current.margins < 1) & near & ~held])
        staying, waiting, violating = counts.sum(2).amax(1).tolist()
        if violating <= INTAKE / 4:
            break
        priority = current.margins.masked_fill(~near, torch.inf).masked_fill_(held, -torch.inf)
        size = min(n, staying + min(waiting, max(INTAKE, staying // 2)))
        block = priority.topk(size, dim=1, largest=False, sorted=False).indices
    return current.point
