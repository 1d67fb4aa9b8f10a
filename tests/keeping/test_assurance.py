"""Every certified or checked model is the one that an independent solver finds on the full data."""

from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from drss_dl import (
    Box,
    ConvergenceWarning,
    GroupShift,
    InputError,
    KnownChange,
    UnprovenRefitError,
    keep,
    load_kept_set,
    refit,
    screen_samples,
)
from drss_dl.keeping import outlook
from drss_dl.svm.task import Task
from tests.datasets import LOSSES, SHIFTS, blobs, clusters
from tests.oracle import Oracle, beta_of, extreme_weights

QUICK = {"rule": "sphere", "advice": False, "progress": False}


def assert_is_the_full_model(model, X, y, lam, weights, loss):
    classes = np.unique(y)
    if model.multi_class == "ovo":
        problems = [(np.isin(y, pair), y == pair[1]) for pair in combinations(classes, 2)]
    else:
        problems = [(y == y, y == own) for own in classes[len(classes) == 2 :]]
    for (rows, labels), beta in zip(problems, np.atleast_2d(beta_of(model)), strict=True):
        oracle = Oracle(X[rows], labels[rows], lam, loss)
        np.testing.assert_allclose(
            oracle.rows @ beta, oracle.rows @ oracle.solve(weights[rows]), atol=1e-3
        )


@given(
    seed=st.integers(0, 9999),
    classes=st.sampled_from([2, 3]),
    scheme=st.sampled_from(["ovo", "ovr"]),
    loss=st.sampled_from(LOSSES),
    kind=st.sampled_from(["l2", "l1", "box", "many groups"]),
    decades=st.sampled_from([5, 1]),
    batches=st.integers(0, 3),
)
@pytest.mark.thorough
def test_uneven_weights_pairs_and_chains(seed, classes, scheme, loss, kind, decades, batches):
    random, (X, y) = np.random.default_rng(seed), clusters(classes, 130, d=2, seed=seed)
    weights, n = 10 ** random.uniform(-0.4 * decades, 0.6 * decades, len(y)), 70 * classes
    shift = SHIFTS[kind](0.05, y[:n])
    terms = X[:n], y[:n], 2, shift, weights[:n], loss
    kept = keep(screen_samples(*terms, multi_class=scheme, **QUICK), X[:n], y[:n], share=0.6)
    covered = extreme_weights(shift, weights[:n], random.normal(size=(1, n)))[0]
    for model, own in [(kept.model, weights[:n]), (refit(kept, covered), covered)]:
        assert model.assurance == "certified"
        assert_is_the_full_model(model, X[:n], y[:n], 2, own, loss)
    for _ in range(batches):
        batch, n = slice(n, n + 20 * classes), n + 20 * classes
        kept = kept.extend(X[batch], y[batch], sample_weight=weights[batch], strict=False)
    other = weights[:n] * random.uniform(0.5, 2, n)
    for model, lam, own in [
        (kept.model, 2, weights[:n]),
        (refit(kept, other, lam=1.5, strict=False), 1.5, other),
    ]:
        if model.assurance != "unproven":
            assert_is_the_full_model(model, X[:n], y[:n], lam, own, loss)


@pytest.fixture
def problem():
    X, y = blobs(400, separation=2)
    return X, y, keep(screen_samples(X, y, 1, Box(0.9, 1.1), **QUICK), X, y, share=0.5)


@pytest.mark.parametrize("lam", [1, 0.9])
def test_a_solver_that_gives_up_proves_nothing(problem, monkeypatch, lam):
    (X, y, kept), solve = problem, Task.solve
    monkeypatch.setattr(Task, "solve", lambda *args, **_: solve(*args[:3], max_iter=3))
    with pytest.raises(UnprovenRefitError, match="solver's scores"):
        refit(kept, lam=lam)
    model, oracle, ones = refit(kept, lam=lam, strict=False), Oracle(X, y, lam), np.ones(400)
    excess = oracle.objective(beta_of(model), ones) - oracle.objective(oracle.solve(ones), ones)
    assert model.assurance == "unproven"
    assert 0 < excess <= model.excess


def test_the_model_of_a_screening_that_stopped_early_is_solved_again(problem):
    X, y, _ = problem
    with pytest.warns(ConvergenceWarning):
        certificate = screen_samples(X, y, 1, Box(0.9, 1.1), max_iter=2, **QUICK)
    assert_is_the_full_model(keep(certificate, X, y).model, X, y, 1, np.ones(400), "hinge")


