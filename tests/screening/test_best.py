"""The level-set rule and the group rule, through rule="best"."""

from itertools import product

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.rates import ROWS, load_row
from drss_dl import Box, GroupShift, L1Ball, L2Ball, audit, fit_svm, screen_samples
from drss_dl.screening.search import level_set
from tests.datasets import LOSSES, SHARED, SHIFTS, awkward_problems, blobs
from tests.oracle import assert_safe, beta_of, signed_rows


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("kind", SHIFTS)
@given(awkward_problems(), st.sampled_from([0.05, 0, 0.5, 3]))
def test_awkward_problems_are_safe(kind, loss, problem, size):
    X, y, weights, lam = problem
    shift = SHIFTS[kind](size, y)
    best = screen_samples(X, y, lam, shift, weights, loss, effort=0.1)
    assert best.removable[screen_samples(X, y, lam, shift, weights, loss, "paper").removable].all()
    assert_safe(best, X, y, targets=2, draws=1)


def box_corners(shift, nominal):
    return np.array(list(product([shift.low, shift.high], repeat=len(nominal)))) * nominal


def l1_corners(shift, nominal):
    """Each corner empties some samples, and spends the rest of the radius on one other."""
    for emptied in map(np.array, product([False, True], repeat=len(nominal))):
        left = shift.radius - nominal @ emptied
        for index, sign in product(np.flatnonzero(~emptied) if left >= 0 else [], (-1, 1)):
            weights = nominal * ~emptied
            weights[index] = max(0, weights[index] + sign * left)
            yield weights


@pytest.mark.parametrize("loss", LOSSES)
@given(
    awkward_problems(max_rows=8),
    st.sampled_from([Box(0.8, 1.1), Box(0.3, 2), Box(0, 1), L1Ball(0.2), L1Ball(1.3)]),
)
def test_no_corner_brings_a_removable_sample_to_the_margin(loss, problem, shift):
    X, y, nominal, lam = problem
    removable = screen_samples(X, y, lam, shift, nominal, loss, effort=0.1).removable.numpy()
    corners = list((box_corners if isinstance(shift, Box) else l1_corners)(shift, nominal))
    fits = fit_svm(X, y, lam, np.array(corners), loss)
    assert (signed_rows(X, y)[removable] @ beta_of(fits).T > 1).all()


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("kind", SHIFTS)
def test_it_far_outdoes_the_sphere_rule_and_is_safe(kind, loss):
    X, y = blobs(300)
    weights = np.random.default_rng(0).uniform(0.5, 1.5, 300)
    terms = X, y, 1.0, SHIFTS[kind](0.25, y), weights, loss
    best = screen_samples(*terms, effort=0.3)
    assert best.rate > screen_samples(*terms, rule="sphere").rate + 0.2
    assert_safe(best, X, y)
    assert audit(best, X, y, targets=64).violations == 0


@pytest.mark.parametrize("kind", ["l2", "classes"])
def test_less_effort_proves_less_and_stays_safe(kind):
    X, y = blobs(300)
    found = [screen_samples(X, y, 1, SHIFTS[kind](0.5, y), effort=e) for e in (0, 0.03, 0.15, 1)]
    assert found[0].rate < found[2].rate <= found[3].rate
    for certificate in found:
        assert_safe(certificate, X, y, targets=2, draws=1)


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("kind", ["l2", "l1", "box"])
def test_the_loose_guesses_and_mixed_bounds_of_large_problems_are_safe(kind, loss, monkeypatch):
    X, y = blobs(300)
    monkeypatch.setattr(level_set, "THRIFTY", np.inf)
    monkeypatch.setattr(level_set.Region, "worth_mixing", lambda self, count, work: count)
    terms = X, y, 1, SHIFTS[kind](0.25, y), None, loss
    certificate = screen_samples(*terms)
    assert certificate.rate > screen_samples(*terms, rule="sphere").rate + 0.2
    assert_safe(certificate, X, y)


def test_a_budget_too_small_to_search_each_sample_still_proves_some():
    X, y = blobs(40_000, 6)
    certificate = screen_samples(X, y, 10, Box(0.9, 1.1), effort=0.3)
    assert certificate.rate > 0.1
    assert audit(certificate, X, y, targets=8).violations == 0


def test_a_guess_that_was_not_confirmed_proves_nothing(monkeypatch):
    X, y = blobs(300)
    monkeypatch.setattr(level_set, "ROOM", -0.5)  # every guess is now far too small
    monkeypatch.setattr(level_set.LevelSets, "shrink", lambda self: None)
    sphere = screen_samples(X, y, 1, L2Ball(2), rule="sphere")
    assert screen_samples(X, y, 1, L2Ball(2)).rate == sphere.rate


@pytest.mark.parametrize("loss", LOSSES)
def test_the_group_rule_nearly_reaches_what_a_fine_grid_allows(loss):
    X, y = blobs(300)
    certificate = screen_samples(X, y, 1, GroupShift(y, [1, 0.1], [1, 10]), loss=loss)
    weights = np.where(y > 0, np.geomspace(0.1, 10, 300)[:, None], 1)
    never_needed = (signed_rows(X, y) @ beta_of(fit_svm(X, y, 1, weights, loss)).T > 1).all(1)
    assert never_needed[certificate.removable].all()
    assert certificate.rate > never_needed.mean() - 0.02


def test_wide_embeddings_skip_what_they_cannot_afford(monkeypatch):
    X, y = blobs(60, 2048, separation=8)
    monkeypatch.delattr(level_set, "Region")
    best, sphere = (screen_samples(X, y, 10, L2Ball(0.01), rule=r) for r in ("best", "sphere"))
    assert torch.equal(best.removable, sphere.removable)


@pytest.mark.shared
@pytest.mark.parametrize("row", [row for row in ROWS if row.target], ids=str)
def test_the_target_rates(row):
    X, y, shift = load_row(row, SHARED)
    certificate = screen_samples(X, y, row.lam, shift)
    assert certificate.rate >= row.target
    assert audit(certificate, X, y, targets=32).violations == 0
