"""The rectangle rule, for one or two factors that move. It follows docs/proofs/pairs.md."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from drss_dl._support.memory import batch_slices
from drss_dl.arithmetic.rounding import rounding
from drss_dl.screening.proof.anchor import Anchor
from drss_dl.screening.proof.bodies import Body
from drss_dl.screening.proof.group.vertices import greatest_mixture
from drss_dl.screening.proof.proposals import finite, first_mentions, shares
from drss_dl.screening.proof.region import Region

BATCH_BYTES = 2**22  # passes over so little stay in the processor's cache


class Mesh(NamedTuple):
    """Rectangles in the unit square, with a dual point at each of their corners."""

    points: Tensor  # (V, 2)
    corners: Tensor  # (C, 4) numbers of points, in the order (0, 0), (0, 1), (1, 0), (1, 1)
    capped: Tensor  # (n,) bool: the samples whose α is 1 throughout, for the hinge
    samples: Tensor  # (k,) the others whose α is not zero throughout
    mass: Tensor  # (V, k) their weight·α


def weight_plane(anchor: Anchor) -> Tensor | None:
    """(3, n): the shift is all (1, s, t)·plane for s and t from 0 to 1, if it has that form."""
    if anchor.groups is None or len(anchor.groups.moving) > 2:
        return None
    basis, *ends = anchor.groups.box(anchor.nominal)
    low, high = basis.new_tensor(ends)
    spans = pad((high - low)[:, None] * basis, (0, 0, 0, 1))[:2]
    return torch.cat([(low @ basis)[None], spans])


def covers_square(points: Tensor, corners: Tensor) -> bool:
    """Whether they are rectangles whose signed corners cancel, apart from the unit square's."""
    (first, up, right, last), signs = points[corners].unbind(1), points.new_tensor([1, -1, -1, 1])
    aligned = (up == torch.stack([first[:, 0], last[:, 1]], 1)).all()
    aligned &= (right == torch.stack([last[:, 0], first[:, 1]], 1)).all()
    counts = torch.zeros_like(points[:, 0]).index_add(
        0, corners.flatten(), signs.repeat(len(corners))
    )
    left = counts.nonzero()[:, 0]
    found = sorted(map(tuple, torch.cat([points[left], counts[left, None]], 1).tolist()))
    return bool(aligned) and found == [(0, 0, 1), (0, 1, -1), (1, 0, -1), (1, 1, 1)]


class Balls(NamedTuple):
    """Each optimum is in the convex hull of balls around terms·spans/λ, one for each corner."""

    terms: Tensor  # (V, 3 + k)
    spans: Tensor  # (3 + k, d)
    gram: Tensor  # (3 + k, n): the margins at a corner are its `terms` times this
    radius: Tensor  # (V,)
    error: Tensor  # (V,) of those margins


class Rectangles(Region):
    def __init__(self, anchor: Anchor, mesh: Mesh) -> None:
        self.anchor, self._balls = anchor, _balls(anchor, mesh)

    def holds(self, samples: Tensor) -> Tensor:
        return self.least_outward(samples) > self.anchor.level[samples]

    def least_outward(self, samples: Tensor) -> Tensor:
        """As its body gives, but in the Gram matrix, which is far cheaper."""
        anchor, balls, norms = self.anchor, self._balls, self.anchor.norms[samples]
        least = torch.full_like(norms, torch.inf)
        if balls is None:
            return -least
        gram = balls.gram[:, samples] * anchor.side[samples]
        for part in batch_slices(len(balls.terms), len(anchor.rows), BATCH_BYTES):
            margins = balls.terms[part] @ gram
            margins.addr_(balls.radius[part], norms, alpha=-1 - anchor.rounding)
            least = least.minimum(margins.sub_(balls.error[part, None]).amin(0))
        return least

    def body(self) -> Body | None:
        return self._balls and self._around(self._balls, self._balls.radius)

    def premise(self) -> Body:
        return self._around(self._balls, 0.0) if self._balls else super().premise()

    def _around(self, balls: Balls, radii: Tensor | float) -> Body:
        anchor = self.anchor
        centers, error = balls.terms @ balls.spans / anchor.lam, balls.error / anchor.norms.max()
        return Body.around(centers, radii + error, allowance=anchor.rounding)


def _balls(anchor: Anchor, mesh: Mesh) -> Balls | None:
    plane, loss, (n, d) = weight_plane(anchor), anchor.loss, anchor.rows.shape
    points, samples = shares(mesh.points, len(mesh.points), 2), mesh.samples % n
    corners = mesh.corners % len(points)
    if plane is None or not covers_square(points, corners):
        return None
    allowance, places = rounding(n + d), pad(points, (1, 0), value=1)
    capped = mesh.capped.bool() & (loss.dual_is_capped and not loss.dual_curvature)
    weights = places @ plane[:, samples] * (1 - rounding(3))
    mass = finite(mesh.mass, *weights.shape).relu() * (first_mentions(samples) & ~capped[samples])
    mass = mass.minimum(weights) if loss.dual_is_capped else mass.where(weights > 0, 0)
    damping = loss.dual_curvature / 2 * (mass.square() / weights).nan_to_num(0, torch.inf).sum(1)
    terms, pulls = torch.cat([places, mass], dim=1), plane * capped
    spans = torch.cat([pulls @ anchor.rows, anchor.rows[samples]])
    gram = spans @ anchor.rows.T / anchor.lam
    pull = terms @ torch.cat([pulls @ anchor.norms, anchor.norms[samples]])
    error = allowance * (pull * anchor.norms.max() / anchor.lam + 1)

    # A capped sample adds to the gap only where it is outside the margin.
    side, parts = 1 - 2 * capped.double(), batch_slices(len(points), n, BATCH_BYTES)
    own_shortfall, losses = [], []
    for part in parts:
        shortfall = (terms[part] @ gram).neg_().add_(1)
        losses.append(loss.value(torch.addcmul(error[part, None], shortfall, side)) @ plane.T)
        own_shortfall.append(shortfall[:, samples] - error[part, None])
    summed, shortfall = torch.cat(losses) * (1 + allowance), torch.cat(own_shortfall)
    blur, largest = allowance * mass.sum(1), pad(shortfall, (0, 1)).abs().amax(1)

    radius = torch.zeros_like(error)
    for part in batch_slices(len(corners), 8 * len(samples) + 64, BATCH_BYTES):
        own = corners[part]
        gaps = places[own] @ summed[own].mT - mass[own] @ shortfall[own].mT
        gaps += (
            damping[own][..., None] * (1 + allowance) + blur[own][..., None] * largest[own][:, None]
        )
        gap = greatest_mixture(((gaps + gaps.mT) / 2).relu()).nan_to_num(torch.inf, torch.inf)
        radius.scatter_reduce_(
            0, own.flatten(), (gap / anchor.lam).sqrt().repeat_interleave(4), "amax"
        )
    return Balls(terms, spans, gram, radius, error)
