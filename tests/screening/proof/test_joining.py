"""How the checker joins its rules' findings, with stand-ins for the rules."""

from dataclasses import dataclass, replace
from types import SimpleNamespace

import torch

from drss_dl import Box, GroupShift, Screener
from drss_dl.screening.proof import optima
from drss_dl.screening.proof.assurance import Deleted, Terms, assure_by_guards
from drss_dl.screening.proof.claim import Claim
from drss_dl.screening.proof.guard import Finding
from drss_dl.screening.proof.optima import Optima, Verdicts
from drss_dl.screening.proof.region import Region
from drss_dl.screening.proof.scan import Questions, Reading
from drss_dl.screening.proof.tally import Tally
from drss_dl.svm.classes import ClassLayout
from tests.datasets import blobs

X, Y = blobs(6, 2)


def codes(*values):
    return torch.tensor(values, dtype=torch.int8)


def tally_of(targets, classes, scheme, nominal=None, groups=None):
    nominal = torch.ones(len(targets)).double() if nominal is None else nominal
    shift = GroupShift(targets if groups is None else groups, 0.5, 2.5)
    return Tally(Claim(ClassLayout(targets, classes, scheme), nominal, shift, 1.0, None))


def record(tally, problem, values):
    tally.record(Verdicts(problem, values, tally.claim.name))


def posing(anchor, **values):
    """As if it had computed these."""
    vars(anchor).update(values)
    anchor._seal(*values)


def optima_of(shift):
    """Its first four samples are outside the margin, and the last is not asked about."""
    anchor = Screener(X, Y, 1).anchors(shift)[0]
    vars(anchor)["margins"] = torch.tensor([3, 3, 3, 3, 0, 0]).double()
    return Optima(anchor, torch.arange(6) < 5)


def standing_in(least_of):
    class Fixed(Region):
        def __init__(self, anchor, proposal=None):
            self.anchor = anchor

        def body(self):
            return None

        def holds(self, samples):
            return (torch.tensor(least_of(self.anchor)).double() > self.anchor.level)[samples]

    return Fixed


def test_each_sample_gets_the_first_rule_that_holds_it(monkeypatch):
    own, first = optima_of(Box(0.9, 1.1)), [1.1, 1, 1 + 1e-7, torch.nan, -0.9, -0.9]
    monkeypatch.setattr(optima, "Sphere", standing_in(lambda _: first))
    monkeypatch.setattr(optima, "Responded", standing_in(lambda _: [2, 2, 0, 0, -1, 0]))
    own.by_sphere()
    own.by_response(None)
    assert own.verdicts().codes.tolist() == [2, 5, 0, 0, -2, 0]


def test_a_sample_must_be_proven_in_both_halves_and_on_one_side(monkeypatch):
    def least(anchor):
        return [0, 2, 2, 0, 0, 0] if anchor.shift.high[0] == 1 else [0, 0, 2, 2, 0, 0]

    def solve(half):
        return own.anchor.beta, own.anchor.dual

    monkeypatch.setattr(optima, "Sphere", standing_in(least))
    own = optima_of(GroupShift(Y, 0.5, 2))
    assert own.by_halves(0, 9.0, solve) == optima_of(Box(0.5, 2)).by_halves(0, 1.0, solve) == []
    for part, side in zip(own.by_halves(0, 1.0, solve), (-1, 1), strict=True):
        posing(part.anchor, side=torch.tensor([1, 1, 1, 1, side, 1]).double())
        posing(part.anchor, level=torch.tensor([1, 1, 1, 1, -1, 1]))
        part._asked = own._asked
        part.by_sphere()
    assert own.verdicts().codes.tolist() == [0, 0, 2, 0, 0, 0]


def test_one_problem_that_needs_a_sample_or_says_nothing_keeps_it():
    tally = tally_of(torch.arange(3), 3, "ovo")
    record(tally, 0, codes(2, -2))  # classes 0 and 1
    record(tally, 2, codes(1, 6))  # 1 and 2
    assert (tally.removable().any(), tally.settled().tolist()) == (False, [False, True, False])
    record(tally, 1, codes(1, 1))  # 0 and 2
    assert tally.removable().tolist() == [True, False, True]
    assert tally.proven_by() == {"sphere": 1, "cells": 1}


def test_a_merged_sample_is_settled_inside_somewhere_counts_and_has_company():
    nominal, groups = (torch.arange(14) != 3).double(), (torch.arange(14) > 11).long()
    tally = tally_of(torch.zeros(14).long(), 3, "ovr", nominal, groups)
    record(tally, 0, codes(*[-6] * 8, 6, 6, 6, -6, -6, -6))
    record(tally, 1, codes(*[6] * 4, -6, 0, 0, 0, *[6] * 6))
    record(tally, 2, codes(*[6] * 14))
    inside = tally.inside()
    assert inside.nonzero().tolist() == [[0, 0], [0, 1], [0, 2], [0, 11]]
    radii = tally.critical_radii(torch.full([14], 0.5).double())
    assert radii.round(decimals=6).tolist() == [0.5] * 8 + [1] * 3 + [0.5] * 3


