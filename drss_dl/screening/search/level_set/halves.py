"""Choosing the factors whose ranges are worth halving, where a few groups pull hardest."""

import torch
from torch import Tensor

from drss_dl.screening.proof.anchor import Anchor
from drss_dl.screening.search.reweighting import reweighted
from drss_dl.screening.search.spacing import spacing
from drss_dl.shifts import GroupShift
from drss_dl.shifts.groups import plain_groups
from drss_dl.svm.block_ascent import solve
from drss_dl.svm.problem import Point

BAND = 0.5  # the samples this near to the margin stand in for the loss's curvature
LEAST_GAIN = 0.09  # of the estimated reach
AT_RISK = 0.03  # the share of the samples within that reach, under which halving cannot pay


def propose_cut(anchor: Anchor, wanted: Tensor) -> tuple[int, float] | None:
    """A group, and the factor at which to cut its range."""
    if (shift := plain_groups(anchor.shift)) is None:
        return None
    pulls, reach = estimate_reach(anchor, shift)
    group = int(pulls.argmax())
    low, high = shift.low[group].item(), shift.high[group].item()
    at = (low * high) ** 0.5 if low else high / 4
    halves = shift.halves(group, at)
    if halves is None or (wanted & (anchor.room < reach)).sum() < AT_RISK * len(wanted):
        return None
    after = torch.stack([estimate_reach(anchor, half)[1].median() for half in halves]).mean()
    return (group, at) if after < (1 - LEAST_GAIN) * reach.median() else None


def is_promising(anchor: Anchor) -> bool:
    """Whether the groups' inequality can be expected to hold any margin in place."""
    if (shift := plain_groups(anchor.shift)) is None:
        return True
    held = anchor.spare > estimate_reach(anchor, shift)[1]
    return bool(held.sum() > AT_RISK * len(held))


def solve_center(anchor: Anchor, shift: GroupShift) -> Point:
    weights = shift.center(anchor.nominal)
    found = solve(*reweighted(anchor, weights[None]))
    return Point(found.beta[0], found.dual[0])


def estimate_reach(anchor: Anchor, shift: GroupShift) -> tuple[Tensor, Tensor]:
    """The size of each group's pull, and about how far they all move each margin."""
    shortfall, loss, band = 1 - anchor.margins, anchor.loss, BAND * spacing(anchor)
    bend = loss.value(shortfall + band) + loss.value(shortfall - band) - 2 * loss.value(shortfall)
    curvature = shift.bounds(anchor.nominal)[0] * bend.relu() / band**2
    matrix = (anchor.rows.T * curvature) @ anchor.rows
    matrix += torch.full_like(anchor.beta, anchor.lam).diag()
    upper = torch.linalg.cholesky_ex(matrix, upper=True).L

    def lengths(rows: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(upper, rows, upper=True, left=False).norm(dim=1)

    pulls = lengths(shift.pulls(anchor.nominal, anchor.scaled_rows))
    return pulls, pulls.sum() * lengths(anchor.rows)
