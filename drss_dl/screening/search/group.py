"""The search for cells of the groups' factors that are small enough for the group rule."""

import math

import torch
from torch import Tensor

from drss_dl._support.memory import batch_slices
from drss_dl.screening.proof.cells import Cell, Vertex
from drss_dl.screening.proof.curvature import Curvature
from drss_dl.screening.proof.group import GroupProof
from drss_dl.screening.proof.vertices import greatest_mixture
from drss_dl.screening.search.curvature import ROOM, curvature_work, propose_curvature
from drss_dl.screening.search.effort import Budget
from drss_dl.screening.search.vertices import VertexSolver, solve_work

MAX_FREE_GROUPS = 5
MAX_GENERATIONS = 40
CELLS_PER_VERTEX = 8  # sound cuts leave fewer cells than vertices
MAX_CURVED_WIDTH = 400  # beyond it, more cells with balls cost less than ellipsoids do
CLOSE_ENOUGH = 0.001  # the share of the samples left in doubt at which the search stops
IMPATIENCE = 0.06  # and this much more for each budget spent, since the last few cost the most
WORTH_CURVING = 2.5  # how many times shorter than the ball an ellipsoid must be to pay its way
RETRY_CURVING = 4  # how many times the gaps must fall before ellipsoids are weighed again
URGENT = 0.5  # a cell is split if it has this share of the doubts of the worst one
SCALE_STEP = 2**0.125
ACCURACY = 1e-8
BALL_ACCURACY = 1e-6
BATCH_BYTES = 2**25


def affordable(proof: GroupProof, budget: Budget) -> bool:
    free = sum(proof.cells[0][1])
    work = 2**free * solve_work(*proof.anchor.rows.shape)
    return free <= MAX_FREE_GROUPS and budget.allows(work)


def search_cells(proof: GroupProof, wanted: Tensor, budget: Budget) -> Tensor:
    """Feed the proof, for the `wanted` samples. Returns those not seen to be needed."""
    with torch.inference_mode():  # which makes the many small operations much cheaper
        search, fresh = _Cells(proof, wanted, budget), list(range(len(proof.cells)))
        chosen = fresh
        for _ in range(MAX_GENERATIONS):
            before = budget.left
            search.examine(fresh)
            # Only vertices cost budget, so cuts that add none could double the cells without end.
            if len(proof.cells) > CELLS_PER_VERTEX * len(proof.vertices.numbers):
                break
            split_work = (before - budget.left) / len(chosen) + 1
            spent = 1 - budget.left / budget.total
            done = len(proof.samples) <= (CLOSE_ENOUGH + IMPATIENCE * spent) * len(wanted)
            if done or search.corners == 1 or not budget.allows(split_work):
                break
            doubts = proof.doubts()
            count = min(int((doubts >= URGENT * doubts.max()).sum()), int(budget.left / split_work))
            chosen = doubts.argsort(descending=True)[:count].tolist()
            fresh = search.trim(proof.split(search.cuts(chosen)))
    return search.candidates


def widest_axes(gaps: Tensor) -> list[int]:
    """From (cells, K, K) gaps: along which of its free axes each cell's gap is greatest."""
    corner = torch.arange(gaps.shape[1], device=gaps.device)
    flips = [1 << bit for bit in reversed(range(len(corner).bit_length() - 1))]
    blame = torch.stack([gaps[:, corner, corner ^ flip].amax(1) for flip in flips], dim=1)
    return blame.argmax(1).tolist()


def middle_cut(cell: Cell, axes: list[bool], place: int) -> tuple[int, float]:
    axis = [axis for axis, free in enumerate(axes) if free][place]
    low, high = cell.low[axis], cell.high[axis]
    return axis, (low * high) ** 0.5 if low else high / 4


