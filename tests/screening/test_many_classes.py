"""Many small pairs of wide rows, from the public door."""

from itertools import combinations

import numpy as np
import pytest

from benchmarks.common import load_set
from drss_dl import Box, GroupShift, audit, fit_svm, screen_samples
from drss_dl.screening import problems, samples
from drss_dl.screening.search.effort import TaskBudget
from drss_dl.svm import choice
from tests.datasets import LOSSES, SHARED, blobs, clusters
from tests.oracle import Oracle, beta_of


@pytest.mark.parametrize("loss", LOSSES)
def test_the_gram_solver_with_repeated_rows_and_uneven_weights(loss, monkeypatch):
    monkeypatch.setattr(choice, "GRAM_WORK", 0)
    (X, y), random = clusters(3, 25, d=6, spread=1), np.random.default_rng(0)
    X[6:12], X[13] = X[:6], X[12]
    weights = 10 ** random.uniform(-2, 2, 75) * (random.random(75) > 0.1)
    found = beta_of(fit_svm(X, y, 0.3, weights, loss, multi_class="ovo"))
    for pair, beta in zip(combinations(range(3), 2), found, strict=True):
        rows = np.isin(y, pair)
        np.testing.assert_allclose(
            beta, Oracle(X[rows], y[rows], 0.3, loss).solve(weights[rows]), atol=1e-5
        )


def test_the_compiled_narrow_solver(monkeypatch):
    monkeypatch.setattr(choice, "ACTIVE_SET_SIZES", (0, 1e6))
    X, y = blobs(400)
    weights = np.random.default_rng(0).uniform(0, 2, 400).round(1)
    monkeypatch.setattr("drss_dl.svm.block_ascent.maximise", None)  # so no other method helps
    np.testing.assert_allclose(
        beta_of(fit_svm(X, y, 3, weights)), Oracle(X, y, 3).solve(weights), atol=1e-6
    )


@pytest.mark.parametrize("kind", ["classes", "box"])
def test_wide_pairs_are_certified_and_survive_the_audit(kind):
    X, y = clusters(5, 40, d=100, spread=0.4)
    X /= np.linalg.norm(X, axis=1, keepdims=True)
    shift = GroupShift(y, 0.5, 2) if kind == "classes" else Box(0.95, 1.05)
    certificate = screen_samples(X, y, 0.4, shift, multi_class="ovo", advice=False)
    report = audit(certificate, X, y, targets=32)
    assert report.violations == 0
    assert certificate.rate > 0.5 * report.ceiling > 0.02


def test_the_budget_belongs_to_the_task_and_the_advice_takes_under_half(monkeypatch):
    outcomes, screen = [], samples.screen_problems
    monkeypatch.setattr("drss_dl.screening.advice.LEAST_WORK", 0)
    monkeypatch.setattr(
        samples, "screen_problems", lambda *a, **k: outcomes.append(screen(*a, **k)) or outcomes[-1]
    )
    monkeypatch.setattr(problems, "LEAST_GAIN", 0)
    X, y = clusters(6, 30, spread=1.5)
    assert screen_samples(X, y, 1, Box(0.1, 3), multi_class="ovo", effort=0.03).advice
    assert outcomes[0].work < 1.5 * TaskBudget.of(0.03, 180, 5, 15).total
    assert 0 < sum(outcome.work for outcome in outcomes[1:]) <= outcomes[0].work / 2


@pytest.mark.shared
def test_twenty_intents_of_banking77():
    X, y = load_set("banking77_minilm", SHARED)
    X, y = X[y < 20], y[y < 20]
    certificate = screen_samples(X, y, 0.25, GroupShift(y, 0.5, 2), multi_class="ovo")
    report = audit(certificate, X, y, targets=16)
    assert (report.violations, certificate.rate > 0.4) == (0, True)


def test_the_gram_solver_goes_on_from_a_warm_start(monkeypatch):
    monkeypatch.setattr(choice, "GRAM_WORK", 0)
    X, y = clusters(3, 40, d=6, spread=1)
    done = fit_svm(X, y, 0.3, multi_class="ovo")
    again = fit_svm(X, y, 0.3, multi_class="ovo", warm_start=done, max_iter=0)
    np.testing.assert_allclose(beta_of(again), beta_of(done), atol=1e-8)
