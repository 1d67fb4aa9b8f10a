"""Solving many small pairs in their Gram matrices, whose blocks they share. It needs the CPU."""

import numpy as np
import torch
from torch import Tensor

from drss_dl._support.memory import batch_slices
from drss_dl.svm.losses import Loss
from drss_dl.svm.pair_tables import PairTables
from drss_dl.svm.problem import Solution

MAX_ROUNDS = 200
GOAL = 1e-12
UNCAPPED = 1e300
BLOCK_BYTES = 2**25


def dual_terms(weights: np.ndarray, loss: Loss) -> tuple[np.ndarray, np.ndarray]:
    """The ridge and the cap of `active_set`."""
    ridge = np.divide(loss.dual_curvature, weights, np.zeros_like(weights), where=weights > 0)
    return ridge, weights if loss.dual_is_capped else (weights > 0) * UNCAPPED


def solve_pairs(
    tables: PairTables, weights: Tensor, lam: float, loss: Loss, max_iter: int, start: Tensor | None
) -> Solution:
    """From a table of α, if given. β is (P, d), and the tables are (K, n). Each gap is true."""
    from drss_dl.svm.active_set import Workspace, settle, sweep  # slow to import

    members = [own.numpy() for own in tables.layout.members]
    rows = [tables.features[own] / lam**0.5 for own in tables.layout.members]
    own_blocks = [(own @ own.T).numpy() for own in rows]
    ridges, caps = dual_terms(weights.numpy(), loss)
    mass, widest = np.zeros(tables.layout.table_shape), max(map(len, members))
    if start is not None:
        mass[:] = (loss.feasible(start) * weights).masked_fill(tables.idle, 0).numpy()
    work = Workspace.of(2 * widest)
    for first, own in enumerate(members):
        later, size = range(first + 1, len(members)), len(own)
        for part in batch_slices(len(later), size * widest, BLOCK_BYTES):
            crossed, done = (torch.cat([rows[c] for c in later[part]]) @ -rows[first].T).numpy(), 0
            for second in later[part]:
                cross, done = crossed[done : done + len(rows[second])], done + len(rows[second])
                gram = np.block([[own_blocks[first], cross.T], [cross, own_blocks[second]]])
                both = np.concatenate([own, members[second]])
                held = np.concatenate([mass[second, own], mass[first, members[second]]])
                shortfall = np.ones(len(both)) if start is None else 1 - gram @ held
                state = ridges[both], caps[both], held, shortfall
                gram, work.size[0] = np.ascontiguousarray(gram), 0
                sweep(gram, *state)
                settle(gram, *state, work, GOAL, min(max_iter, MAX_ROUNDS))
                mass[second, own], mass[first, members[second]] = state[2][:size], state[2][size:]
    dual = loss.feasible((torch.from_numpy(mass) / weights).nan_to_num(0, 0, 0))
    beta = tables.combine(dual * weights) / lam
    margins = tables.margins(beta)
    short = (1 - margins).masked_fill_(tables.idle, 0)
    dual = dual.where(weights > 0, loss.best_dual(short))
    objective = tables.total(weights * loss.value(short)) + lam / 2 * beta.square().sum(1)
    gap = tables.total(weights * loss.gap(short, dual))
    return Solution(beta, dual, margins, objective, gap / (objective + 1e-300))
