"""The absorption rule, against its page and against the true optima."""

import pytest
import torch

from drss_dl.screening.proof.absorption import (
    Absorbed,
    Absorption,
    _drift,
    in_play,
)
from tests.screening.proof.cases import assert_at_most, cases, held, least_outward

SOLID = ["l2", "l1", "box"]


def greatest_fall(anchor, proposal, limit=torch.inf):
    return Absorbed(anchor, proposal).greatest_move(limit)


def test_the_bound_covers_the_sphere_of_each_answered_shift():
    for case in cases(SOLID, ["hinge"]):
        anchor, n, lam = case.anchor, len(case.anchor.rows), case.anchor.lam
        center, t = anchor.center, 1 - anchor.margins
        mass, patterns = center * anchor.dual.clamp(0.1, 0.9), case.draw(2, n)
        gains = case.draw(n, 2)
        room = mass.minimum(center - mass) / anchor.shift.support(anchor.nominal, gains @ patterns)
        gains *= 0.99 * room[:, None]
        change = case.weights - center
        dual = mass - change @ (gains @ patterns).T
        move = ((dual + change) @ anchor.rows / lam - anchor.beta) / 2
        radius = (move.square().sum(1) + (center @ t.relu() - dual @ t) / lam).sqrt()
        fall = (
            radius[:, None] * anchor.rows.norm(dim=1) - move @ anchor.rows.T * anchor.side
        ).amax(0)
        proposal = Absorption(torch.ones(n, dtype=torch.bool), mass, gains, patterns)
        assert_at_most(fall, greatest_fall(anchor, proposal))


@pytest.mark.parametrize("stray", [0, 0.5, -0.5])
def test_gains_and_masses_that_claim_too_much_are_cut_down(stray):
    """Gains of one would cancel the whole shift, if only every sample had the room."""
    removed = 0
    for case in cases(SOLID, ["hinge"]):
        anchor, used = case.anchor, case.draw(len(case.anchor.rows)) > 1
        which = in_play(anchor, used)
        identity, beyond = torch.eye(len(which)), stray * (1 - anchor.margins).sign()
        proposal = Absorption(
            used, (anchor.center * (anchor.dual + beyond))[which], identity, identity
        )
        fall = anchor.side * anchor.margins - least_outward(case)
        assert_at_most(fall - 1e-5, greatest_fall(anchor, proposal))
        removable = held(Absorbed(anchor, proposal))
        assert (least_outward(case) > anchor.side)[removable].all()
        removed += removable.sum()
    assert removed > 10 or stray < 0


@pytest.mark.parametrize("kind", SOLID)
def test_few_and_many_rows_get_a_bound_that_the_worst_weights_respect(kind):
    """Few rows are bounded one by one, which is exact, and many through one factor."""
    for case in cases([kind], ["hinge"], [0]):
        shift, nominal = case.anchor.shift, case.anchor.nominal
        left, rows = case.draw(len(nominal), 3), case.draw(20, 3)
        worst = shift.worst(nominal, rows @ left.T) - shift.center(nominal)
        reached = (worst @ left * rows).sum(1)
        few, many = (_drift(shift, nominal, left, rows[:count], 0) for count in (4, 20))
        assert_at_most(reached, many)
        torch.testing.assert_close(few, shift.support(nominal, rows[:4] @ left.T))
        assert_at_most(reached[:4], few)
        assert _drift(shift, nominal, left, rows[:0], 0).shape == (0,)


def test_a_limit_spares_only_the_bounds_that_would_exceed_it():
    spared = 0
    for case in cases(["l2"], ["hinge"]):
        anchor, n = case.anchor, len(case.anchor.rows)
        zeros = torch.zeros(n, 1)
        proposal = Absorption(torch.ones(n), anchor.center * anchor.dual, zeros, zeros.T)
        whole = greatest_fall(anchor, proposal)
        torch.testing.assert_close(greatest_fall(anchor, proposal, whole + 1e-9), whole)
        limited = greatest_fall(anchor, proposal, anchor.spare)
        assert (limited < anchor.spare).equal(whole < anchor.spare)
        spared += limited.isinf().sum()
    assert spared > 10


def test_it_proves_nothing_where_its_proof_does_not_apply():
    for case in [*cases(["classes"], ["hinge"]), *cases(["l2"], ["squared_hinge"])]:
        n, zero = len(case.anchor.rows), torch.zeros(1, 1)
        assert (
            greatest_fall(case.anchor, Absorption(torch.ones(n), zero[0], zero, zero)).isinf().all()
        )
