"""The choices that decide how tight a surrogate is: multipliers, parabolas and chords."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from drss_dl.screening.proof.surrogate import Axes, Bound, Choices, Guess, Premises
from drss_dl.spectrum import eigh

FLOOR = 0.02  # the share of the penalty's curvature that is never given away
SOFTENING_PASSES = 8
TYPICAL_MOVE = 0.25  # in units of the reach over √d
PROBES = 64

Extent = Callable[[Tensor], Tensor]  # from rows v to the reach along each −v, and then each +v


class Tuning(NamedTuple):
    price: float = 0.6  # scales the shift's multipliers
    balance: float = 0.3  # a term that can fall this far, per unit of rise, gets a squared bound
    fill: float = 1.2  # the share of the missing curvature that each pass takes from the kinks

    def neighbours(self, turn: int) -> list["Tuning"]:
        """Itself, other prices, and one further kind of change that goes by turns."""
        prices = [self._replace(price=self.price * factor) for factor in (1, 0.8, 1.25)]
        others = [
            [self._replace(balance=self.balance * factor) for factor in (0.4, 2)],
            [
                self._replace(price=self.price * 0.55),
                self._replace(fill=0 if self.fill else Tuning().fill),
            ],
        ]
        return prices + others[turn % 2]


def choose(premises: Premises, usual: Tensor, tuning: Tuning, rough: Extent | None) -> Choices:
    """`usual` estimates the true reach of each margin, where the premises are loose."""
    anchor, which = premises.anchor, premises.which
    fall, rise = usual.view(2, -1)[:, which].relu() + anchor.margin_error[which]
    least, greatest = anchor.loss.least_work(premises.shortfall, rise), fall * premises.peak
    curved = -least > tuning.balance * greatest
    swing = (premises.peak * (fall + rise) / 2).where(curved, (-least * greatest).sqrt())
    typical = tuning.price * swing.maximum(0.05 * greatest)
    choices = Choices(typical, curved, torch.zeros_like(typical))
    if rough is None or not tuning.fill:
        return choices
    return choices._replace(softened=_soften(premises, choices, fall + rise, tuning.fill, rough))


def loosened(premises: Premises, guess: Guess, choices: Choices, known: Tensor) -> Guess:
    """The guess without the limits that change nothing, since each costs a search to confirm."""
    n, which, bound = len(guess.used), premises.which, premises.bound(choices)

    def bound_with(reach: Tensor) -> Bound:
        return Premises(premises.anchor, guess._replace(reach=reach)).bound(choices)

    reach = guess.reach
    for sides, limit in ((which, known[which]), (which + n, 0.999 * premises.shortfall)):
        wider = reach.index_put((sides,), limit.fmin(known[sides]).fmax(reach[sides]))
        same = (torch.stack(bound_with(wider).terms) == torch.stack(bound.terms)).all(0)
        wider[sides[~same]] = reach[sides[~same]]
        if bound_with(wider).cost <= bound.cost * (1 + 1e-6):
            reach = wider
    return guess._replace(reach=reach)


def missing_curvature(matrix: Tensor, lam: float) -> tuple[Tensor, Tensor]:
    """The axes along which Q falls short of its floor, and by how much."""
    values, vectors = eigh(matrix.nan_to_num(0, 0, 0))
    missing = FLOOR * lam - values + 1e-12 * values.abs().max()
    count = int((missing > 0).sum())  # the least eigenvalues come first
    return vectors.T[:count].contiguous(), missing[:count]


def chords(premises: Premises, bound: Bound, extent: Extent) -> Axes:
    rows, missing = missing_curvature(premises.quadratic(bound), premises.anchor.lam)
    return Axes(rows, extent(rows).relu(), missing)


def retune(
    premises: Premises, usual: Tensor, candidates: list[Tuning], probes: Tensor, rough: Extent
) -> Tuning:
    """The tuning whose surrogate cuts deepest at these points of the last region."""
    moves = probes @ premises.rows.T
    losses = premises.anchor.loss.value(premises.shortfall - moves)

    def depth(candidate: Tuning) -> Tensor:
        bound = premises.bound(choose(premises, usual, candidate, rough))
        terms, axes = bound.terms, chords(premises, bound, rough)
        along, (backward, forward) = probes @ axes.rows.T, axes.reach.view(2, -1)
        values = losses @ terms.kink + moves @ terms.linear + moves.square() @ terms.quadratic
        values += ((along + backward) * (along - forward)) @ axes.curvature
        values += premises.anchor.lam * (probes * (probes + premises.anchor.beta)).sum(1)
        return values.quantile(0.25) + terms.constant.sum() - bound.cost

    return candidates[
        int(torch.stack(list(map(depth, candidates))).nan_to_num(-torch.inf).argmax())
    ]


def _soften(
    premises: Premises, choices: Choices, width: Tensor, fill: float, rough: Extent
) -> Tensor:
    """Turn into parabolas the kinks that supply the missing curvature most cheaply.

    A chord costs the missing curvature at full reach on every axis at once. A parabola costs only
    what it loses beside its kink at a typical point, where a margin moves far less than its reach.
    """
    loss, t, rows, softened = (
        premises.anchor.loss,
        premises.shortfall,
        premises.rows,
        choices.softened,
    )
    bound = premises.bound(choices)
    matrix, kinked = premises.quadratic(bound), (bound.terms.kink > 0).nonzero()[:, 0]
    t, rows, kink = t[kinked], rows[kinked], bound.terms.kink[kinked]
    parabola = loss.parabola(t, premises.low[kinked], premises.high[kinked])
    move = TYPICAL_MOVE * width[kinked] / (2 * rows.shape[1] ** 0.5)
    cost = (loss.value(t - move) + loss.value(t + move)) / 2 - parabola.constant
    cost = kink * (cost - parabola.quadratic * move.square()).relu()
    curvature, taken = kink * parabola.quadratic, torch.zeros_like(kink)
    for _ in range(SOFTENING_PASSES):
        axes, missing = missing_curvature(matrix, premises.anchor.lam)
        if not len(axes):
            break
        squares = rough(axes).view(2, -1).mean(0).square()
        gain = (1 - taken) * curvature * ((rows @ axes.T).square() @ squares)
        gain *= gain > cost
        order = (cost / gain).nan_to_num(torch.inf).argsort()
        gain = gain[order]
        share = (
            ((fill * (missing @ squares) - gain.cumsum(0)) / gain + 1)
            .clamp(0, 1)
            .where(gain > 0, 0)
        )
        more = torch.zeros_like(taken).index_put_((order,), share) * (1 - taken)
        taken += more
        matrix = matrix + (rows.T * (more * curvature)) @ rows
    return softened.index_put((kinked,), taken)