def test_halves_are_credited_to_the_later_rule_on_either_side():
    assert optima._in_both(codes(-6, -2, 2), codes(-2, -6, 6)).tolist() == [-6, -6, 6]


def test_a_caller_cannot_write_to_the_verdicts():
    own = optima_of(Box(0.9, 1.1))
    own.verdicts().codes.fill_(1)
    assert not own.settled().any()


def test_verdicts_on_some_rows_count_only_if_the_others_cannot_matter():
    tally = tally_of(torch.arange(3) % 2, 2, "ovr")
    rest = Tally(tally.claim.on(torch.tensor([True, True, False]), torch.ones(2, 1)))
    record(rest, 0, codes(0, 6))
    tally.record_rest(rest)
    for last, holds in ((1.0, False), (1.1, True)):
        assert not tally.settled().any()
        reading = Reading(*[torch.tensor([0, 0, last])] * 2, codes(0, 0, 2)[None])
        found = tally.record_scan(rest.claim, Questions([]), lambda _, own=reading: own)
        assert (found is not None) == holds
    tally.record_rest(rest)
    assert tally.removable().tolist() == [False, True, True]


@dataclass
class Fixed:
    finding: Finding

    def check(self, *_):
        return self.finding


def assured(findings, accurate=True, **known):
    fit = SimpleNamespace(
        beta=torch.zeros(1), loss=None, is_accurate=lambda: accurate, gap=lambda: 1
    )
    deleted = Deleted(list(map(Fixed, findings)), True, 3.0, torch.arange(9))
    found = assure_by_guards(fit, deleted._replace(**known), None)
    return found.assurance, round(found.excess, 6), found.restore is not None and len(found.restore)


def test_checked_needs_every_guard_and_an_accurate_solve():
    holds = Finding(True, torch.zeros(1), torch.arange(0))
    fails = Finding(False, torch.tensor([2.0]), torch.arange(2))
    assert assured([holds, holds]) == ("checked", 0, False)
    assert assured([holds], accurate=False) == ("unproven", 1, 0)
    assert assured([], accurate=False) == ("unproven", 1, 9)
    for lacking in ("all_guarded", "weigh_evenly"):
        assert assured([holds], **{lacking: False}) == ("unproven", torch.inf, 9)
    assert assured([holds, fails]) == ("unproven", 7, 2)
    assert assured([fails, fails._replace(doubtful=None)]) == ("unproven", 13, 9)


def test_certified_needs_the_same_samples_and_pays_for_any_overshoot():
    nominal, seen = torch.ones(3).double(), []
    terms = Terms(Box(0.5, 2), 1.0, nominal, nominal > 0)
    assert "added samples" in terms.why_not_covered(torch.ones(4).double(), 1.0)
    assert "added samples" in terms._replace(shift=None).why_not_covered(nominal, 1.0)
    weights = nominal.new_tensor([0.5 - 1e-10, 1, 2 + 2e-10])
    terms.certifies(SimpleNamespace(weights=weights, lam=1.0, is_accurate=seen.append))
    torch.testing.assert_close(seen[0], nominal.new_tensor([1e-10, 0, 2e-10]), atol=1e-14, rtol=0)


def test_proposed_factors_count_only_within_the_shift():
    nominal, groups = torch.ones(3).double(), torch.tensor([0, 0, 1])
    terms = Terms(GroupShift(groups, 0.5, 2), 1.0, nominal, nominal > 0)
    for factor, proposed in ((2, 2), (3, 3), (2, torch.nan), (3, torch.nan), (2, None)):
        factors, weights = proposed and nominal.new_tensor([1, proposed]), nominal.clone()
        weights[2] = factor
        assert bool(terms._replace(factors=factors).why_not_covered(weights, 1.0)) == (factor > 2)
    boxed = terms._replace(shift=Box(0.5, 2), factors=nominal[:2])
    assert not boxed.why_not_covered(nominal, 1.0)


def test_each_side_has_its_level_and_its_place_among_the_moves():
    anchor = replace(optima_of(Box(0.9, 1.1)).anchor, kernel_error=1e-4)
    vars(anchor)["margins"] = torch.tensor([3, 3, 3, 3, 0, 0]).double()
    assert anchor.sides.tolist() == [0, 1, 2, 3, 10, 11]
    assert (anchor.slack > 1e-4).all()
    expected = torch.tensor([1, 1, 1, 1, -1, -1]) + anchor.slack + 1e-6
    torch.testing.assert_close(anchor.level, expected, atol=1e-12, rtol=0)
