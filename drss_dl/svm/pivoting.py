"""Solving from a start that is nearly right, by a few changes of the samples on the margin."""

import numpy as np
import torch

from drss_dl.svm.active_set import Workspace, settle_rows
from drss_dl.svm.block_ascent import solve
from drss_dl.svm.problem import Point, Problems
from drss_dl.svm.work import note_work

BAND = 0.02  # the samples so near to the margin may change, beside those that must
SNAP = 1e-9  # an α so near to a bound is put there
SLOPE = 1e-9  # the violation at which the samples are settled
SPARE = 16  # free samples beyond the width, which the next step drops again
PASSES, ROUNDS = 8, 300


def pivot(problems: Problems, start: Point) -> tuple[Point, torch.Tensor]:
    """For the hinge and signed rows on the CPU. Also returns the margins."""
    rows, gains = problems.features.contiguous(), problems.weights / problems.lam
    dual = start.dual.expand(len(gains), -1).numpy().copy()
    dual[dual > 1 - SNAP], dual[dual < SNAP] = 1, 0
    beta = (torch.from_numpy(dual) * gains) @ rows
    margins, pending, (n, d) = problems.margins(beta), range(len(beta)), rows.shape
    by_row, thresholds = rows.numpy(), problems.each_threshold().numpy()
    work = Workspace.of(min(n, d + SPARE))
    for _ in range(PASSES):
        moved = []
        for number in pending:
            alpha, gain, slope = dual[number], gains[number].numpy(), 1 - margins[number].numpy()
            wrong = (alpha != (slope > 0)) & (gain > 0)
            if np.abs(slope[wrong]).max(initial=0) > 10 * SLOPE:
                active = np.flatnonzero(wrong | ((np.abs(slope) < BAND) & (gain > 0)))
                cap, work.size[0] = gain[active], 0
                mass = cap * alpha[active]
                state = cap, mass, beta[number].numpy(), work
                spent = settle_rows(by_row, thresholds, active, *state, SLOPE, ROUNDS)
                note_work(1e6 + 4 * spent)
                alpha[active] = mass / cap
                moved.append(number)
        if not (pending := moved):  # type: ignore[assignment]
            break
        margins[moved] = problems.margins(beta[moved])
    found = Point(beta, torch.from_numpy(dual))
    if pending:  # ties or a poor start have stalled these
        stalled = torch.tensor(pending, device=rows.device)
        rest = solve(problems.pick(stalled), Point(*(own[stalled] for own in found)), tol=1e-7)
        beta[stalled], found.dual[stalled], margins[stalled] = rest[:3]
    return found, margins
