"""The search for cells of the groups' factors that are small enough for the group rule."""

import math

import torch
from torch import Tensor

from drss_dl.memory import batch_slices
from drss_dl.screening.proof.cells import Vertex
from drss_dl.screening.proof.curvature import Curvature
from drss_dl.screening.proof.group import GroupProof
from drss_dl.screening.search.curvature import ROOM, Near, curvature_work, propose_curvature
from drss_dl.screening.search.effort import Budget
from drss_dl.svm import coordinate_ascent
from drss_dl.svm.block_ascent import solve
from drss_dl.svm.problem import Point, Problems

MAX_FREE_GROUPS = 5
MAX_GENERATIONS = 40
MAX_CURVED_WIDTH = 400  # beyond it, more cells with balls cost less than ellipsoids do
CLOSE_ENOUGH = 0.001  # the share of the samples left in doubt at which the search stops
IMPATIENCE = 0.06  # and this much more for each budget spent, since the last few cost the most
WORTH_CURVING = 2.5  # how many times shorter than the ball an ellipsoid must be to pay its way
URGENT = 0.5  # a cell is split if it has this share of the doubts of the worst one
SCALE_STEP = 2**0.125
ACCURACY = 1e-8
BALL_ACCURACY = 1e-6
BATCH_BYTES = 2**25


def affordable(proof: GroupProof, budget: Budget) -> bool:
    free = sum(proof.cells[0][1])
    return free <= MAX_FREE_GROUPS and budget.allows(
        2**free * _solve_work(*proof.anchor.rows.shape)
    )


def search_cells(proof: GroupProof, wanted: Tensor, budget: Budget) -> Tensor:
    """Feed the proof, for the `wanted` samples. Returns those not seen to be needed."""
    search, fresh = _Cells(proof, wanted, budget), list(range(len(proof.cells)))
    for _ in range(MAX_GENERATIONS):
        search.examine(fresh)
        spent = 1 - budget.left / budget.total
        if len(proof.samples) <= (CLOSE_ENOUGH + IMPATIENCE * spent) * len(wanted) or not any(
            proof.cells[0][1]
        ):
            break
        doubts = proof.doubts()
        urgent = doubts.argsort(descending=True)[: int((doubts >= URGENT * doubts.max()).sum())]
        if not budget.allows(search.split_work):
            break
        chosen = urgent[: int(budget.left / search.split_work)].tolist()
        fresh = search.trim(proof.split(search.cuts(chosen)))
    return search.hopeful


def _solve_work(n: int, d: int) -> float:
    if d > coordinate_ascent.LEAST_WIDTH:
        return 1e7 + 300 * n * d
    near = min(int((n * d) ** (2 / 3) / 4), 4 * d + int(n**0.5))
    return 1e7 + 30 * near * d * min(near, d, 200) + 1000 * n * (d + 8) ** 0.5


