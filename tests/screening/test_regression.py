"""A regression's fits, verdicts and kept sets, against CVXPY on the loss as it is defined."""

from collections import Counter
from dataclasses import replace
from itertools import product

import cvxpy as cp
import numpy as np
import pytest
import torch
from hypothesis import example, given, settings
from hypothesis import strategies as st
from sklearn.utils.estimator_checks import check_estimator

from drss_dl import (
    Box,
    DRSSRegressor,
    GroupShift,
    InputError,
    L1Ball,
    L2Ball,
    RegionShift,
    audit,
    fit_svm,
    keep,
    load_certificate,
    load_kept_set,
    refit,
    screen_samples,
)
from drss_dl._support.targets import TUBE, Target
from drss_dl.screening.proof.guard import Guard
from drss_dl.screening.search.guard import best_shrink, enclosing_factor
from drss_dl.shifts.doubling import doubled
from drss_dl.svm.classes import ClassLayout
from drss_dl.svm.losses import get_loss
from tests.oracle import beta_of, extreme_weights, solve_accurately
from tests.screening.test_hostile_proposals import FAULTS, Saboteur, sabotage

LAM, EPSILON = 3.0, 0.3
QUIET = {"loss": TUBE, "advice": False, "progress": False}


def line(n=80, d=2, seed=0, offset=1.0):
    random = np.random.default_rng(seed)
    X = random.normal(size=(n, d))
    return X, X @ np.linspace(1, -1, d) + offset + 0.5 * random.normal(size=n), np.arange(n) % 3


def optimum(X, y, weights=1.0, lam=LAM, epsilon=EPSILON, tilt=None):
    beta = cp.Variable(X.shape[1] + 1)
    losses = cp.pos(cp.abs(y - X @ beta[:-1] - beta[-1]) - epsilon)
    total = cp.sum(cp.multiply(weights, losses)) + lam / 2 * cp.sum_squares(beta)
    solve_accurately(cp.Problem(cp.Minimize(total if tilt is None else total - tilt @ beta)))
    return beta.value


def assert_safe(certificate, X, y, targets=3):
    """Under weights that push the nearest claimed samples toward the tube's walls."""
    rows, epsilon = np.column_stack([X, np.ones(len(X))]), certificate.target.epsilon
    nominal, terms = certificate.nominal_weights.numpy(), (certificate.lam, epsilon)
    residuals = y - rows @ optimum(X, y, nominal, *terms)
    removable, mergeable = certificate.removable.numpy(), certificate.mergeable.numpy()
    room = np.where(removable | mergeable, abs(abs(residuals) - epsilon), np.inf)
    for sample in room.argsort()[:targets]:
        way = np.sign(residuals[sample]) * (1 if mergeable[sample] else -1)
        tilted = y - rows @ optimum(X, y, nominal, *terms, way * rows[sample])
        relief = (abs(residuals) - epsilon).clip(0) - (abs(tilted) - epsilon).clip(0)
        weights = extreme_weights(certificate.shift, nominal, relief[None])[0]
        moved = y - rows @ optimum(X, y, weights, *terms)
        assert (abs(moved[removable]) < epsilon).all()
        assert ((moved * np.sign(residuals))[mergeable] > epsilon).all()


@settings(max_examples=15, deadline=None, derandomize=True)
@given(
    st.integers(0, 99),
    st.sampled_from([0, 0.3, 5]),
    st.sampled_from([-30, 0, 2]),
    st.sampled_from([(6, 9), (60, 2), (700, 3)]),
)
def test_the_fit_is_cvxpys(seed, epsilon, offset, shape):
    X, y, groups = line(*shape, seed, offset)
    fit = fit_svm(X, y, LAM, groups / 2, TUBE, epsilon=epsilon, tol=1e-12)
    assert beta_of(fit) == pytest.approx(optimum(X, y, groups / 2, epsilon=epsilon), abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("n", "d"), [(2500, 8), (900, 200)], ids=["active set", "sweeps"])
def test_the_compiled_loops_take_the_thresholds(n, d):
    X, y, _ = line(n, d)
    fit = fit_svm(X, y, 100, loss=TUBE, epsilon=EPSILON)
    rows, dual = np.column_stack([X, np.ones(n)]), fit.dual.numpy()
    beta, residuals = beta_of(fit), y - fit.predict(X)
    assert 100 * beta == pytest.approx((dual[0] - dual[1]) @ rows, abs=1e-3)
    value = (dual[0] - dual[1]) @ y - EPSILON * dual.sum() - 50 * beta @ beta
    assert (abs(residuals) - EPSILON).clip(0).sum() + 50 * beta @ beta == pytest.approx(value)


