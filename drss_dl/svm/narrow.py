"""One narrow problem on the CPU, where calls into torch would cost more than the arithmetic.

A few sweeps of coordinate ascent find the samples near the margin, and the active-set method
settles those. If that is not quickly done, the caller's general method starts afresh.
"""

import numpy as np
import torch

from drss_dl.svm.gram_pairs import dual_terms
from drss_dl.svm.problem import Point, Problems

PASSES = 3
ROUNDS = 8
BLOCK = 160
GOAL = 1e-11


def solve_narrow(problems: Problems, max_iter: int) -> Point | None:
    from drss_dl.svm.active_set import Workspace, settle  # slow to import
    from drss_dl.svm.compiled import sweep

    lam, weights = problems.lam.item(), problems.weights[0].numpy()
    rows = np.multiply(problems.features.numpy(), problems.signs.numpy().T, order="C")
    (n, d), gains = rows.shape, weights / lam
    dual, beta, thresholds = np.zeros(n), np.zeros(d), problems.each_threshold().numpy()
    stiffness, counted = gains * np.einsum("ij,ij->i", rows, rows), weights.nonzero()[0]
    for _ in range(PASSES):
        terms = rows, np.ones(n), thresholds, gains, stiffness, 0.0, 1.0
        sweep(*terms, counted.copy(), dual, beta, 0.1, 2 * n)
    mass = dual * weights
    for _ in range(min(ROUNDS, max_iter)):
        shortfall = thresholds - rows @ beta
        violation = np.maximum(shortfall * (mass < weights), -shortfall * (mass > 0))
        if violation.max() <= 100 * GOAL:
            dual = np.divide(mass, weights, (shortfall > 0) * 1.0, where=weights > 0)
            return Point(torch.from_numpy(beta)[None], torch.from_numpy(dual)[None])
        if (violation > GOAL).sum() > 3 * BLOCK:
            break
        distance = np.where(violation > GOAL, -violation, np.abs(shortfall))
        block = np.argpartition(distance, BLOCK)[:BLOCK]
        own, before = rows[block], mass[block]
        state = *dual_terms(weights[block], problems.loss), before.copy(), shortfall[block]
        settle(own @ own.T / lam, *state, Workspace.of(BLOCK), GOAL, 50)
        mass[block] = state[2]
        beta += (state[2] - before) @ own / lam
    return None
