"""The tree of cells, and which samples are proven in every one of them."""

from collections.abc import Iterable

import torch
from torch import Tensor

from drss_dl._support.memory import batch_slices
from drss_dl.screening.proof.anchor import Anchor
from drss_dl.screening.proof.bodies import Body
from drss_dl.screening.proof.factors import Vertex
from drss_dl.screening.proof.group.cells import Cell, first_cells
from drss_dl.screening.proof.group.curvature import Curvature, Ellipsoids, level_ellipsoids
from drss_dl.screening.proof.group.vertices import Vertices
from drss_dl.screening.proof.region import Region

BATCH_BYTES = 2**22


class CellTree(Region):
    """Cells that cover the shift at every moment, and the samples still in doubt in each."""

    grows_tighter = True

    def __init__(self, anchor: Anchor, asked: Tensor, along_rays: bool) -> None:
        if anchor.groups is None:
            raise ValueError("Only a shift of groups has cells.")
        basis, self.low, high = anchor.groups.box(anchor.nominal)
        self.anchor, self.vertices = anchor, Vertices(anchor, basis)
        self._cells = first_cells(self.low, high, along_rays)
        self._covers: list[tuple[Ellipsoids, dict[Cell, list[int]]]] = []
        self._candidates = asked.clone()
        self._samples = asked.nonzero()[:, 0]  # those in doubt in some cell
        self._doubt = asked.new_ones(len(self._cells), len(self._samples))

    @property
    def cells(self) -> tuple[tuple[Cell, list[bool]], ...]:
        """Each with the axes along which it extends."""
        return tuple(self._cells)

    @property
    def n_doubtful(self) -> int:
        return len(self._samples)

    def doubts(self) -> Tensor:
        """How many samples are in doubt in each cell."""
        return self._doubt.sum(1)

    def corners(self, cells: Iterable[int]) -> list[list[Vertex]]:
        return [self._cells[number][0].corners(self._cells[number][1]) for number in cells]

    def numbers(self, cells: Iterable[int]) -> Tensor:
        """(cells, K) numbers of vertices, which must all have been added."""
        known = self.vertices.numbers
        return self._samples.new_tensor([[known[v] for v in row] for row in self.corners(cells)])

    def give_up(self, samples: Tensor) -> None:
        """Keep these samples (a mask), and spend nothing more on them or on the proven ones."""
        self._candidates = self._candidates & ~samples
        open_ = self._candidates[self._samples] & self._doubt.any(0)
        self._samples, self._doubt = self._samples[open_], self._doubt[:, open_]

    def split(self, cuts: dict[int, tuple[int, float]]) -> dict[int, int]:
        """Halve each cell on an axis, at a value. The halves come last, and inherit its doubts.

        Returns the number that each new cell's parent had.
        """
        cells, parents = self._cells, [n for n in range(len(self._cells)) if n not in cuts]
        self._cells, unchanged = [cells[number] for number in parents], len(parents)
        for number, (axis, at) in cuts.items():
            cell, axes = cells[number]
            halves = [own for half in cell.halves(axis, at) if (own := half.trimmed(self.low))]
            self._cells += [(half, axes) for half in halves]
            parents += [number] * len(halves)
        self._doubt = self._doubt[parents]
        return {number: parents[number] for number in range(unchanged, len(parents))}

    def check_balls(self, cells: list[int]) -> None:
        """Every optimum in a cell is near a mixture of its vertices' midpoints."""
        anchor, solved, corners = self.anchor, self.vertices.solved, self.numbers(cells)
        middle = (solved.beta[corners] + solved.dual_beta[corners]) / 2
        open_, samples = self._in_doubt(cells)
        least = (middle @ anchor.outward(samples).T).amin(1)
        self._clear(
            cells, open_, least - self.vertices.radii(corners)[:, None] * anchor.norms[samples]
        )

    def level_depths(self, cells: list[int]) -> tuple[Tensor, Tensor]:
        """The vertices of these cells, each with the greatest gap of those that meet there."""
        corners = self.numbers(cells)
        numbers, places = corners.unique(return_inverse=True)
        gaps = self.vertices.cell_gaps(corners).nan_to_num(torch.inf, torch.inf)
        each = gaps.repeat_interleave(corners.shape[1])
        return numbers, gaps.new_zeros(len(numbers)).scatter_reduce(
            0, places.flatten(), each, "amax"
        )

    def check_level_sets(self, cells: list[int], proposal: Curvature) -> None:
        """Every optimum in a cell is in a low level set of one of its vertices.

        The proposal has one row for each vertex of `level_depths`.
        """
        (open_, samples), (found, places) = self._in_doubt(cells), self._around(cells, proposal)
        rows = self.anchor.outward(samples)
        parts = batch_slices(len(found.error), rows.numel(), 4 * BATCH_BYTES)
        least = torch.cat([Ellipsoids(*(own[p] for own in found)).least(rows) for p in parts])
        self._clear(cells, open_, least[places].amin(1))

    def cover(self, cells: list[int], proposal: Curvature) -> tuple[Ellipsoids, Tensor]:
        """Remember the same ellipsoids. It returns them, and the places of each cell's."""
        found, places = self._around(cells, proposal)
        owners = dict(zip((self._cells[cell][0] for cell in cells), places.tolist(), strict=True))
        self._covers.append((Ellipsoids(*(own.clone() for own in found)), owners))
        return found, places

    def ellipsoids(self) -> Ellipsoids | None:
        """One of them holds each optimum. None unless every cell has been covered."""
        lacking, parts = {cell for cell, _ in self._cells}, []
        for found, owners in self._covers:
            places = sorted({place for cell in lacking & set(owners) for place in owners[cell]})
            parts.append([own[places] for own in found])
            lacking -= set(owners)
        return None if lacking else Ellipsoids(*map(torch.cat, zip(*parts, strict=True)))

    def holds(self, samples: Tensor) -> Tensor:
        return self._candidates.index_fill(0, self._samples[self._doubt.any(0)], False)[samples]

    def body(self) -> Body | None:
        try:
            corners = self.numbers(range(len(self._cells)))
        except KeyError:  # some corner was never solved
            return None
        return self.vertices.body(corners)

    def premise(self) -> Body:
        return Body.around(self.vertices.solved.beta)

    def _around(self, cells: list[int], proposal: Curvature) -> tuple[Ellipsoids, Tensor]:
        anchor, (numbers, depths), found = self.anchor, self.level_depths(cells), []
        top, size = self.vertices.solved.dual_value[numbers] + depths, len(anchor.rows)
        for part in batch_slices(len(numbers), size, 4 * BATCH_BYTES):
            own = Curvature(*(values[part] for values in proposal))
            slope = self.vertices.slope(numbers[part], own.samples)
            found.append(level_ellipsoids(anchor, slope, top[part], own))
        places = torch.searchsorted(numbers, self.numbers(cells))
        return Ellipsoids(*map(torch.cat, zip(*found, strict=True))), places

    def _in_doubt(self, cells: list[int]) -> tuple[Tensor, Tensor]:
        open_ = self._doubt[cells].any(0).nonzero()[:, 0]
        return open_, self._samples[open_]

    def _clear(self, cells: list[int], open_: Tensor, least: Tensor) -> None:
        places, levels = (open_.new_tensor(cells)[:, None], open_), self.anchor.level
        self._doubt[places] = self._doubt[places] & ~(least > levels[self._samples[open_]])
