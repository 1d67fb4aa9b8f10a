"""The choices that decide how tight a surrogate is: multipliers, parabolas and chords."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from drss_dl.arithmetic.spectrum import least_axes
from drss_dl.screening.proof.level_set.surrogate import Axes, Bound, Choices, Guess, Premises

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


def choose(
    premises: Premises,
    usual: Tensor,
    tunings: list[Tuning],
    rough: Extent | None,
    spans: Tensor | None = None,
) -> list[Choices]:
    """`usual` estimates the true reach of each margin, where the premises are loose.

    `spans` estimates the reach along each group's pull, if the groups' inequality is to be used.
    """
    anchor, which = premises.anchor, premises.which
    fall, rise = usual.view(2, -1)[:, which].relu() + anchor.margin_error[which]
    least, greatest = anchor.loss.least_work(premises.shortfall, rise), fall * premises.peak
    both_ways, one_way = premises.peak * (fall + rise) / 2, (-least * greatest).sqrt()
    plain = []
    for tuning in tunings:
        curved = -least > tuning.balance * greatest
        typical = tuning.price * both_ways.where(curved, one_way).maximum(0.05 * greatest)
        plain.append(
            Choices(
                typical,
                curved,
                torch.zeros_like(typical),
                None if spans is None else tuning.price * spans,
            )
        )
    fills = [tuning.fill for tuning in tunings]
    if rough is None or not any(fills):
        return plain
    softened = _soften(premises, plain, fall + rise, fills, rough)
    return [own._replace(softened=shares) for own, shares in zip(plain, softened, strict=True)]


def loosened(premises: Premises, guess: Guess, choices: Choices, known: Tensor) -> Guess:
    """The guess without the limits that change nothing, since each costs a search to confirm."""
    n, which, bound = len(guess.used), premises.which, premises.bound(choices)
    reach = guess.reach
    for sides, limit in ((which, known[which]), (which + n, 0.999 * premises.shortfall)):
        wide = limit.fmin(known[sides]).fmax(reach[sides])
        terms = premises.within(reach.index_put((sides,), wide)).bound(choices).terms
        same = (torch.stack(terms) == torch.stack(bound.terms)).all(0)
        wider = reach.index_put((sides,), wide.where(same, reach[sides]))
        cost = premises.within(wider).bound(choices).cost
        reach = wider.where(cost <= bound.cost * (1 + 1e-6), reach)
    return guess._replace(reach=reach)


def missing_curvature(premises: Premises, bounds: list[Bound]) -> list[tuple[Tensor, Tensor]]:
    """For each bound, the axes along which Q falls short of its floor, and by how much."""
    floor = FLOOR * premises.anchor.lam
    values, axes, counts = least_axes(torch.stack(list(map(premises.quadratic, bounds))), floor)
    return [(axes[i, :count], floor - values[i, :count]) for i, count in enumerate(counts)]


def chords(missing: tuple[Tensor, Tensor], extent: Extent) -> Axes:
    return Axes(missing[0], extent(missing[0]).relu(), missing[1])


def retune(
    premises: Premises,
    usual: Tensor,
    candidates: list[Tuning],
    probes: Tensor,
    rough: Extent,
    spans: Tensor | None,
) -> tuple[Tuning, Choices, tuple[Tensor, Tensor]]:
    """The tuning whose surrogate cuts deepest at these points of the last region."""
    moves = probes @ premises.rows.T
    losses = premises.anchor.loss.value(premises.shortfall - moves)
    choices = choose(premises, usual, candidates, rough, spans)
    bounds = list(map(premises.bound, choices))
    missing = missing_curvature(premises, bounds)

    def depth(bound: Bound, lacking: tuple[Tensor, Tensor]) -> Tensor:
        terms, axes = bound.terms, chords(lacking, rough)
        along, (backward, forward) = probes @ axes.rows.T, axes.reach.view(2, -1)
        values = losses @ terms.kink + moves @ terms.linear + moves.square() @ terms.quadratic
        values += ((along + backward) * (along - forward)) @ axes.curvature
        values -= (probes @ bound.bends.T).square().sum(1)
        values += premises.anchor.lam * (probes * (probes + premises.anchor.beta)).sum(1)
        return values.quantile(0.25) + terms.constant.sum() - bound.cost

    best = int(torch.stack(list(map(depth, bounds, missing))).nan_to_num(-torch.inf).argmax())
    return candidates[best], choices[best], missing[best]


def _soften(
    premises: Premises, choices: list[Choices], width: Tensor, fills: list[float], rough: Extent
) -> Tensor:
    """Turn into parabolas the kinks that supply the missing curvature most cheaply.

    A chord costs the missing curvature at full reach on every axis at once. A parabola costs only
    what it loses beside its kink at a typical point, where a margin moves far less than its reach.
    """
    loss, floor = premises.anchor.loss, FLOOR * premises.anchor.lam
    bounds = list(map(premises.bound, choices))
    kink = torch.stack([bound.terms.kink for bound in bounds])
    softened, kinked = torch.zeros_like(kink), (kink > 0).any(0).nonzero()[:, 0]
    t, rows, kink = premises.shortfall[kinked], premises.rows[kinked], kink[:, kinked]
    parabola = loss.parabola(t, premises.low[kinked], premises.high[kinked])
    move = TYPICAL_MOVE * width[kinked] / (2 * rows.shape[1] ** 0.5)
    cost = (loss.value(t - move) + loss.value(t + move)) / 2 - parabola.constant
    cost = kink * (cost - parabola.quadratic * move.square()).relu()
    curvature, taken = kink * parabola.quadratic, torch.zeros_like(kink)
    matrices, fill = torch.stack(list(map(premises.quadratic, bounds))), kink.new_tensor(fills)
    going = [number for number, own in enumerate(fills) if own]
    for _ in range(SOFTENING_PASSES):
        values, axes, counts = least_axes(matrices[going], floor)
        if not any(counts):
            break
        missing, own = (floor - values).relu(), kinked.new_tensor(going)
        squares = rough(axes.flatten(0, 1)).view(2, *missing.shape).mean(0).square() * (missing > 0)
        left = 1 - taken[own]
        gain = left * curvature[own] * (squares[:, None] @ (axes @ rows.T).square())[:, 0]
        gain *= gain > cost[own]
        order = (cost[own] / gain).nan_to_num(torch.inf).argsort(dim=1)
        gain, wanted = gain.gather(1, order), fill[own] * (missing * squares).sum(1)
        share = ((wanted[:, None] - gain.cumsum(1)) / gain + 1).clamp(0, 1).where(gain > 0, 0)
        more = torch.zeros_like(share).scatter_(1, order, share) * left
        taken[own] += more
        matrices[own] += (rows.T * (more * curvature[own])[:, None]) @ rows
        going = [number for number, count in zip(going, counts, strict=True) if count]
    return softened.index_copy(1, kinked, taken)
