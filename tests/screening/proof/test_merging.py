"""The sets, the means and their allowances of docs/proofs/merging.md."""

from dataclasses import replace
from fractions import Fraction

import pytest
import torch

from drss_dl.screening.proof.accuracy import Candidate
from drss_dl.screening.proof.guard import build_fence, holds
from drss_dl.screening.proof.merging import (
    average,
    merge_sets,
    rounding_drift,
    weight_drift,
    worth_merging,
)
from drss_dl.svm.losses import get_loss
from tests.keeping.test_merging import test_what_cannot_merge_says_why  # noqa: F401 (for mutants)
from tests.screening.proof.test_rounding import cancelling, q


def tensor(*values):
    return torch.tensor(values).double()


def test_a_set_has_one_class_one_group_and_one_side_in_each_problem():
    number = torch.arange(32)
    targets, groups, inside = (
        number % 2,
        number // 2 % 2,
        torch.stack([number // 4 % 2, number // 8 % 2]) > 0,
    )
    sets = merge_sets(number != 5, targets, inside, groups)
    assert (sets[5], len(sets.unique())) == (-1, 17)
    assert torch.equal(sets[6:16], sets[22:])
    assert len(merge_sets(number >= 0, targets, inside, torch.eye(2)[groups]).unique()) == 8


def test_sets_need_no_groups():
    targets = torch.tensor([0, 1, 0])
    assert merge_sets(targets >= 0, targets, targets[None] >= 0, None).tolist() == [0, 1, 0]


def test_groups_given_as_labels_add_no_mean():
    sets = torch.zeros(3).long()
    assert worth_merging(sets, sets).all()


def test_a_set_must_be_larger_than_its_means():
    sets = torch.tensor([0, 0, 1, 1, 1, -1, -1, -1, *[2] * 5])
    assert worth_merging(sets, None).tolist() == [0, 0, 1, 1, 1, 0, 0, 0, *[1] * 5]
    one_group = tensor(1, 0).expand(13, 2)
    assert worth_merging(sets, one_group).tolist() == [0] * 8 + [1] * 5
    assert not worth_merging(sets, one_group + 1).any()


@pytest.mark.parametrize("seed", range(4))
def test_a_means_error_bounds_its_distance_from_the_exact_sum(seed):
    rows, _, weights = cancelling(seed)
    sets, both = torch.arange(40) % 20 // 10, torch.stack([weights, 0 * weights], dim=1)
    found = average(rows.split(17), sets, both)
    assert found.weights[1::2].eq(0).all()
    assert found.rows.isfinite().all()
    assert found.longest >= torch.nn.functional.pad(rows, (0, 1), value=1).norm(dim=1).max()
    for number in (0, 1):
        own, weight = q(weights * (sets == number)), q(found.weights)[2 * number]
        miss = own @ q(rows) - weight * q(found.rows)[2 * number]
        miss = miss @ miss + (own.sum() - weight) ** 2
        assert 0 < miss <= (weight * q(found.errors)[2 * number]) ** 2 < Fraction(1, 100)


def test_the_drifts():
    assert weight_drift(tensor(1, 3), tensor(2, 2.5), tensor(4), 2) == pytest.approx(3)
    assert weight_drift(tensor(1), tensor(1), tensor(1), 1) > 2**-52
    assert rounding_drift(tensor(0, 1e-9), tensor(5, 3), 2) == pytest.approx(1.5e-9)
    assert rounding_drift(tensor(0, 1e-6), tensor(5, 3), 2) == torch.inf


def test_a_refit_pays_for_the_errors_of_its_means_and_for_drift():
    one = tensor(1)
    exact = Candidate(one[None], one, 2.0, get_loss("hinge"), one / 2, one)
    assert exact.is_accurate(exact.beta)
    assert not replace(exact, drift=2e-3).is_accurate(exact.beta)
    assert replace(exact, row_errors=one / 10).gap >= 0.01 / 4
    rows, errors = tensor(1, 5)[:, None], tensor(0.1, 0)  # the mean lies on the margin
    pinned = Candidate(rows, tensor(1, 1), 0.5, exact.loss, one, tensor(0.5, 0), errors)
    assert pinned.gap.item() == pytest.approx(0.05 * 1.1 + 0.05**2)


def test_a_fence_on_the_inner_side():
    rows, center = tensor(0.5, 0.25)[:, None], tensor(1)
    fence = build_fence(rows, center, center[None], side=-1)[0]
    assert build_fence(4 * rows, center, center[None], side=-1)[0].error.isinf()
    assert [bool(holds(fence, b * center, center[0], side=-1)) for b in (1.9, 2.1)] == [True, False]
    assert not holds(fence, 4 * center, center[0] / 4, side=-1)
    assert holds(fence, center / 100 - 0.005, 200 * center[0], side=-1)
