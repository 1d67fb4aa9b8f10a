"""The rectangle rule, for one or two factors that move. It follows docs/proofs/pairs.md."""

from typing import NamedTuple

import torch
from torch import Tensor

from drss_dl._support.memory import batch_slices
from drss_dl.arithmetic.rounding import rounding
from drss_dl.screening.proof.anchor import Anchor
from drss_dl.screening.proof.bodies import Body
from drss_dl.screening.proof.group.vertices import Solved, Vertices, dual_terms, dual_values
from drss_dl.screening.proof.proposals import finite, first_mentions, shares
from drss_dl.screening.proof.region import Region

BATCH_BYTES = 2**20  # passes over so little stay in the processor's cache


class Mesh(NamedTuple):
    """Rectangles in the unit square, with a dual point at each of their corners."""

    points: Tensor  # (V, 2)
    corners: Tensor  # (C, 4) numbers of points, in the order (0, 0), (0, 1), (1, 0), (1, 1)
    capped: Tensor  # (n,) bool: the samples whose α is 1 throughout, for the hinge
    samples: Tensor  # (k,) the others whose α is not zero throughout
    mass: Tensor  # (V, k) their weight·α


class Chart(NamedTuple):
    """A map from the unit square onto the shift, which takes each rectangle to a convex set."""

    basis: Tensor  # (3, n): the weights are (f₁, f₂, 1)·basis
    ends: Tensor  # (2, 2) the least factors, and the greatest
    rays: Tensor  # (S + 1, 2) factors, between whose rays lie S strips. Empty for a plain box

    @property
    def strips(self) -> int:
        return max(1, len(self.rays) - 1)

    def factors(self, points: Tensor) -> Tensor:
        """(V, 3)."""
        (low, high), (u, v) = self.ends, points.T[:, :, None]
        if not len(self.rays):
            found = (1 - points) * low + points * high
        else:
            strip = (u[:, 0] * self.strips).long().clamp(max=self.strips - 1)
            share = u * self.strips - strip[:, None]
            ray = (1 - share) * self.rays[strip] + share * self.rays[strip + 1]
            found = ray / (v * (ray / high).amax(1, True) + (1 - v) * (ray / low).amin(1, True))
        return torch.cat([found, torch.ones_like(u)], dim=1)


def chart_of(anchor: Anchor) -> Chart | None:
    if anchor.groups is None or (count := len(anchor.groups.moving)) > 2:
        return None
    given, low, high = anchor.groups.box(anchor.nominal)
    basis, rays = given.new_zeros(3, given.shape[1]), []
    basis[:count], basis[2] = given[:count], given[count:].sum(0)
    if len(low) == count == 2 and min(low) > 0:
        first, last = sorted([low, high], key=lambda own: own[1] / own[0])
        middle = (first[0] + last[0]) / 2, (first[1] + last[1]) / 2
        inner = [first] if first[1] / first[0] == last[1] / last[0] else [first, middle, last]
        rays = [(high[0], low[1]), *inner, (low[0], high[1])]
    ends = [(*own[:count], 1, 1)[:2] for own in (low, high)]
    table = given.new_tensor([*ends, *rays])
    return Chart(basis, table[:2], table[2:])


def covers_square(points: Tensor, corners: Tensor, strips: int = 1) -> bool:
    """Whether they are rectangles within the strips, whose signed corners leave the square's."""
    (first, up, right, last), signs = points[corners].unbind(1), points.new_tensor([1, -1, -1, 1])
    aligned = (up == torch.stack([first[:, 0], last[:, 1]], 1)).all()
    aligned &= (right == torch.stack([last[:, 0], first[:, 1]], 1)).all()
    start, end = (torch.stack([first[:, 0], last[:, 0]]) * strips).aminmax(dim=0)
    aligned &= (end <= start.floor() + 1).all()
    counts = torch.zeros_like(points[:, 0]).index_add(
        0, corners.flatten(), signs.repeat(len(corners))
    )
    left = counts.nonzero()[:, 0]
    found = sorted(map(tuple, torch.cat([points[left], counts[left, None]], 1).tolist()))
    return bool(aligned) and found == [(0, 0, 1), (0, 1, -1), (1, 0, -1), (1, 1, 1)]


class Rectangles(Region):
    def __init__(self, anchor: Anchor, mesh: Mesh) -> None:
        self.anchor, self._vertices, self._body = anchor, None, None
        chart, points = chart_of(anchor), shares(mesh.points, len(mesh.points), 2)
        corners = mesh.corners % len(points)
        if chart is not None and covers_square(points, corners, chart.strips):
            self._vertices = Vertices(anchor, chart.basis)
            self._vertices.take(_solved(anchor, chart.basis, chart.factors(points), mesh))
            self._body = self._vertices.body(corners)

    def body(self) -> Body | None:
        return self._body

    def premise(self) -> Body:
        return Body.around(self._vertices.solved.beta) if self._vertices else super().premise()


def _solved(anchor: Anchor, basis: Tensor, factors: Tensor, mesh: Mesh) -> Solved:
    """At each corner, β is the one that its dual point gives."""
    loss, rows, (n, d) = anchor.loss, anchor.rows, anchor.rows.shape
    capped = mesh.capped.bool() & (loss.dual_is_capped and not loss.dual_curvature)
    samples, terms = mesh.samples % n, torch.cat([rows, dual_terms(anchor)], 1)
    own = basis[:, samples] * (first_mentions(samples) & ~capped[samples])
    sums, damping = factors @ ((basis * capped) @ terms), factors.new_zeros(len(factors))
    proposed, own_terms = mesh.mass.expand(len(factors), len(samples)), terms[samples]
    for part in batch_slices(len(factors), len(samples) + 1, BATCH_BYTES):
        weights = factors[part] @ own
        mass = finite(proposed[part], *weights.shape).relu_()
        mass = mass.minimum(weights) if loss.dual_is_capped else mass.where(weights > 0, 0)
        sums[part] += mass @ own_terms
        if loss.dual_curvature:
            damping[part] = (mass.square() / weights).nan_to_num(0, torch.inf).sum(1)
    beta = sums[:, :d] / anchor.lam
    value, error = dual_values(anchor, beta, sums[:, d:], damping)
    most = anchor.thresholds + rounding(d) * (anchor.norms * beta.norm(dim=1).max() + anchor.unit)
    parts = batch_slices(len(factors), n, BATCH_BYTES)
    losses = [loss.value(torch.addmm(most, beta[p], rows.T, alpha=-1)) @ basis.T for p in parts]
    return Solved(factors, beta, torch.cat(losses), value, beta, error)
