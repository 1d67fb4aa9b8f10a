"""The two halves of the level-set rule, each against its own definition."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from drss_dl import Screener
from drss_dl.screening.proof.objective import Objective
from drss_dl.screening.proof.surrogate import Premises, Tuning
from drss_dl.screening.search.effort import Budget
from drss_dl.screening.search.region import Region
from drss_dl.svm.losses import get_loss
from tests.datasets import LOSSES, SHIFTS, blobs
from tests.oracle import Oracle, extreme_weights


def region_and_exact_reach(loss, work):
    random = np.random.default_rng(0)
    rows, thresholds = 5 * random.normal(size=(60, 4)), random.normal(size=60)
    weights, tilt, basis = random.uniform(size=60), random.normal(size=4), np.diag([1, 2, 0.1, 9])
    parts = map(torch.tensor, (rows, thresholds, weights, tilt, np.float64(-60)))
    region = Region(Objective(*parts, get_loss(loss)), torch.tensor(basis), Budget(work))
    x = cp.Variable(4)
    losses = cp.pos(thresholds - rows @ x) ** (1 if loss == "hinge" else 2)
    level = weights @ losses + cp.sum_squares(x) / 2 - tilt @ x <= 60
    directions = random.normal(size=(6, 4))
    exact = np.array([cp.Problem(cp.Maximize(v @ basis @ x), [level]).solve() for v in directions])
    return region, torch.tensor(directions), torch.tensor(exact)


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("work", [1e12, 0])
def test_a_regions_reach_is_an_upper_bound_and_tight_given_time(loss, work):
    region, directions, exact = region_and_exact_reach(loss, work)
    found = region.reach(directions)
    assert (found >= exact - 1e-6).all()
    assert (region.box_ranges(directions)[1] >= found - 1e-9).all()
    assert not work or (found <= 1.03 * exact).all()


@pytest.mark.parametrize("loss", LOSSES)
def test_mixed_half_spaces_bound_a_region_better_than_its_box(loss, monkeypatch):
    region, directions, exact = region_and_exact_reach(loss, 1e12)
    monkeypatch.setattr(region, "worth_mixing", lambda count, work: count)
    others = torch.tensor(np.random.default_rng(1).normal(size=(3000, 4)) / [1, 2, 0.1, 9])
    every = torch.cat([others, directions])
    mixed = region.reach_below(every, torch.full([len(every)], -torch.inf), work=0)
    assert (mixed[-6:] >= exact - 1e-6).all()
    assert (mixed >= 0.97 * region.reach(every)).all()
    assert (mixed / region.box_ranges(every)[1]).median() < 0.8


@pytest.mark.parametrize("loss", LOSSES)
@given(
    st.sampled_from(list(SHIFTS)),
    st.integers(0, 999),
    st.sampled_from([0.1, 1, 4]),
    st.builds(Tuning, st.sampled_from([0.7, 0.1, 4]), st.sampled_from([0.2, 0.01, 0.9])),
)
def test_the_surrogate_is_not_positive_at_any_optimum(loss, kind, seed, size, tuning):
    X, y = blobs(40, 2, seed, separation=1)
    screener, shift = Screener(X, y, 0.5, loss=loss), SHIFTS[kind](size, y)
    (anchor,) = screener.anchors(shift)
    oracle, nominal = Oracle(X, y, 0.5, loss), np.ones(40)
    scores = np.random.default_rng(seed).normal(size=(4, 3)) @ oracle.rows.T
    optima = [
        oracle.solve(w) for w in extreme_weights(shift, nominal, scores * anchor.dual.numpy())
    ]
    moves = torch.tensor(np.array(optima)) - anchor.beta

    def extent(directions):  # the tightest ranges that hold, so that the test is sharp
        along = directions @ moves.T
        return along.amin(1).clamp(max=0), along.amax(1).relu()

    low, high = ranges = extent(anchor.rows)
    usual = low * (seed % 3), high * (seed % 4) / 2  # right or wrong, it must not matter
    premises = Premises(anchor, torch.arange(40), ranges, usual, moves.norm(dim=1).max())
    assert premises.surrogate(tuning, extent).value(moves).max() < 1e-5


@pytest.mark.parametrize("loss", [get_loss(name) for name in LOSSES], ids=LOSSES)
@given(st.floats(-3, 3), st.floats(-3, -0.01), st.floats(0.01, 3), st.booleans())
def test_the_minorant_lies_under_the_work(loss, t, low, high, curved):
    z = torch.linspace(low, high, 501, dtype=torch.float64)
    t, low, high = (torch.tensor(value, dtype=torch.float64) for value in (t, low, high))
    work = -loss.best_dual(t - z) * z
    constant, linear, quadratic, kink = loss.work_minorant(t, low, high, torch.tensor(curved))
    under = constant + linear * z + quadratic * z**2 + kink * loss.value(t - z)
    assert (under <= work + 1e-12).all()
    assert loss.least_work(t, high) <= work.min().clamp(max=0) + 1e-12
