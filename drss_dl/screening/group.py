"""The group rule: solve on a grid of the groups' factors, and bound what happens in between.

Every covered optimum lies in a low level set {P_k ≤ D_k + gap} of some vertex k of the grid.
"""

import torch
from torch import Tensor

from drss_dl.limits import batch_slices
from drss_dl.screening.anchor import Anchor
from drss_dl.screening.effort import Budget
from drss_dl.screening.grid import Grid
from drss_dl.screening.objective import Objective
from drss_dl.screening.region import Region, search_work, setup_work

MAX_FREE_GROUPS = 5
NEGLIGIBLE = 5e-4  # a cell that blocks a smaller share of the samples is not split
MAX_GENERATIONS = 40
CAUTIONS = (1, 3, 9)  # factors on the estimated reach, raised while proofs fall short of it
CLOSE_ENOUGH = 0.005  # the share of the samples left in doubt at which the rule stops
NEAR = 1.3  # a row stays in a level set's objective if it is within this many estimated reaches


def group_rule(anchor: Anchor, wanted: Tensor, budget: Budget) -> tuple[Tensor, Tensor]:
    """Which `wanted` samples are proven to stay outside the margin, and which may yet do so."""
    factors, proven = anchor.shift.factors(anchor.nominal), torch.zeros_like(wanted)
    if factors is None or (free := int((factors.low < factors.high).sum())) > MAX_FREE_GROUPS:
        return proven, wanted
    solve_work, region_work = _work_per_vertex(*anchor.rows.shape)
    curved = budget.left > 4 * 2**free * region_work  # else every level set gives way to a ball
    proof_work = curved * region_work
    if budget.left < 2**free * (solve_work + proof_work):
        return proven, wanted
    grid, proven_with = Grid(anchor, factors), 0
    budget.spend(len(grid.numbers) * solve_work)
    for caution in CAUTIONS:
        for _ in range(MAX_GENERATIONS if free else 0):
            known = len(grid.numbers)
            affordable = (0.8 * budget.left - known * proof_work) / (solve_work + proof_work)
            blocked = _count_blocked(grid, wanted & ~proven, curved, caution)
            chosen = _worst_cells(blocked, len(wanted))[: max(0, int(affordable)) >> (free - 1)]
            if not chosen:
                break
            grid.split(chosen)
            budget.spend((len(grid.numbers) - known) * solve_work)
        wanted = wanted & (grid.least_spare > 0)
        if len(grid.numbers) > proven_with:
            budget.overdraw(2 * len(grid.numbers) * proof_work)
            proven |= _prove(grid, wanted & ~proven, budget, curved)
            proven_with = len(grid.numbers)
        if (wanted & ~proven).sum() <= CLOSE_ENOUGH * len(wanted):
            break
    return proven, wanted


def _work_per_vertex(n: int, d: int) -> tuple[float, float]:
    """About how many multiply-adds a solve and a `Region` cost."""
    near = int((n * d) ** (2 / 3) / 4)
    solving = 30 * near * d * min(near, d) + 2000 * n * (d + 8) ** 0.5
    searching = setup_work(near, d) + near * search_work(near, d) + 20 * n * d * (d + 8)
    return 2e8 + solving, 2e8 + searching


def _worst_cells(blocked: Tensor, n: int) -> list[int]:
    worst = ((blocked > NEGLIGIBLE * n) & (blocked >= 0.6 * blocked.max())).nonzero()[:, 0]
    return worst[blocked[worst].argsort(descending=True)].tolist()