class _Cells:
    def __init__(self, proof: GroupProof, wanted: Tensor, budget: Budget) -> None:
        self.proof, self.anchor, self.hopeful, self.budget = proof, proof.anchor, wanted, budget
        n, d = self.anchor.rows.shape
        bending = int((self.anchor.loss.leeway(1 - self.anchor.margins) == 0).sum())
        self.near_count = min(n, max(10 * d, int(2 * n**0.5), 3 * bending // 2))
        self.curved, self.corners = d <= MAX_CURVED_WIDTH, 2 ** sum(proof.cells[0][1])
        self.corner_work = self.curved * (curvature_work(self.near_count, d) + 300 * n)
        self.split_work = self.corners * (_solve_work(n, d) + 2 * self.corner_work)
        self._near: Near | None = None

    def examine(self, cells: list[int]) -> None:
        proof, (n, d) = self.proof, self.anchor.rows.shape
        every = dict.fromkeys(vertex for row in proof.corners(cells) for vertex in row)
        new = [vertex for vertex in every if vertex not in proof.vertices.numbers]
        for part in batch_slices(len(new), 12 * n):
            self._solve(new[part])
        proof.give_up(~self.hopeful)
        curved = self.curved and bool(cells) and self._curving_pays(cells[:: len(cells) // 2 + 1])
        self.split_work = self.corners * (_solve_work(n, d) + 2 * curved * self.corner_work)
        floats_each = len(proof.samples) + curved * (len(proof.samples) + self.near_count) * d
        for part in batch_slices(len(cells), self.corners * (floats_each + 2 * n), BATCH_BYTES):
            proof.check_balls(cells[part])
            doubts = proof.doubts().tolist()
            if curved and (open_ := [cell for cell in cells[part] if doubts[cell]]):
                self._check_level_sets(open_)
        proof.give_up(~self.hopeful)

    def cuts(self, cells: list[int]) -> dict[int, tuple[int, float]]:
        """For each cell, the middle of the axis along which its gap is greatest."""
        gaps = self.proof.vertices.pair_gaps(self.proof.numbers(cells))
        corner = torch.arange(self.corners, device=gaps.device)
        flips = [1 << bit for bit in reversed(range(self.corners.bit_length() - 1))]
        blame = torch.stack([gaps[:, corner, corner ^ flip].amax(1) for flip in flips], dim=1)
        cuts = {}
        for number, place in zip(cells, blame.argmax(1).tolist(), strict=True):
            cell, axes = self.proof.cells[number]
            axis = [axis for axis, free in enumerate(axes) if free][place]
            low, high = cell.low[axis], cell.high[axis]
            cuts[number] = axis, (low * high) ** 0.5 if low else high / 4
        return cuts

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

    def _propose(self, cells: list[int]) -> tuple[Curvature, Tensor]:
        """Also gives each corner's gap."""
        assert self._near is not None
        corners = self.proof.numbers(cells)
        near = Near(*(values[corners.flatten()] for values in self._near))
        depth = self.proof.vertices.cell_gaps(corners).repeat_interleave(self.corners)
        return propose_curvature(self.anchor, near, depth), depth

    def _curving_pays(self, cells: list[int]) -> bool:
        proposal, depth = self._propose(cells)
        ball = self.anchor.norms[proposal.samples] * (depth[:, None] / self.anchor.lam).sqrt()
        return bool((ball / proposal.reach).median() > WORTH_CURVING / ROOM)

    def _check_level_sets(self, cells: list[int]) -> None:
        proof = self.proof
        proof.check_level_sets(cells, self._propose(cells)[0])
        testing = 2 * len(proof.samples) * (len(self.anchor.beta) + 8) ** 2
        self.budget.spend(2e7 + len(cells) * self.corners * (self.corner_work + testing))

    def _solve(self, vertices: list[Vertex]) -> None:
        anchor, proof = self.anchor, self.proof
        factors = anchor.rows.new_tensor(vertices)
        weights, signs = proof.vertices.weights(factors), torch.ones_like(anchor.dual)
        problems = Problems.untilted(anchor.rows, signs, weights, anchor.lam, anchor.loss)
        found = solve(
            problems, self._start(factors), tol=ACCURACY if self.curved else BALL_ACCURACY
        )
        self.budget.spend(1e8 + len(vertices) * _solve_work(*anchor.rows.shape))
        proof.vertices.add(vertices, found.beta, found.dual)
        covered = (factors >= factors.new_tensor(proof.low) * (1 - 1e-9)).all(1)
        self.hopeful = self.hopeful & (found.margins[covered] > anchor.floor).all(0)
        shortfall = 1 - found.margins
        leeway = anchor.loss.leeway(shortfall) / anchor.norms
        samples = leeway.topk(self.near_count, dim=1, largest=False, sorted=False).indices
        parts = [
            samples,
            *(values.gather(1, samples) for values in (shortfall, found.dual, weights)),
        ]
        if self._near is not None:
            parts = [torch.cat(pair) for pair in zip(self._near, parts, strict=True)]
        self._near = Near(*parts)

    def _start(self, factors: Tensor) -> Point:
        """Between the two solved vertices that are nearest, mainly in their factors' ratios."""
        anchor = self.anchor
        if self._near is None:
            return Point(anchor.beta[None], anchor.dual[None])
        solved = self.proof.vertices.solved
        apart = (factors[:, None] + 1e-9).log() - (solved.factors + 1e-9).log()
        apart = (apart - 0.9 * apart.mean(2, keepdim=True)).norm(dim=2)
        nearest = apart.topk(min(2, len(solved.beta)), dim=1, largest=False).indices
        beta = solved.beta[nearest].mean(1)
        dual = anchor.loss.best_dual(1 - beta @ anchor.rows.T)
        if self.near_count == len(anchor.rows):  # every dual variable is known
            known = torch.zeros_like(self._near.dual[nearest])
            dual = known.scatter_(2, self._near.samples[nearest], self._near.dual[nearest]).mean(1)
        return Point(beta, dual)
