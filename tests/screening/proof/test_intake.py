"""Taking proposals in, and putting verdicts together."""

import torch

from drss_dl.screening.proof.absorption import Absorption
from drss_dl.screening.proof.proposals import LARGEST, feasible_dual, finite, first_mentions, shares
from drss_dl.screening.proof.sphere import Sphere
from drss_dl.screening.proof.verdict import Proofs, Tally
from drss_dl.svm.classes import ClassLayout
from drss_dl.svm.losses import get_loss
from tests.screening.proof.cases import cases


def test_proposals_become_finite_and_feasible():
    bad = torch.tensor([torch.nan, -3, 0.5, torch.inf])
    assert finite(bad, 4).tolist() == [0, -3, 0.5, LARGEST]
    assert feasible_dual(bad, get_loss("squared_hinge"), 4).tolist() == [0, 0, 0.5, LARGEST]
    assert shares(bad, 4).tolist() == [0, 0, 0.5, 1]
    assert first_mentions(torch.tensor([[2, 0, 2, 2, 1]])).sum() == 3


def test_one_rule_suffices():
    anchor = list(cases(["l2"], ["hinge"], [0]))[1].anchor
    sphere, zero = Sphere(anchor).removable(), torch.zeros(1, 1)
    assert sphere.any()
    given, found = Proofs(anchor, sphere), Proofs(anchor, sphere & False)
    given.by_absorption(Absorption(sphere, zero[0], zero, zero))
    found.by_level_sets()
    assert given.removable().tolist() == found.removable().tolist() == sphere.tolist()


def test_one_problem_that_needs_a_sample_or_says_nothing_keeps_it():
    tally = Tally(ClassLayout(torch.arange(3), 3, "ovo"))
    tally.record(0, torch.tensor([True, False]))  # classes 0 and 1
    tally.record(2, torch.tensor([True, True]))  # 1 and 2
    assert not tally.removable().any()
    tally.record(1, torch.tensor([True, True]))  # 0 and 2
    assert tally.removable().tolist() == [True, False, True]