def _count_blocked(grid: Grid, wanted: Tensor, curved: bool, caution: float) -> Tensor:
    """For each cell, an estimate of how many samples its gap keeps from being proven."""
    anchor, corners = grid.anchor, grid.corners()
    gaps = grid.cell_gaps(corners) + 1e-200
    spread = anchor.norms * (2 / anchor.lam) ** 0.5
    if curved:
        typical = gaps.median()
        objective = _level_set(anchor, anchor.center, anchor.beta, typical)
        spread = _spread(objective, typical) / typical.sqrt()
    hopeful = wanted & (grid.least_spare > 0)
    rows, spread, floor = anchor.rows[hopeful], caution * spread[hopeful], _floor(anchor)[hopeful]
    blocked = torch.zeros_like(gaps)
    for part in batch_slices(len(rows), 2 * corners.numel()):
        least = (grid.solved.beta @ rows[part].T)[corners].amin(1)
        blocked += (least - gaps.sqrt()[:, None] * spread[part] <= floor[part]).sum(1)
    return blocked


def _prove(grid: Grid, proven: Tensor, budget: Budget, curved: bool) -> Tensor:
    """Strike from `proven` each sample that some vertex's level set may bring to the margin."""
    anchor, solved, corners = grid.anchor, grid.solved, grid.corners()
    each = grid.cell_gaps(corners).repeat_interleave(corners.shape[1])
    gaps = torch.zeros_like(solved.dual_value).scatter_reduce_(0, corners.flatten(), each, "amax")
    radii = (2 * gaps / anchor.lam).sqrt() * (1 + anchor.rounding) + solved.dual_beta_error
    floor = _floor(anchor)
    for vertex in range(len(gaps)):
        center, beta = solved.dual_beta[vertex], solved.beta[vertex]
        least = anchor.rows @ center - anchor.margin_errors(center) - anchor.norms * radii[vertex]
        doubtful = (proven & ~(least > floor)).nonzero()[:, 0]
        proven[doubtful] = False
        if curved and len(doubtful) and budget.left > 0:
            region = _region(grid, vertex, gaps[vertex], radii[vertex], budget)
            spare = (anchor.rows @ beta - anchor.margin_errors(beta) - floor)[doubtful]
            proven[doubtful] = region.reach_below(-anchor.rows[doubtful], spare) < spare
    return proven


def _region(grid: Grid, vertex: int, gap: Tensor, radius: Tensor, budget: Budget) -> Region:
    """The vertex's level set, as moves from its β. `radius` is that of its ball."""
    anchor, solved = grid.anchor, grid.solved
    beta, weights = solved.beta[vertex], grid.weights(solved.factors[vertex])
    longest = radius + (beta - solved.dual_beta[vertex]).norm() + beta.norm()
    size = anchor.norms * longest + 1
    magnitude = weights @ (anchor.loss.best_dual(size) * size) + anchor.lam * longest.square()
    top = solved.dual_value[vertex] + gap
    objective = _level_set(anchor, weights, beta, top + anchor.rounding * (magnitude + top.abs()))
    near = anchor.loss.leeway(objective.thresholds) <= NEAR * _spread(objective, gap + 1e-200)
    identity = torch.eye(len(beta), dtype=beta.dtype, device=beta.device)
    budget.spend(20 * anchor.rows.numel() * (len(beta) + 8))
    return Region(objective.keeping(near & (weights > 0)), identity / anchor.lam**0.5, budget)


def _level_set(anchor: Anchor, weights: Tensor, beta: Tensor, top: Tensor) -> Objective:
    """P_w(β + x/√λ) − top."""
    root = anchor.lam**0.5
    constant = anchor.lam / 2 * beta.square().sum() - top
    shortfall = 1 - anchor.rows @ beta
    return Objective(anchor.rows / root, shortfall, weights, -root * beta, constant, anchor.loss)


def _spread(objective: Objective, depth: Tensor) -> Tensor:
    """About how far each margin moves while the objective rises by `depth`."""
    axes, lengths = objective.ellipsoid(torch.zeros_like(objective.tilt), depth)
    return (objective.rows @ axes * lengths).norm(dim=1)


def _floor(anchor: Anchor) -> Tensor:
    """The margin that a removable sample must stay above."""
    return anchor.margins - anchor.spare