class _Cells:
    def __init__(self, proof: GroupProof, wanted: Tensor, budget: Budget) -> None:
        self.proof, self.anchor, self.candidates, self.budget = proof, proof.anchor, wanted, budget
        self.corners, narrow = (
            2 ** sum(proof.cells[0][1]),
            len(self.anchor.beta) <= MAX_CURVED_WIDTH,
        )
        self.solver = VertexSolver(proof.vertices, ACCURACY if narrow else BALL_ACCURACY)
        self.curved, self._weigh_below = False, math.inf if narrow else 0.0

    def examine(self, cells: list[int]) -> None:
        proof, (n, d) = self.proof, self.anchor.rows.shape
        every = dict.fromkeys(vertex for row in proof.corners(cells) for vertex in row)
        new = [vertex for vertex in every if vertex not in proof.vertices.numbers]
        for part in batch_slices(len(new), 12 * n, device=self.anchor.rows.device):
            self._solve(new[part])
        proof.give_up(~self.candidates)
        if cells and not self.curved:
            self.curved = self._curving_pays(cells[:: len(cells) // 2 + 1])
        doubted = len(proof.samples)
        floats_each = doubted + self.curved * (doubted + self.solver.near_count) * d
        for part in batch_slices(len(cells), self.corners * (floats_each + 2 * n), BATCH_BYTES):
            proof.check_balls(cells[part])
            doubts = proof.doubts().tolist()
            if self.curved and (open_ := [cell for cell in cells[part] if doubts[cell]]):
                self._check_level_sets(open_)
        proof.give_up(~self.candidates)

    def cuts(self, cells: list[int]) -> dict[int, tuple[int, float]]:
        """For each cell, the middle of the axis along which its gap is greatest."""
        vertices, corners = self.proof.vertices, self.proof.numbers(cells)
        gaps = vertices.pair_gaps(corners) if self.curved else vertices.ball_gaps(corners)
        places = zip(cells, widest_axes(gaps), strict=True)
        return {number: middle_cut(*self.proof.cells[number], place) for number, place in places}

    def trim(self, cells: range) -> list[int]:
        """Cut off the scales below the shift. Round values let neighbours share their vertices."""
        proof, cuts = self.proof, {}
        for number in cells:
            cell = proof.cells[number][0]
            needed = cell.least_scale(proof.low)
            scale = SCALE_STEP ** math.ceil(math.log(needed, SCALE_STEP) - 1) if needed else 0
            cuts[number] = -1, scale if scale > cell.low[-1] else -1
        trimmed = {number: cut for number, cut in cuts.items() if cut[1] > 0}
        untouched, first = len(cuts) - len(trimmed), proof.split(trimmed).start
        return list(range(max(0, first - untouched), len(proof.cells)))

    def _solve(self, vertices: list[Vertex]) -> None:
        margins = self.solver.add(vertices)
        self.budget.spend(1e8 + len(vertices) * solve_work(*self.anchor.rows.shape))
        factors = margins.new_tensor(vertices)
        covered = (factors >= factors.new_tensor(self.proof.low) * (1 - 1e-9)).all(1)
        self.candidates = self.candidates & (margins[covered] > self.anchor.floor).all(0)

    def _depths(self, corners: Tensor) -> Tensor:
        return self.proof.vertices.cell_gaps(corners).repeat_interleave(self.corners)

    def _propose(self, corners: Tensor, depths: Tensor) -> Curvature:
        return propose_curvature(self.anchor, self.solver.near(corners.flatten()), depths)

    def _curving_pays(self, cells: list[int]) -> bool:
        """Ellipsoids gain on balls as the cells shrink, so the answer turns at most once."""
        corners = self.proof.numbers(cells)
        depths = self._depths(corners)
        if not depths.median() < self._weigh_below:
            return False
        self._weigh_below = depths.median().item() / RETRY_CURVING
        proposal = self._propose(corners, depths)
        gaps = greatest_mixture(self.proof.vertices.ball_gaps(corners))
        radii = (gaps / self.anchor.lam).sqrt().repeat_interleave(self.corners)
        ball = self.anchor.norms[proposal.samples] * radii[:, None]
        return bool((ball / proposal.reach).median() > WORTH_CURVING / ROOM)

    def _check_level_sets(self, cells: list[int]) -> None:
        proof, (n, d), corners = self.proof, self.anchor.rows.shape, self.proof.numbers(cells)
        proof.check_level_sets(cells, self._propose(corners, self._depths(corners)))
        testing = 2 * len(proof.samples) * (d + 8) ** 2
        each = curvature_work(self.solver.near_count, d) + 300 * n + testing
        self.budget.spend(2e7 + corners.numel() * each)
