"""Solving many small pairs in their Gram matrices, whose blocks they share. It needs the CPU."""

import numpy as np
import torch
from torch import Tensor

from drss_dl._support.memory import batch_slices
from drss_dl.svm.losses import Loss
from drss_dl.svm.pair_tables import PairTables
from drss_dl.svm.problem import Solution

LEAST_WORK = 3e6  # pairs × rows × columns: below it, loading the compiler costs more than it saves
MAX_ROWS = 1500
ROWS_PER_COLUMN = 32  # with more, a Gram matrix is no help
MAX_ROUNDS = 200
GOAL = 1e-12
UNCAPPED = 1e300
BLOCK_BYTES = 2**25


def suits(tables: PairTables) -> bool:
    (n, d), layout = tables.features.shape, tables.layout
    rows = sum(sorted(map(len, layout.members))[-2:])
    worthwhile = (layout.n_classes - 1) * n * d >= LEAST_WORK
    return tables.features.is_cpu and worthwhile and rows <= min(MAX_ROWS, ROWS_PER_COLUMN * d)


def dual_terms(weights: np.ndarray, loss: Loss) -> tuple[np.ndarray, np.ndarray]:
    """The ridge and the cap of `active_set`."""
    ridge = np.divide(loss.dual_curvature, weights, np.zeros_like(weights), where=weights > 0)
    return ridge, weights if loss.dual_is_capped else (weights > 0) * UNCAPPED


def solve_pairs(
    tables: PairTables, weights: Tensor, lam: float, loss: Loss, max_iter: int
) -> Solution:
    """β is (P, d), and the tables are (K, n). Each gap is true, and may be too wide."""
    from drss_dl.svm.active_set import Workspace, settle, sweep  # slow to import

    members = [own.numpy() for own in tables.layout.members]
    rows = [tables.features[own] / lam**0.5 for own in tables.layout.members]
    own_blocks = [(own @ own.T).numpy() for own in rows]
    ridges, caps = dual_terms(weights.numpy(), loss)
    mass, widest = np.zeros(tables.layout.table_shape), max(map(len, members))
    work = Workspace.of(2 * widest)
    for first, own in enumerate(members):
        later, size = range(first + 1, len(members)), len(own)
        for part in batch_slices(len(later), size * widest, BLOCK_BYTES):
            crossed, start = (torch.cat([rows[c] for c in later[part]]) @ -rows[first].T).numpy(), 0
            for second in later[part]:
                cross, start = crossed[start : start + len(rows[second])], start + len(rows[second])
                gram = np.block([[own_blocks[first], cross.T], [cross, own_blocks[second]]])
                both = np.concatenate([own, members[second]])
                state = ridges[both], caps[both], np.zeros(len(both)), np.ones(len(both))
                gram, work.size[0] = np.ascontiguousarray(gram), 0
                sweep(gram, *state)
                settle(gram, *state, work, GOAL, min(max_iter, MAX_ROUNDS))
                mass[second, own], mass[first, members[second]] = state[2][:size], state[2][size:]
    dual = loss.feasible((torch.from_numpy(mass) / weights).nan_to_num(0, 0, 0))
    beta = tables.combine(dual * weights) / lam
    margins = tables.margins(beta)
    shortfall = (1 - margins).masked_fill_(tables.idle, 0)
    dual = dual.where(weights > 0, loss.best_dual(shortfall))
    objective = tables.total(weights * loss.value(shortfall)) + lam / 2 * beta.square().sum(1)
    gap = tables.total(weights * loss.gap(shortfall, dual))
    return Solution(beta, dual, margins, objective, gap / (objective + 1e-300))