def test_the_weights_of_samples_that_are_not_needed_cannot_upset_the_solver(problem):
    X, y, kept = problem
    model = refit(kept, np.where(kept.needed, 1, 1e30))
    assert_is_the_full_model(model, X, y, 1, np.ones(400), "hinge")


def test_weights_a_hair_outside_count_only_where_that_cannot_matter(problem):
    assert refit(problem[2], np.full(400, 1.1 + 5e-10)).assurance == "certified"
    X, y = np.array([[3, 0], [-3, 0], [0, 1e3], [0, 1e3], [4, -1e3]]), [1, 0, 1, 0, 1]
    kept = keep(screen_samples(X, y, 1, Box(1, 1), advice=False), X, y)
    assert refit(kept).assurance == "certified"
    with pytest.raises(UnprovenRefitError, match="a hair outside"):
        refit(kept, [1, 1, 1 + 9e-10, 1, 1])


@pytest.mark.parametrize("field", ["high", "weights"])
def test_no_edit_of_a_shift_widens_what_was_proven(problem, field):
    X, y, _ = problem
    shift = GroupShift(y, 0.9, 1.1) if field == "high" else KnownChange(np.ones(400))
    certificate = screen_samples(X, y, 1, shift, **QUICK)
    for held in (shift, certificate.shift):
        getattr(held, field)[:] = 100
    kept = keep(certificate, X, y)
    getattr(kept.shift, field)[:] = 100
    assert refit(kept, np.full(400, 100), strict=False).assurance != "certified"


def test_extend_deletes_nothing_behind_a_guard_that_proves_nothing(problem, monkeypatch):
    kept, batch, build = problem[2], blobs(300, seed=1, separation=2), outlook.build_guards
    assert len(kept.extend(*batch)) < len(kept) + 300

    def dead(*arguments):
        return [replace(guard, error=guard.error + torch.inf) for guard in build(*arguments)]

    monkeypatch.setattr(outlook, "build_guards", dead)
    extended = kept.extend(*batch)
    assert len(extended) == len(kept) + 300
    assert refit(extended).assurance == "certified"


def test_a_batch_is_known_again_in_any_order_and_from_a_file(problem, tmp_path):
    X, y = blobs(50, seed=1, separation=2)
    problem[2].extend(X, y, [f"n{i}" for i in range(50)]).save(tmp_path / "kept")
    kept = load_kept_set(tmp_path / "kept")
    with pytest.raises(InputError, match="already taken"):
        kept.extend(X[::-1].copy(), y[::-1].copy())
    assert kept.extend(X, y, [f"n{i}" for i in range(50)], allow_repeat=True).n_total == 500


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize(("scale", "lam", "separation"), [(1e4, 1, 1), (1, 1e-7, 6), (1e-6, 1, 1)])
def test_awkward_scales_are_still_proven(loss, scale, lam, separation):
    X, y = blobs(500, separation=separation)
    X[:, 1:] *= scale
    kept = keep(screen_samples(X, y, lam, Box(0.99, 1.01), loss=loss, **QUICK), X, y)
    assert kept.model.assurance == refit(kept, class_factors={1: 1.01}).assurance == "certified"


class FirstTenMove(Box):
    """A user's set whose shape depends on positions, and which inherits the box's `restricted`."""

    def bounds(self, nominal):
        moving = torch.arange(len(nominal)) < 10
        return tuple(end.where(moving, nominal) for end in super().bounds(nominal))

    def _swings(self, nominal, scores):
        return super()._swings(nominal, scores)[..., :10]


@pytest.mark.parametrize("scheme", ["ovr", "ovo"])
def test_a_users_own_shift_is_restricted_and_stored_as_what_it_is(tmp_path, scheme):
    X, y = clusters(3, 60, seed=1, spread=2)
    certificate = screen_samples(X, y, 5, FirstTenMove(0.2, 3), multi_class=scheme, advice=False)
    keep(certificate, X, y).save(tmp_path / "kept")
    kept, weights = load_kept_set(tmp_path / "kept"), np.where(np.arange(180) < 10, 3.0, 1)
    assert kept.indices[9] > 9
    model = refit(kept, weights)
    assert model.assurance == "certified"
    assert_is_the_full_model(model, X, y, 5, weights, "hinge")
    by_kept_position = np.where(np.arange(len(kept)) < 10, 3.0, 1)
    assert refit(kept, by_kept_position, strict=False).assurance != "certified"