def test_a_tube_that_holds_every_sample_gives_the_zero_model():
    fit = fit_svm(*line(700)[:2], loss=TUBE, epsilon=200)
    assert not beta_of(fit).any()
    assert fit.gap == 0


@pytest.mark.parametrize("max_iter", [3, 2000], ids=["stopped early", "solved"])
@pytest.mark.parametrize("kind", ["box", "l1", "l2", "groups", "regions"])
@pytest.mark.filterwarnings("ignore::drss_dl.ConvergenceWarning")
def test_what_is_certified_keeps_to_its_side(kind, max_iter):
    X, y, groups = line(120)
    shift = {
        "box": Box(0.95, 1.05),
        "l1": L1Ball(0.3),
        "l2": L2Ball(0.2),
        "groups": GroupShift(groups, 0.7, 1.4),
        "regions": RegionShift(8, 0.9, 1.1),
    }[kind]
    merge, terms = kind in ("groups", "regions"), {"epsilon": EPSILON, "max_iter": max_iter}
    found = screen_samples(X, y, LAM, shift, merge=merge, **terms, **QUIET)
    assert max_iter == 3 or (found.rate > 0.15 and found.n_mergeable >= 25 * merge)
    assert_safe(found, X, y)


@pytest.mark.parametrize(("ball", "norm"), [(L1Ball, 1), (L2Ball, 2)])
def test_a_ball_holds_each_change_listed_twice(ball, norm):
    nominal = torch.ones(5, dtype=torch.float64)
    change = ball(0.5).worst(nominal, torch.arange(5.0).double()[None])[0] - nominal
    assert change.repeat(2).norm(norm) == pytest.approx(doubled(ball(0.5), nominal).radius)


def test_a_critical_radius_is_one_of_the_samples_shift():
    X, y, _ = line()

    def screen(radius):
        return screen_samples(X, y, 30, L2Ball(radius), rule="sphere", epsilon=1, **QUIET)

    radii = screen(1e-3).critical_radius
    middle = radii[radii > 0].median().item() * 1.001
    assert torch.equal(screen(middle).removable, radii > middle)


@pytest.mark.slow
def test_no_proposal_gives_a_wrong_verdict():
    passed, claimed = Counter(), 0
    for seed, (fault, kind) in enumerate(product(FAULTS, range(2))):
        X, y, groups = line(50, seed=seed % 3, offset=seed % 3 - 1)
        shift = GroupShift(groups, 0.8, 1.25) if kind else Box(0.95, 1.05)
        with pytest.MonkeyPatch.context() as patch:
            sabotage(patch, Saboteur(fault, seed), passed, as_if_wide=seed % 4 > 1)
            terms = {"epsilon": EPSILON, "merge": bool(kind), "effort": 0.05}
            found = screen_samples(X, y, 10, shift, **terms, **QUIET)
        assert_safe(found, X, y, targets=2)
        claimed += found.n_removable + found.n_mergeable
    assert claimed > 50
    assert len(passed) > 6


def test_the_audit_refutes_a_false_claim():
    X, y, groups = line()
    found = screen_samples(X, y, LAM, GroupShift(groups, 0.5, 2), epsilon=EPSILON, **QUIET)
    assert audit(found, X, y, targets=16).violations == 0
    assert audit(replace(found, removable=found.margins > 1), X, y, targets=16).violations > 0


def test_a_guard_does_not_shrink_the_model():
    """Half of this β would leave the sample in the tube, but β itself does not."""
    features, one = torch.ones(1, 1, dtype=torch.float64), torch.zeros(1, dtype=torch.long)
    layout = ClassLayout(one, 1, "ovr", Target(0.5).thresholds(features[0]))
    terms = get_loss(TUBE), torch.ones(2, 1, dtype=torch.bool), one, features[None]
    guard = Guard.around(features, layout, *terms, enclosing_factor)
    assert guard.check(1.4 * features, terms[0], best_shrink).holds
    assert not guard.check(2 * features, terms[0], best_shrink).holds


