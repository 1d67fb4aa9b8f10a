"""Scores stay within their ranges, by an independent solver and under searched weights."""

from itertools import product

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from drss_dl import (
    Box,
    GroupShift,
    InputError,
    KnownChange,
    L2Ball,
    RegionShift,
    fit_svm,
    keep,
    load_kept_set,
    screen_samples,
)
from drss_dl.screening.proof.predictions import stable_targets
from tests.datasets import LOSSES, SHARED, SHIFTS, awkward_problems, blobs, clusters
from tests.oracle import Oracle, extreme_weights

QUICK = {"advice": False, "effort": 0.05}


def kept_of(X, y, lam, shift, *terms, **options):
    certificate = screen_samples(X, y, lam, shift, *terms, **QUICK | options)
    return certificate, keep(certificate, X, y)


def searched_scores(certificate, X, y, rows):
    """Under random extreme weights, and under weights that push two rows' scores each way."""
    oracle = Oracle(X, y, certificate.lam, certificate.loss)
    shift, nominal = certificate.shift, certificate.nominal_weights.numpy()
    rows = np.column_stack([rows, np.ones(len(rows))])
    start = oracle.losses(oracle.solve(nominal))
    falls = [start - oracle.losses(oracle.solve(nominal, 0.1 * v)) for v in (*rows[:2], *-rows[:2])]
    scores = np.vstack([falls, np.random.default_rng(0).normal(size=(3, len(y)))])
    return np.array([rows @ oracle.solve(w) for w in extreme_weights(shift, nominal, scores)])


def assert_within(scores, low, high):
    assert (np.asarray(scores) >= low.numpy()).all()
    assert (np.asarray(scores) <= high.numpy()).all()


@given(awkward_problems(), st.sampled_from(list(SHIFTS)), st.sampled_from(LOSSES), st.floats(0, 1))
def test_every_score_is_within_its_range(problem, kind, loss, size):
    X, y, weights, lam = problem
    certificate, kept = kept_of(X, y, lam, SHIFTS[kind](size, y), weights, loss)
    rows = np.vstack([blobs(6, X.shape[1], seed=7)[0], X])
    assert_within(searched_scores(certificate, X, y, rows), *kept.score_range(rows, effort=0.05))


CASES = {  # which between them use every kind of region
    "level set": (200, 3, lambda y: Box(0.9, 1.1)),
    "rectangles": (200, 3, lambda y: GroupShift(y, 0.5, 2)),
    "hull": (200, 3, lambda y: GroupShift(np.arange(len(y)) % 3, 0.7, 1.4)),
    "halves": (200, 3, lambda y: RegionShift(6, 0.7, 1.4)),
    "response": (60, 70, lambda y: Box(0.9, 1.1)),
    "absorption": (200, 60, lambda y: L2Ball(0.3)),
    "known": (200, 3, lambda y: KnownChange(np.linspace(0.9, 1.1, len(y)))),
}


@pytest.mark.parametrize("case", CASES)
def test_the_ranges_hold_and_beat_the_sphere(case):
    n, d, shift = CASES[case]
    (X, y), (rows, _) = blobs(n, d, separation=2), blobs(100, d, seed=1, separation=2)
    certificate, kept = kept_of(X, y, 2, shift(y))
    (low, high), loose = kept.score_range(rows, effort=0.2), kept.score_range(rows, effort=0)
    scores = searched_scores(certificate, X, y, rows)
    assert_within(scores, low, high)
    assert_within(scores, *loose)
    assert certificate.rate > 0
    assert (high - low).median() < (loose[1] - loose[0]).median()
    assert torch.equal(kept.is_stable(rows, effort=0.2), (low > 0) | (high < 0))
    assert kept.is_stable(rows, effort=0.2).double().mean() > 0.5


@pytest.mark.parametrize(("scheme", "kernel"), list(product(["ovo", "ovr"], [None, "rbf"])))
def test_many_classes_and_kernels_from_a_saved_kept_set(scheme, kernel, tmp_path):
    X, y = clusters(4, 25, spread=2)
    # Rows on a line from one class to another, so that some lie at a boundary.
    noisy = X + np.random.default_rng(0).normal(size=X.shape) * 0.7
    rows = np.concatenate([noisy[:60], np.linspace(X[y == 0].mean(0), X[y == 1].mean(0), 80)])
    terms = {"multi_class": scheme, "kernel": kernel}
    kept_of(X, y, 1, GroupShift(y, 0.95, 1.05), **terms)[1].save(tmp_path / "kept")
    kept = load_kept_set(tmp_path / "kept")
    (low, high), stable = kept.score_range(rows, effort=0.05), kept.is_stable(rows, effort=0.05)
    fits = fit_svm(X, y, 1, np.array(list(product([0.95, 1.05], repeat=4)))[:, y], **terms)
    assert low.shape == kept.model.decision_function(rows).shape
    assert_within(fits.decision_function(rows), low, high)
    assert (fits.predict(rows) == kept.model.predict(rows))[:, stable].all()
    assert 0.3 < stable.double().mean() < 1


@pytest.mark.parametrize(
    ("scheme", "ranges", "expected"),
    [
        ("ovr", [(0.1, 2)], 1),
        ("ovr", [(-2, -0.1)], 0),
        ("ovr", [(0, 2)], -1),
        ("ovr", [(-2, 0)], -1),
        ("ovr", [(np.nan, np.nan)], -1),
        ("ovr", [(0, 1), (1.1, 2), (-1, 1)], 1),
        ("ovr", [(0, 1), (1.1, 2), (-1, 1.1)], -1),
        ("ovo", [(-2, -1), (-2, -1), (-9, 9)], 0),  # its rivals' own pair cannot matter
        ("ovo", [(-2, -1), (-2, 1), (-2, -1)], -1),  # each class could get one vote
        ("ovo", [(-2, -1), (1, 2), (-2, -1)], -1),  # a tie, which the scores' sizes break
        ("ovo", [(-9, 9), (1, 2), (1, 2)], 2),
    ],
)
def test_which_class_is_sure(scheme, ranges, expected):
    low, high = torch.tensor(ranges).double().T[..., None]
    assert stable_targets(low, high, 2 if len(ranges) == 1 else 3, scheme).tolist() == [expected]


def test_what_has_no_range_says_why():
    X, y = blobs()
    certificate, kept = kept_of(X, y, 5, Box(0.9, 1.1))
    with pytest.raises(InputError, match="2 columns, not 3"):
        kept.score_range(X[:, :2])
    with pytest.raises(InputError, match="has lapsed"):
        keep(certificate, X, y).extend(X + 1, -y, strict=False).is_stable(X)
    with pytest.raises(InputError, match="precomputed"):
        kept_of(X @ X.T, y, 5, Box(0.9, 1.1), kernel="precomputed")[1].score_range(X @ X.T)


@pytest.mark.shared
def test_the_stable_share_is_near_that_of_a_grid_of_solves():
    stored = np.load(SHARED / "cifar10_airplane_auto_10d.npz")
    X, y, rows = stored["X"], stored["y"], stored["X_test"]
    kept = kept_of(X, y, 10, GroupShift(y, 0.5, 2), effort=1)[1]
    grid = np.array(list(product(np.geomspace(0.5, 2, 7), repeat=2)))[:, (y > 0).astype(int)]
    scores = fit_svm(X, y, 10, grid).decision_function(rows)
    assert_within(scores, *kept.score_range(rows))
    unchanged = (scores > 0).all(0) | (scores < 0).all(0)
    assert unchanged.double().mean() - kept.is_stable(rows).double().mean() < 0.01
