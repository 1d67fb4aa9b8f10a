"""The blocks' inequality of docs/proofs/blocks.md: its formula, its truth, and spoilt proposals."""

from dataclasses import replace
from functools import partial
from itertools import product

import numpy as np
import pytest
import torch

from drss_dl import Box, GroupShift
from drss_dl.screening.proof.level_set.blocks import BlockBound, Split
from drss_dl.screening.proof.level_set.surrogate import Axes, Choices, Guess, Premises
from drss_dl.screening.search.effort import Budget
from drss_dl.screening.search.level_set.blocks import _solve_corners, bound_by_blocks
from drss_dl.shifts.base import own_pulls
from tests.datasets import LOSSES
from tests.screening.proof.cases import assert_at_most, cases
from tests.screening.proof.test_formulas import anchor_of
from tests.screening.test_hostile_proposals import FAULTS, Saboteur

GROUPS = "many groups", "soft groups"


def split_of(case, count=2):
    anchor = case.anchor
    n, d = anchor.rows.shape
    ranks, tilts = case.draw(len(anchor.shift.low)), 0.3 * case.draw(count, d)
    return Split(case.draw(n) > 0, ranks, tilts, *case.uniform(2))


def assert_holds(blocks, case):
    anchor = case.anchor
    scattered = case.draw(60, len(anchor.beta)) * torch.logspace(-2, 1, 60)[:, None]
    moves = torch.cat([case.optima - anchor.beta, scattered])
    z = moves @ anchor.rows.T
    work = -anchor.loss.best_dual(1 - anchor.margins - z) * z
    least = (work * anchor.shift.worst(anchor.nominal, -work)).sum(1)
    taken = blocks.penalty * moves.square().sum(1) + moves @ blocks.tilt + blocks.cost
    assert (blocks.slope >= 0).all()
    assert_at_most(work @ blocks.slope - taken, least)


def test_it_holds_under_the_worst_weights_for_any_move():
    for case in cases(GROUPS):
        assert_holds(
            BlockBound(case.anchor, split_of(case), partial(_solve_corners, case.anchor)), case
        )
        if blocks := bound_by_blocks(case.anchor, Budget(1e8)):
            assert_holds(blocks, case)


@pytest.mark.parametrize("fault", FAULTS)
def test_it_holds_whatever_is_proposed(fault):
    saboteur = Saboteur(fault, 0)
    for case in cases(GROUPS, noises=[0.3]):

        def solve(*given, anchor=case.anchor):
            dual = saboteur.spoil(_solve_corners(anchor, *given))
            for tensor in given[:3]:  # which are the solver's own to overwrite
                tensor.zero_()
            return dual

        split = Split(*map(saboteur.spoil, split_of(case)))
        assert_holds(BlockBound(case.anchor, split, solve), case)


@pytest.mark.parametrize("loss", LOSSES)
def test_the_formula(loss):
    random, group = np.random.default_rng(0), torch.arange(14) % 4
    group[7] = 2  # so that each group has a sample inside the margin
    anchor = anchor_of(lambda y: GroupShift(group, 0.6, [2, 1.5, 3, 1]), loss)
    outside = (anchor.spare > 0).nonzero()[:2, 0]
    group[outside[0]] = 4  # a group that can gain nothing, and so is in no block
    anchor = replace(anchor, shift=GroupShift(group, 0.6, [2, 1.5, 3, 1, 5]))
    t, dual = 1 - anchor.margins, torch.tensor(random.normal(0.5, 0.6, 14))
    used = torch.zeros(14).bool().index_fill(0, outside, True)
    tilts, shares = torch.tensor(random.normal(size=(2, 3))), torch.tensor([0.25, 0.4]).double()

    def solve(which, weights, tilt, lam):
        for tensor in (weights, tilt):
            tensor.zero_()
        found = dual[which]
        which.zero_()
        return found

    ranks = torch.tensor([3, 0, 2, 1, -1])
    blocks, cost = BlockBound(anchor, Split(used, ranks, tilts, *shares), solve), 0
    alpha, counted = anchor.loss.feasible(dual), anchor.nominal * (used | (anchor.spare <= 0))
    for own, tilt in zip([(1, 3), (2, 0)], tilts, strict=True):
        gaps = []
        for tops in product([0, 1], repeat=2):
            rise = [
                top * (anchor.shift.high[g] - 0.6) * (group == g)
                for g, top in zip(own, tops, strict=True)
            ]
            w = (0.25 * 0.6 / 2 + sum(rise)) * counted
            miss = (w * alpha) @ anchor.rows - tilt
            gaps.append(w @ anchor.loss.gap(t, alpha) + miss @ miss / (4 * 0.4 * 1.7 / 2))
        cost += max(gaps)

    guess, zeros = Guess(torch.ones(14).bool(), torch.ones(28), torch.tensor(3.0)), 0 * t
    premises, choices = (
        Premises(anchor, guess),
        Choices(zeros + 1, zeros.bool(), zeros, None, blocks),
    )
    bound = premises.bound(choices)
    objective = premises.objective(bound, Axes(anchor.rows[:0], t[:0], t[:0]))
    work = anchor.loss.work_minorant(t, premises.low, premises.high, zeros.bool())
    slope = 0.75 * 0.6 * anchor.nominal
    tilt = tilts.sum(0) - 1.7 * anchor.beta - (slope * work.linear) @ anchor.rows
    found = bound.terms.kink, bound.cost, premises.quadratic(bound), objective.tilt
    expected = slope * work.kink, cost, 0.6 * 1.7 * torch.eye(3).double(), tilt @ objective.basis
    torch.testing.assert_close(found, expected, atol=1e-6, rtol=1e-6)

    stranger = Premises(replace(anchor), guess)  # a bound serves its own anchor alone
    assert stranger.bound(choices).cost == stranger.bound(choices._replace(blocks=None)).cost


class Jittered(GroupShift):
    """Stands for a wider set than its groups' factors give."""

    def bounds(self, nominal):
        low, high = super().bounds(nominal)
        return 0.9 * low, 1.1 * high


@pytest.mark.parametrize("shift", [Box(0.5, 2), Jittered(np.arange(14) % 3, 0.5, 2)])
def test_other_sets_are_never_taken_for_groups(shift):
    anchor = anchor_of(lambda y: shift)
    assert anchor.groups is None
    assert own_pulls(shift, anchor.nominal, anchor.rows) is None
    with pytest.raises(ValueError, match="Only a shift of groups"):
        BlockBound(anchor, Split(*[anchor.rows] * 5), None)