@pytest.mark.slow
@example(["add", "forget", "save", "relabel"])
@settings(max_examples=2, deadline=None, derandomize=True)
@given(st.lists(st.sampled_from(["add", "forget", "relabel", "save"]), min_size=3, max_size=4))
def test_a_kept_set_has_the_full_datas_model_after_any_changes(tmp_path_factory, steps):
    (X, y, groups), target = line(300), Target(EPSILON, 40.0, 8.0)
    y, weights, path = 40 + 8 * y, np.ones(300), tmp_path_factory.mktemp("kept") / "file"
    shift = GroupShift(groups, 0.9, 1.1)
    screen_samples(X, y, LAM, shift, epsilon=target, merge=True, effort=0.1, **QUIET).save(path)
    kept = keep(load_certificate(path), X, y, share="auto")
    assert kept.n_merged > 30
    for turn, step in enumerate(steps):
        archive, sample = (X, y.copy()), int(kept.deleted_indices[turn])
        if step == "add":
            more, values, theirs = line(40, seed=turn + 1)
            kept = kept.extend(more, 40 + 8 * values, groups=theirs, archive=archive)
            X, y, groups = np.r_[X, more], np.r_[y, 40 + 8 * values], np.r_[groups, theirs]
            weights = np.r_[weights, np.ones(40)]
        elif step == "forget":
            kept, weights[sample] = kept.forget([sample], archive=archive), 0
        elif step == "relabel":
            kept, y[sample] = kept.relabel({sample: 90.5}, archive=archive), 90.5
        else:
            kept.save(path)
            kept = load_kept_set(path)
        model = refit(kept, group_factors={1: 1.1}, archive=(X, y))
        beta = optimum(X, (y - 40) / 8, weights * np.where(groups == 1, 1.1, 1))
        assert model.predict(X) == pytest.approx(40 + 8 * (X @ beta[:-1] + beta[-1]), abs=1e-3)


@pytest.fixture(scope="module")
def merged():
    X, y, groups = line(200)
    shift, target = GroupShift(groups, 0.8, 1.25), Target(EPSILON, 1.0, 2.0)
    found = screen_samples(X, y, LAM, shift, epsilon=target, merge=True, **QUIET)
    return X, y, groups, found, keep(found, X, y)


def test_each_covered_prediction_lies_in_its_range(merged):
    X, y, groups, _, kept = merged
    low, high = (own.numpy() for own in kept.score_range(X))
    assert len(kept) < 60
    assert np.median(high - low) < 0.3
    for factors in np.array([[0.8, 1.25, 1.25], [1.25, 0.8, 1], [0.8, 0.8, 0.8]]):
        model = refit(kept, group_factors=dict(enumerate(factors)))
        beta = optimum(X, (y - 1) / 2, factors[groups])
        truth = 1 + 2 * (X @ beta[:-1] + beta[-1])
        assert model.assurance == "certified"
        assert model.predict(X) == pytest.approx(truth, abs=1e-4)
        assert ((low < truth) & (truth < high)).all()


def test_other_values_are_other_data(merged):
    X, y, _, found, kept = merged
    with pytest.raises(InputError, match="fingerprint"):
        keep(found, X, y + 1e-9)
    with pytest.raises(InputError, match="archive"):
        refit(kept, lam=500, archive=(X, y + 1e-9))


class OwnBox(Box):
    pass


def test_what_does_not_apply_is_refused(merged):
    X, y, _, _, kept = merged
    for terms in ({"kernel": "rbf"}, {"class_weight": "balanced"}, {"memory_limit": 1}):
        with pytest.raises(InputError, match="needs classes"):
            screen_samples(X, y, LAM, Box(1, 1), **terms, **QUIET)
    for call in (
        kept.is_stable,
        kept.model.predict_proba,
        lambda _: refit(kept, class_factors={0: 2}),
    ):
        with pytest.raises(InputError, match="needs classes"):
            call(X)
    with pytest.raises(InputError, match="built-in shifts"):
        screen_samples(X, y, LAM, OwnBox(0.9, 1.1), **QUIET)
    for loss, epsilon in (("hinge", 0.1), (TUBE, -1), (TUBE, "wide")):
        with pytest.raises(InputError, match="epsilon"):
            fit_svm(X, y, loss=loss, epsilon=epsilon)
    with pytest.raises(InputError, match="numbers"):
        fit_svm(X, ["a"] * len(X), loss=TUBE)


@pytest.mark.slow
def test_scikit_learns_checks_pass():
    results = check_estimator(DRSSRegressor(rule="sphere"), on_fail=None)
    assert [own["check_name"] for own in results if own["status"] == "failed"] == []
    assert len(results) > 40
