"""The search for a linear response: an interior point, and the way that it follows the weights.

Each bound on each dual variable has a barrier of its own. A barrier grows while the shift could
push the variable across its bound, and shrinks otherwise, since the gap is about their sum.
"""

import torch

from drss_dl.screening.proof.anchor import Anchor
from drss_dl.screening.proof.response import Response
from drss_dl.screening.search.effort import Budget

MAX_ROWS = 1500
STEPS = 14
SETTLING = 3  # the last steps lower no barrier
START = 0.03  # the first distance from each bound
FILL = 0.95  # of its room that a variable's swing should take
TO_BOUNDARY = 0.9
MAX_PULLING = 48  # with more rows at their cap, the gap is too wide to prove anything
REACH = 0.25  # the rows up to this far outside the margin take part


def response_work(n: int, v: int, d: int) -> float:
    """About how many multiply-adds the search and its check cost."""
    return 2e8 + STEPS * v * v * (2 * v + 200) + 4 * n * v * (d + 20)


def propose_response(anchor: Anchor, budget: Budget) -> Response | None:
    """None if too many rows matter, or the budget is too small."""
    used = (anchor.margins < 1 + REACH) & (anchor.center > 0)
    which, (n, d) = used.nonzero()[:, 0], anchor.rows.shape
    work = response_work(n, len(which), d)
    if anchor.loss.dual_curvature or (anchor.dual[which] > 1 - 1e-3).sum() > MAX_PULLING:
        return None
    if not 0 < len(which) <= MAX_ROWS or not budget.allows(work):
        return None
    budget.spend(work)
    shift, nominal, center = anchor.shift_of(which), anchor.nominal[which], anchor.center[which]
    rows, shortfall = anchor.rows[which], 1 - anchor.margins[which]
    gram, identity = rows @ rows.T / anchor.lam, torch.ones_like(center).diag()
    # The leading axis runs over the bounds: u ≥ 0, and w − u ≥ 0.
    sides = center.new_tensor([[1.0], [-1.0]])
    prices = (-sides * shortfall).relu() + START
    dual = anchor.dual[which]
    dual = dual.clamp(START * START / prices[0], 1 - START * START / prices[1])
    room = torch.stack([dual, 1 - dual]) * center
    barrier = room * prices
    for step in range(STEPS + 1):
        stiffness = prices / room
        lower = torch.linalg.cholesky_ex(gram + stiffness.sum(0).diag()).L
        inverse = torch.cholesky_inverse(lower.nan_to_num(1))
        gains = inverse * stiffness[1]
        if step == STEPS:
            break
        swing = shift.support(nominal, torch.stack([gains, identity - gains]))
        growth = (swing / (FILL * room)).clamp(1 if step >= STEPS - SETTLING else 0.1, 4)
        barrier = (room * prices * growth).clamp(min=1e-12)
        change = sides * (
            inverse @ (anchor.thresholds[which] - gram @ room[0] + (sides * barrier / room).sum(0))
        )
        price_change = barrier / room - prices - stiffness * change
        steepest = (-change / room).maximum(-price_change / prices).amax()
        length = TO_BOUNDARY / steepest.clamp(min=TO_BOUNDARY)
        room, prices = room + length * change, prices + length * price_change
    return Response(used, room[0], gains, stiffness[1] / stiffness.sum(0))
