"""Many classes, fitted one against one."""

from itertools import combinations

import numpy as np
import pytest
import torch

from drss_dl import (
    GroupShift,
    InputError,
    L2Ball,
    audit,
    fit_svm,
    keep,
    load_kept_set,
    refit,
    screen_samples,
)
from drss_dl.screening.rules import CHOICES, RULES
from drss_dl.svm.classes import votes
from tests.datasets import LOSSES, SHARED, SHIFTS, clusters
from tests.oracle import Oracle, assert_safe, beta_of


@pytest.mark.parametrize("loss", LOSSES)
def test_each_pair_is_an_independent_solvers_fit_on_its_rows(loss):
    (X, y), weights = clusters(4), np.random.default_rng(0).uniform(size=(2, 120))
    start = fit_svm(X, y, 5, loss=loss, multi_class="ovo")
    fit = fit_svm(X, y, [1, 3], weights, loss, multi_class="ovo", warm_start=start)
    assert (fit.coef.shape, fit.dual.shape, fit.predict(X).shape) == (
        (2, 6, 4),
        (2, 4, 120),
        (2, 120),
    )
    for number, pair in enumerate(combinations(range(4), 2)):
        rows = np.isin(y, pair)
        expected = Oracle(X[rows], y[rows], 3, loss).solve(weights[1, rows])
        np.testing.assert_allclose(beta_of(fit)[1, number], expected, atol=1e-5)
    assert (fit.predict(X) == y).mean() > 0.95


def test_votes_decide_and_summed_scores_break_ties():
    assert votes(torch.tensor([-0.1, -0.1, 50.0]), 3).argmax() == 0
    assert votes(torch.tensor([[1.0, -1, 3], [3, -1, 1]]), 3).argmax(1).tolist() == [2, 1]


@pytest.mark.parametrize("kind", ["l2", "box", "many groups"])
def test_a_sample_goes_only_if_each_of_its_pairs_lets_it(kind):
    X, y = clusters(4)
    certificate = screen_samples(X, y, 1, SHIFTS[kind](0.2, y), multi_class="ovo", effort=0.2)
    assert certificate.rate > 0.3
    assert audit(certificate, X, y, targets=32).violations == 0
    for pair in combinations(range(4), 2):
        rows = torch.tensor(np.flatnonzero(np.isin(y, pair)))
        own = screen_samples(X[rows], y[rows], 1, certificate.shift.restricted(rows), rule="sphere")
        object.__setattr__(own, "removable", certificate.removable[rows])
        assert_safe(own, X[rows], y[rows], targets=1, draws=1)


def test_the_audit_catches_a_pair_that_was_overlooked():
    X, y = clusters(4)
    certificate = screen_samples(X, y, 1, L2Ball(1), multi_class="ovo", rule="sphere")
    object.__setattr__(certificate, "removable", certificate.margins > 1.02)
    assert audit(certificate, X, y, targets=32).violations > 0


@pytest.mark.parametrize("kernel", [None, "polynomial"])
def test_a_stored_kept_set_refits_under_class_factors(kernel, tmp_path):
    (X, y), factors = clusters(4), np.array([0.8, 1.25, 1, 0.9])
    certificate = screen_samples(
        X, y, 1, GroupShift(y, 0.8, 1.25), kernel=kernel, multi_class="ovo"
    )
    assert certificate.rate > 0.4
    keep(certificate, X, y).save(tmp_path / "kept")
    model = refit(load_kept_set(tmp_path / "kept"), class_factors=dict(enumerate(factors)))
    full = fit_svm(X, y, 1, factors[y], kernel=kernel, multi_class="ovo")
    np.testing.assert_allclose(model.decision_function(X), full.decision_function(X), atol=1e-5)
    assert (model.predict(X) == full.predict(X)).all()


def test_too_many_pairs_and_a_mistyped_scheme_are_refused():
    with pytest.raises(InputError, match=r"20,100 pairs.*at most 20,000"):
        fit_svm(np.eye(201), np.arange(201), multi_class="ovo")
    with pytest.raises(InputError, match="Did you mean 'ovo'"):
        fit_svm(*clusters(3), multi_class="ovo ")


@pytest.mark.thorough
def test_a_hundred_classes():
    X, y = clusters(100, each=4, d=3, spread=30)
    certificate = screen_samples(
        X, y, 0.3, GroupShift(y, 0.8, 1.25), multi_class="ovo", advice=False
    )
    assert certificate.coef.shape == (4950, 3)
    assert certificate.n_removable > 0
    assert (keep(certificate, X, y).model.predict(X) == y).mean() > 0.95


def test_a_poor_certificate_against_the_rest_suggests_pairs():
    X, y = clusters(8, d=2)
    against_rest, pairs = (
        screen_samples(X, y, 1, L2Ball(0.01), multi_class=m, effort=0.02) for m in ("ovr", "ovo")
    )
    assert "multi_class=ovo" in against_rest.advice
    assert pairs.rate > against_rest.rate + 0.05


@pytest.mark.shared
def test_pairs_are_as_accurate_on_cifar_and_refit_exactly():
    data = np.load(SHARED / "cifar10_10d.npz")
    X, y = data["X"], data["y"]
    right = [
        (fit_svm(X, y, 10, multi_class=m).predict(data["X_test"]) == data["y_test"]).sum()
        for m in ("ovr", "ovo")
    ]
    assert right[1] >= right[0]
    certificate = screen_samples(X, y, 10, GroupShift(y, 0.8, 1.25), multi_class="ovo")
    assert certificate.rate > 0.4
    kept = keep(certificate, X, y)
    for factors in np.random.default_rng(0).uniform(0.8, 1.25, (2, 10)):
        model = refit(kept, class_factors=dict(enumerate(factors)))
        full = fit_svm(X, y, 10, factors[y], multi_class="ovo", tol=1e-11)
        np.testing.assert_allclose(beta_of(model), beta_of(full), atol=1e-5)


@pytest.mark.thorough
def test_unscaled_columns_get_the_slower_rules_where_the_rectangles_fall_short(monkeypatch):
    random = np.random.default_rng(7)
    n, d, count = random.integers(60, 400), random.integers(2, 12), random.choice([2, 2, 3])
    y = np.arange(n) % count
    X = random.normal(size=(n, d)) + random.uniform(1, 3) * random.normal(size=(count, d))[y]
    X *= 10 ** random.uniform(0, random.choice([0, 3]), d)
    weights = 10 ** random.uniform(-1, 1, n)

    def rate():
        return screen_samples(X, y, 1.1, GroupShift(y, 0.1, 4), weights, multi_class="ovo").rate

    found = rate()
    monkeypatch.setitem(CHOICES, "best", [own for own in RULES if own.name != "rectangles"])
    assert found > rate() - 0.01 > 0.5
