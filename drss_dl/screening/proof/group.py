"""The group rule: which samples are proven in every cell. It follows docs/proofs/group.md."""

from collections.abc import Iterable

from torch import Tensor

from drss_dl._support.rounding import rounding
from drss_dl.screening.proof.anchor import Anchor
from drss_dl.screening.proof.cells import Cell, Vertex, first_cells
from drss_dl.screening.proof.curvature import Curvature, level_ellipsoids
from drss_dl.screening.proof.vertices import Vertices, greatest_mixture, present_factors
from drss_dl.shifts.base import Factors


class GroupProof:
    """Cells that cover the shift at every moment, and the samples still in doubt in each."""

    def __init__(self, anchor: Anchor, factors: Factors) -> None:
        group, self.low, self.high = present_factors(anchor, factors)
        self.anchor, self.vertices = anchor, Vertices(anchor, group)
        self.cells: list[tuple[Cell, list[bool]]] = []
        self._append(first_cells(self.low, self.high))
        self._candidates = anchor.spare > 0
        self.samples = self._candidates.nonzero()[:, 0]  # those in doubt in some cell
        self._doubt = self._candidates.new_ones(len(self.cells), len(self.samples))

    def doubts(self) -> Tensor:
        """How many samples are in doubt in each cell."""
        return self._doubt.sum(1)

    def corners(self, cells: Iterable[int]) -> list[list[Vertex]]:
        return [self.cells[number][0].corners(self.cells[number][1]) for number in cells]

    def numbers(self, cells: Iterable[int]) -> Tensor:
        """(cells, K) numbers of vertices, which must all have been added."""
        known = self.vertices.numbers
        return self.samples.new_tensor([[known[v] for v in row] for row in self.corners(cells)])

    def give_up(self, samples: Tensor) -> None:
        """Keep these samples (a mask), and spend nothing more on them or on the proven ones."""
        self._candidates = self._candidates & ~samples
        open_ = self._candidates[self.samples] & self._doubt.any(0)
        self.samples, self._doubt = self.samples[open_], self._doubt[:, open_]

    def split(self, cuts: dict[int, tuple[int, float]]) -> range:
        """Halve each cell on an axis, at a value. The halves come last, and inherit its doubts."""
        cells = self.cells
        parents = [n for n, doubts in enumerate(self.doubts().tolist()) if doubts and n not in cuts]
        self.cells = [cells[number] for number in parents]
        unchanged = len(parents)
        for number, (axis, at) in cuts.items():
            cell, axes = cells[number]
            parents += [number] * self._append((half, axes) for half in cell.halves(axis, at))
        self._doubt = self._doubt[parents]
        return range(unchanged, len(parents))

    def check_balls(self, cells: list[int]) -> None:
        """Every optimum in a cell is near a mixture of its vertices' midpoints."""
        anchor, solved, corners = self.anchor, self.vertices.solved, self.numbers(cells)
        middle = (solved.beta[corners] + solved.dual_beta[corners]) / 2
        error = solved.dual_beta_error[corners] + rounding(middle.shape[2]) * middle.norm(dim=2)
        gaps = greatest_mixture(self.vertices.ball_gaps(corners))
        radius = (gaps / anchor.lam).sqrt() * (1 + anchor.rounding)
        open_, samples = self._in_doubt(cells)
        least = (middle @ anchor.rows[samples].T).amin(1)
        self._clear(cells, open_, least - (radius + error.amax(1))[:, None] * anchor.norms[samples])

    def check_level_sets(self, cells: list[int], proposal: Curvature) -> None:
        """Every optimum in a cell is in a low level set of one of its vertices."""
        anchor, corners = self.anchor, self.numbers(cells)
        top = self.vertices.solved.dual_value[corners] + self.vertices.cell_gaps(corners)[:, None]
        slope = self.vertices.slope(corners.flatten(), proposal.samples)
        ellipsoids = level_ellipsoids(anchor, slope, top.flatten(), proposal)
        open_, samples = self._in_doubt(cells)
        least = ellipsoids.least(anchor.rows[samples])
        self._clear(cells, open_, least.view(*corners.shape, len(samples)).amin(1))

    def removable(self) -> Tensor:
        return self._candidates.index_fill(0, self.samples[self._doubt.any(0)], False)

    def _append(self, cells: Iterable[tuple[Cell, list[bool]]]) -> int:
        new = [(cell, axes) for cell, axes in cells if cell.least_scale(self.low) <= cell.high[-1]]
        self.cells += new
        return len(new)

    def _in_doubt(self, cells: list[int]) -> tuple[Tensor, Tensor]:
        open_ = self._doubt[cells].any(0).nonzero()[:, 0]
        return open_, self.samples[open_]

    def _clear(self, cells: list[int], open_: Tensor, least: Tensor) -> None:
        places = open_.new_tensor(cells)[:, None], open_
        self._doubt[places] = self._doubt[places] & ~(
            least > self.anchor.floor[self.samples[open_]]
        )
