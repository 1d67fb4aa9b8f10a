"""The response rule: dual variables that follow the weights linearly, and their duality gap.

It follows docs/proofs/response.md.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from drss_dl._support.memory import batch_slices
from drss_dl.arithmetic.rounding import TINY, rounding
from drss_dl.screening.proof.anchor import Anchor
from drss_dl.screening.proof.bodies import Body
from drss_dl.screening.proof.proposals import finite, shares
from drss_dl.screening.proof.region import Region
from drss_dl.shifts import Shift

Swing = Callable[[Tensor], Tensor]  # from rows v to a bound on each |v·δ|


class Response(NamedTuple):
    """The dual point u = weight·α = mass + gains·δ, on v samples. On the others it is zero."""

    used: Tensor  # (n,) bool
    mass: Tensor  # (v,)
    gains: Tensor  # (v, v)
    upper_share: Tensor  # (v,) of each shortfall's change, the part that is priced at u ≤ w


class Followed(NamedTuple):
    """Each optimum is within √(gap/λ) of center + movesᵀδ."""

    which: Tensor  # (v,) the samples that take part
    center: Tensor  # (d,)
    moves: Tensor  # (v, d)
    gap: Tensor
    least: Tensor  # (n,) of each outward row's product with those points
    error: Tensor  # (n,) the rounding in each margin
    pins: Tensor  # (v,) how far u stays from its bounds
    miss: Tensor  # (v,) how far a margin may be from 1


class Responded(Region):
    def __init__(self, anchor: Anchor, proposal: Response) -> None:
        self.anchor, self._found = anchor, _follow(anchor, proposal)

    def holds(self, samples: Tensor) -> Tensor:
        return (self.least_outward() > self.anchor.level)[samples]

    def least_outward(self) -> Tensor:
        """Tighter than its body, since the samples that are pinned hold the optimum fast."""
        anchor, found = self.anchor, self._found
        if found is None:
            return torch.full_like(anchor.nominal, -torch.inf)
        rows = anchor.rows[found.which]
        return found.least - _distance(anchor, rows, found.pins, found.miss, found.gap)

    def body(self) -> Body | None:
        anchor, found = self.anchor, self._found
        if found is None or not found.moves.isfinite().all():
            return None
        image = anchor.shift_of(found.which).image(anchor.nominal[found.which], found.moves)
        radius = (found.gap / anchor.lam).sqrt() + (found.error / anchor.norms).max()
        return Body.around(found.center, radius, image.factor, allowance=anchor.rounding)

    def premise(self) -> Body:
        return self.body() or super().premise()


def _follow(anchor: Anchor, proposal: Response) -> Followed | None:
    which, lam, (n, d) = proposal.used.bool().nonzero()[:, 0], anchor.lam, anchor.rows.shape
    if anchor.loss.dual_curvature or not anchor.loss.dual_is_capped or not len(which):
        return None
    v, shift, nominal = len(which), anchor.shift_of(which), anchor.nominal[which]
    rows, norms, center = anchor.rows[which], anchor.norms[which], anchor.center[which]
    allowance, identity = rounding(v + d), torch.ones_like(center).diag()
    low, high = shift.bounds(nominal)
    width = (high - center).maximum(center - low)

    def swing(scores: Tensor) -> Tensor:
        return shift.support(nominal, scores) + allowance * (scores.abs() @ width)

    mass = finite(proposal.mass, v).relu().minimum(center)
    gains = _feasible(shift, nominal, mass, finite(proposal.gains, v, v), swing)
    size = high + gains.abs() @ width  # of the terms of u
    moves = gains.T @ rows / lam  # β = Aᵀ·mass/λ + movesᵀδ
    error = 2 * allowance * (anchor.norms * (size @ norms) / lam + anchor.unit)
    beta = mass @ rows / lam
    shortfall = anchor.thresholds - anchor.rows @ beta
    parts = batch_slices(n, 4 * v, device=rows.device)
    fall = torch.cat([swing(anchor.rows[part] @ moves.T) for part in parts]) + error

    # The shortfall is ξ − σ, with both at least zero. A sample's gap is at most uσ + (w − u)ξ.
    share, change = shares(proposal.upper_share, v), -rows @ moves.T
    own, own_fall, own_error = shortfall[which], fall[which], error[which]
    upper = (share * own_fall).maximum(own + (1 - share) * own_fall)
    gap = _product(mass, gains, upper - own, (share - 1)[:, None] * change, swing)
    gap += _product(center - mass, identity - gains, upper, share[:, None] * change, swing)
    gap = gap.sum() + size @ (3 * own_error + allowance * (own.abs() + own_fall))
    gap += anchor.high @ (shortfall + fall).relu().index_fill(0, which, 0)
    gap = gap * (1 + rounding(n)) + TINY

    room = (mass - swing(gains)).minimum(center - mass - swing(identity - gains))
    pins = (room - allowance * size).relu()
    least, miss = anchor.side * (anchor.thresholds - shortfall) - fall, own.abs() + own_fall
    return Followed(which, beta, moves, gap, least, error, pins, miss)


def _feasible(shift: Shift, nominal: Tensor, mass: Tensor, gains: Tensor, swing: Swing) -> Tensor:
    """Blend each row with the response u = αw, which is always feasible, until 0 ≤ u ≤ w."""
    center, low = shift.center(nominal), shift.bounds(nominal)[0]
    dual, identity = (mass / center).nan_to_num(0), torch.ones_like(center).diag()
    kept = torch.ones_like(center)
    for share, base, own in ((dual, mass, gains), (1 - dual, center - mass, identity - gains)):
        lacking = swing(own) - base
        kept = kept.minimum((share * low / (share * low + lacking)).where(~(lacking <= 0), 1))
    kept = kept.nan_to_num(0)
    return gains * kept[:, None] + ((1 - kept) * dual).diag()


def _product(first: Tensor, slope: Tensor, second: Tensor, other: Tensor, swing: Swing) -> Tensor:
    """A bound on (first + slope·δ)(second + other·δ), where neither factor is ever negative."""
    balanced = swing(second[:, None] * slope + first[:, None] * other)
    by_means = (2 * first * second + balanced).square() / (4 * first * second)
    at_worst = (first + swing(slope)) * (second + swing(other))
    return at_worst.fmin(by_means.where(first * second > 1e-100, torch.inf))


def _distance(anchor: Anchor, rows: Tensor, pins: Tensor, miss: Tensor, gap: Tensor) -> Tensor:
    """A bound on each |a·(β* − β)|. The rows whose u stays `pins` from its bounds hold β* fast."""
    radius, pinned = (gap / anchor.lam).sqrt(), (pins > 0).nonzero()[:, 0]
    rows, pins, miss = rows[pinned], pins[pinned], miss[pinned]
    if not len(pinned):
        return anchor.norms * radius
    penalty = (len(pinned) * miss.square() + (gap / pins).square()) / radius.square()
    gram = rows @ rows.T
    lower = torch.linalg.cholesky_ex(gram + (penalty + 1e-10 * gram.trace()).diag()).L
    mixture = finite(
        torch.cholesky_solve(rows @ anchor.rows.T, lower).T, len(anchor.rows), len(rows)
    )
    rest, sizes = (anchor.rows - mixture @ rows).norm(dim=1), mixture.abs()
    rest += rounding(sum(rows.shape)) * (anchor.norms + sizes @ rows.norm(dim=1))
    bound = sizes @ miss + gap * (sizes / pins).amax(1) + rest * radius
    return bound.fmin(anchor.norms * radius) * (1 + anchor.rounding)
