"""When the rows that are held have the full data's covered optima: docs/proofs/renewal.md."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from drss_dl.arithmetic.rounding import CLEARANCE, TINY, lengths, raised
from drss_dl.screening.proof.bodies import Body
from drss_dl.screening.proof.claim import Claim
from drss_dl.screening.proof.group.curvature import Ellipsoids
from drss_dl.screening.proof.guard import Fence, Guard, ShrinkSearch, allowed_shrink, room_used
from drss_dl.screening.proof.merging import rounding_drift
from drss_dl.screening.proof.optima import Enclosed

SQUARINGS = 3


class Fences(NamedTuple):
    """Those of one guard, in one two-class problem."""

    fences: Fence  # C of them
    side: int
    shrink: ShrinkSearch

    @classmethod
    def of(cls, guard: Guard, problem: int, shrink: ShrinkSearch) -> "Fences":
        own = Fence(guard.center[problem], guard.factor[problem], guard.error[problem])
        return cls(own, guard.side, guard.allowed(shrink))

    def used_by_ellipsoids(self, own: Ellipsoids, drift: float = 0.0) -> Tensor:
        """(V, C): each fence's greatest ρ, within `drift` of each."""
        along = _stretch(own.factor.mT[:, None] @ self.fences.factor)
        return self._used(
            own.center, own.error + drift, along, own.factor.norm(dim=(1, 2))[:, None]
        )

    def used_by_body(self, body: Body, drift: float = 0.0) -> Tensor:
        """The same, for each of its balls with the ellipsoid and the box around it."""
        edges = body.edges @ self.fences.factor
        along = _stretch(body.factor @ self.fences.factor)
        along = along + raised((edges @ edges.mT).abs().sum((1, 2)), edges[0].numel() ** 2).sqrt()
        extent = body.factor.norm() + body.edges.norm(dim=1).sum()
        return self._used(body.centers, body.radii + drift, along, extent)

    def used_by(self, region: Enclosed, drift: float = 0.0, level: Tensor | float = 1) -> float:
        """Each piece may take a fence of its own, since the deleted rows keep to a convex set."""
        pieces = [self.used_by_ellipsoids(own, drift) for own in region.covers]
        pieces += [
            self.used_by_body(own, drift) for _, own in region.bodies if isinstance(own, Body)
        ]
        found = [
            (own * level).nan_to_num(torch.inf, torch.inf).amin(1).max().item() for own in pieces
        ]
        found += [max(self.used_by(half, drift, level) for half in own) for own in region.halves]
        return min(found, default=torch.inf)

    def _used(self, centers: Tensor, radii: Tensor, along: Tensor, extent: Tensor) -> Tensor:
        """A piece is a ball and a set that is `extent` long at most, and `along` in the fence."""
        own, each, radii = self.fences, centers[:, None], radii[:, None]
        theta = allowed_shrink(self.shrink(own, each), self.side, len(each), len(own.error))
        spread = along + radii * _stretch(own.factor) + 2 * own.blur * (radii + extent)
        return (room_used(own, theta[..., None] * each) + theta * spread).nan_to_num(
            torch.inf, torch.inf
        )


def carries_over(
    claim: Claim,
    regions: Iterable[Enclosed],
    guards: Sequence[Guard],
    errors: Tensor | None,
    shrink: ShrinkSearch,
) -> bool:
    """Whether verdicts on the claim hold with the guarded samples too. `errors` are the means'."""
    assert claim.features is not None
    high, count = claim.shift.bounds(claim.nominal)[1], 0
    drift = 0.0 if errors is None else rounding_drift(errors, high, claim.lam, claim.thresholds)
    if not drift * lengths(claim.features).max() < CLEARANCE / 2:
        return False
    for count, region in enumerate(regions, 1):
        claim.require_own(region.claim if region.problem == count - 1 else "")
        fenced = (Fences.of(guard, region.problem, shrink) for guard in guards)
        if not all(own.used_by(region, drift) < 1 - CLEARANCE for own in fenced):
            return False
        if errors is not None:
            members, signs, _ = claim.layout.problem(region.problem)
            is_mean = errors[members] > 0
            means = (claim.features[members] * signs[:, None])[is_mean]
            thresholds = 1 if claim.thresholds is None else claim.thresholds[is_mean]
            if not _keep_to_their_sides(means, thresholds, region):
                return False
    claim.require_intact()
    return count == len(claim.layout)


def _keep_to_their_sides(rows: Tensor, thresholds: Tensor | float, region: Enclosed) -> bool:
    outside = region.least(rows) - thresholds > CLEARANCE
    inside = region.least(-rows) + thresholds > CLEARANCE
    return bool((outside | inside).all())


def _stretch(matrices: Tensor) -> Tensor:
    """At least the spectral norm of each: that of a high power, by the sum of its squares."""
    size = matrices.norm(dim=(-2, -1))
    power = matrices / size.clamp(min=TINY)[..., None, None]
    power = power.mT @ power
    for _ in range(SQUARINGS):
        power = power @ power
    root = power.norm(dim=(-2, -1)) ** 0.5 ** (SQUARINGS + 1)
    return raised(size * root, sum(matrices.shape[-2:]) ** 2)
