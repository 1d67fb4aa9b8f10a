import cvxpy as cp
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from drss_dl import Box, GroupShift, InputError, L1Ball, L2Ball, load_certificate, screen_samples
from drss_dl.shifts.base import Terms
from tests.datasets import SHIFTS, blobs

LABELS = np.arange(12) % 2
NOMINAL = torch.tensor([1, 0, 0.3, 2.5] * 3, dtype=torch.float64)
EVERY = [make(size, LABELS) for make in SHIFTS.values() for size in (0.2, 0, 1, 4)]
shifts = st.builds(
    lambda kind, size: SHIFTS[kind](size, LABELS),
    st.sampled_from(list(SHIFTS)),
    st.sampled_from([0.2, 0, 1, 4]),
)


def draws(seed, *shape):
    return torch.tensor(np.random.default_rng(seed).normal(size=shape))


@pytest.mark.parametrize("shift", EVERY, ids=repr)
def test_the_worst_weights_are_covered_and_within_every_bound(shift):
    scores, rows = draws(0, 30, 12), draws(1, 12, 3)
    weights = shift.worst(NOMINAL, scores)
    change, (low, high) = weights - shift.center(NOMINAL), shift.bounds(NOMINAL)
    assert all(shift.why_outside(NOMINAL, row) is None for row in weights)
    assert ((low - 1e-12 <= weights) & (weights <= high + 1e-12) & (weights >= 0)).all()
    assert ((change * scores).sum(1) <= shift.support(NOMINAL, scores) + 1e-12).all()
    factor, radius = shift.image(NOMINAL, rows)
    moves = shift.worst(NOMINAL, scores[:, :3] @ rows.T) - shift.center(NOMINAL)
    assert ((moves @ rows).norm(dim=1) <= radius + 1e-12).all()
    along = (moves @ rows * scores[:, :3]).sum(1)
    assert (along <= (scores[:, :3] @ factor.T).norm(dim=1) + 1e-12).all()
    assert ((change * scores).norm(dim=1) <= shift.max_norm(NOMINAL, scores) + 1e-12).all()


@given(shifts, st.integers(0, 999))
def test_the_relaxation_is_a_lower_bound(shift, seed):
    least, greatest, typical = draws(seed, 3, 12).abs()
    slope, bend, cost = shift.relax(NOMINAL, Terms(-least, greatest, typical, typical > 0.7))
    terms = (2 * draws(seed + 1, 200, 12)).clamp(-least, greatest)
    lowest = (shift.worst(NOMINAL, -terms) * terms).sum(1)
    assert (terms @ slope - terms.square() @ bend - cost <= lowest + 1e-9).all()


@pytest.mark.parametrize("shift", [L2Ball(0.2), L2Ball(3), L1Ball(0.2), L1Ball(3)], ids=repr)
def test_a_balls_worst_weights_are_the_optimum(shift):
    for scores in draws(0, 4, 12):
        w = cp.Variable(12, nonneg=True)
        inside = cp.norm(w - NOMINAL.numpy(), shift.order) <= shift.radius
        best = cp.Problem(cp.Maximize(scores.numpy() @ w), [inside]).solve()
        assert shift.worst(NOMINAL, scores[None])[0] @ scores == pytest.approx(best, abs=1e-5)


@pytest.mark.parametrize("kind", SHIFTS)
def test_each_shift_survives_a_certificate_file(kind, tmp_path):
    X, y = blobs()
    shift = SHIFTS[kind](0.1, y)
    screen_samples(X, y, 20, shift, rule="sphere").save(tmp_path / "file")
    assert load_certificate(tmp_path / "file").shift == shift != SHIFTS[kind](0.2, y)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: L1Ball(-1), "at least 0"),
        (lambda: Box(1.2, 0.8), "above its high"),
        (lambda: Box(-0.1, 1), "low must be"),
        (lambda: GroupShift("ab", 1, 2), "one value a sample"),
        (lambda: GroupShift(["a", "b"], [1, 1, 1], 2), "3 values, but there are 2 groups"),
        (lambda: GroupShift(["a", "b"], 3, 2), "low ≤ high"),
        (lambda: screen_samples(*blobs(), 1, GroupShift([0, 1], 1, 2)), "2 values, for 80"),
    ],
)
def test_bad_shifts_name_their_cause(make, message):
    with pytest.raises(InputError, match=message):
        make()


@pytest.mark.parametrize("shift", EVERY, ids=repr)
def test_the_bounds_that_the_rules_lean_on_hold_at_their_sharpest(shift):
    center, (low, high) = shift.center(NOMINAL), shift.bounds(NOMINAL)
    ends = shift.worst(NOMINAL, torch.cat([torch.eye(12), -torch.eye(12)]).double())
    torch.testing.assert_close((ends[:12].diagonal(), ends[12:].diagonal()), (high, low))
    scores = draws(0, 200, 12)
    changes = torch.cat([shift.worst(NOMINAL, scores), ends]) - center
    for score in (*scores[:5], *-torch.eye(12).double()):
        assert (changes @ score).abs().max() <= shift.support(NOMINAL, score) + 1e-9
        assert (changes * score).norm(dim=1).max() <= shift.max_norm(NOMINAL, score) + 1e-9
    for width, steep in ((1, 0.1), (1, 9), (20, 1)):
        rows, slope, offset = draws(1, 12, width), steep * scores[0], draws(2, width)
        value = changes @ slope + (offset + changes @ rows).square().sum(1) / 2
        assert value.max() <= shift.max_quadratic(NOMINAL, slope, rows, offset) + 1e-9
        assert (changes @ rows).norm(dim=1).max() <= shift.image(NOMINAL, rows).radius + 1e-9


def test_a_row_with_a_zero_still_counts_in_the_image():
    rows = torch.tensor([[3.0, 0], [0, 0]]).double()
    assert L2Ball(2).image(NOMINAL[:2], rows).radius == pytest.approx(6)


def test_a_row_with_a_zero_still_counts_in_the_quadratic():
    rows, zeros = torch.tensor([[0, 0], [3.0, 0]]).double(), torch.zeros(2).double()
    assert L2Ball(2).max_quadratic(zeros, zeros, rows, zeros) == pytest.approx(18)


@pytest.mark.parametrize("shift", EVERY, ids=repr)
@pytest.mark.parametrize("typical", [0.01, 0.5, 50])
def test_the_relaxation_holds_at_the_ends_of_its_ranges(shift, typical):
    ones = torch.ones(12).double()
    for least, greatest in ((-torch.arange(12.0).double(), 0 * ones), (-ones, 9 * ones)):
        slope, bend, cost = shift.relax(NOMINAL, Terms(least, greatest, typical * ones, ones < 0))
        terms = torch.cat([least.diag(), greatest.diag(), least[None], greatest[None]])
        lowest = (shift.worst(NOMINAL, -terms) * terms).sum(1)
        assert (terms @ slope - terms.square() @ bend - cost <= lowest + 1e-9).all()
