"""The level-set rule and the group rule, through rule="best"."""

import re
from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.rates import LARGE_ROWS, ROWS, load_row
from drss_dl import Box, GroupShift, L1Ball, L2Ball, Screener, audit, fit_svm, screen_samples
from drss_dl.screening.search.level_set import rounds as level_set
from tests.datasets import LOSSES, SHARED, SHIFTS, awkward_problems, blobs, shared_set
from tests.oracle import assert_safe, beta_of, signed_rows


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("kind", SHIFTS)
@given(awkward_problems(), st.sampled_from([0.05, 0, 0.5, 3]))
@pytest.mark.slow
def test_awkward_problems_are_safe(kind, loss, problem, size):
    X, y, weights, lam = problem
    shift = SHIFTS[kind](size, y)
    best = screen_samples(X, y, lam, shift, weights, loss, effort=0.1, advice=False)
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
    removable = Screener(X, y, lam, nominal, loss).certify(shift, effort=0.1).removable.numpy()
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
    monkeypatch.setattr(level_set, "PASSES_FOR_MODEST", np.inf)
    monkeypatch.setattr(level_set.Survey, "worth_mixing", lambda self, count, work: count)
    terms = X, y, 1, SHIFTS[kind](0.25, y), None, loss
    certificate = screen_samples(*terms)
    assert certificate.rate > screen_samples(*terms, rule="sphere").rate + 0.2
    assert_safe(certificate, X, y)


def test_a_budget_too_small_to_search_each_sample_still_proves_some():
    X, y = blobs(40_000, 6)
    certificate = screen_samples(X, y, 10, Box(0.9, 1.1), effort=0.1, advice=False)
    assert certificate.rate > 0.1
    assert audit(certificate, X, y, targets=8).violations == 0


def test_a_guess_that_was_not_confirmed_proves_nothing(monkeypatch):
    X, y = blobs(300)
    monkeypatch.setattr(level_set, "ROOM", -0.5)  # every guess is now far too small
    monkeypatch.setattr(level_set, "MODEST", 0.5)
    monkeypatch.setattr(level_set, "WIDENING", 1)
    monkeypatch.setattr(level_set.Rounds, "shrink", lambda self, last: last)
    sphere = screen_samples(X, y, 1, L2Ball(2), rule="sphere")
    assert screen_samples(X, y, 1, L2Ball(2), advice=False).rate == sphere.rate


@pytest.mark.parametrize("loss", LOSSES)
def test_the_group_rule_nearly_reaches_what_a_fine_grid_allows(loss):
    X, y = blobs(300)
    certificate = screen_samples(X, y, 1, GroupShift(y, [1, 0.1], [1, 10]), loss=loss)
    weights = np.where(y > 0, np.geomspace(0.1, 10, 300)[:, None], 1)
    never_needed = (signed_rows(X, y) @ beta_of(fit_svm(X, y, 1, weights, loss)).T > 1).all(1)
    assert never_needed[certificate.removable].all()
    assert certificate.rate > never_needed.mean() - 0.02


def wide(n=300, d=600, seed=0):
    """Rows of about unit length with a falling spectrum, as a backbone's features have."""
    X, y = blobs(n, d, seed, separation=2)
    X = X / np.arange(1, d + 1) ** 0.6
    return X / np.linalg.norm(X, axis=1).mean(), y


@pytest.mark.parametrize("shift", [L2Ball(0.25), L1Ball(0.3), Box(0.97, 1.03)], ids=repr)
def test_the_margin_absorbs_a_shift_of_wide_embeddings(shift, monkeypatch):
    X, y = wide()
    monkeypatch.setattr(level_set, "LEAST_ROUNDS", np.inf)
    best, sphere = (screen_samples(X, y, 0.5, shift, rule=r) for r in ("best", "sphere"))
    assert best.rate > sphere.rate + 0.1
    assert_safe(best, np.linalg.qr(X.T, mode="r").T, y, targets=1, draws=1)


def test_the_group_rule_takes_any_width():
    X, y = wide()
    certificate = screen_samples(X, y, 0.5, GroupShift(y, [1, 0.5], [1, 2]))
    report = audit(certificate, X, y, targets=8)
    assert report.violations == 0
    assert certificate.rate > max(0.4, report.ceiling - 0.05)


@pytest.mark.parametrize(("groups", "shortfall"), [(2, 0.02), (3, 0.05)])
def test_cells_along_rays_cover_groups_that_all_move(groups, shortfall):
    X, y = blobs(600, 4)
    group = (y > 0) + (groups - 2) * ((y > 0) & (X[:, 1] > 0))
    certificate = screen_samples(X, y, 1, GroupShift(group, 0.5, 2))
    factors = np.array(list(product(np.geomspace(0.5, 2, 7), repeat=groups)))
    margins = signed_rows(X, y) @ beta_of(fit_svm(X, y, 1, factors[:, group])).T
    assert (margins[certificate.removable] > 1).all()
    assert certificate.rate > (margins > 1).all(1).mean() - shortfall


def test_a_small_certificate_says_why_and_names_a_shift_that_does_better():
    X, y = blobs(300)
    certificate = screen_samples(X, y, 1, L2Ball(16), effort=0.3)
    assert "outside the margin are certified, because" in certificate.advice in repr(certificate)
    share, parts = re.search(r"([\d.]+)% of the .*scaled\(1/(\d+)\)", repr(certificate)).groups()
    smaller = screen_samples(X, y, 1, L2Ball(16).scaled(1 / int(parts)), effort=0.3)
    assert 100 * smaller.rate == pytest.approx(float(share), abs=0.05)
    assert (smaller.advice, smaller.rate > certificate.rate + 0.2) == ("", True)
    assert "larger effort" in screen_samples(X, y, 1, L2Ball(2), effort=0.001).advice
    assert "really does" in screen_samples(X, y, 1, GroupShift(y, 0, 2)).advice


@pytest.mark.parametrize("shift", [L2Ball(4), Box(1, 2)], ids=repr)
def test_advice_counts_what_only_the_closed_forms_prove(shift):
    X, y = blobs(300)
    advice = screen_samples(X, y, 10, shift, effort=0).advice
    parts, share = re.search(r"1/(\d+) of this one: ([\d.]+)%", advice).groups()
    smaller = screen_samples(X, y, 10, shift.scaled(1 / int(parts)), rule="sphere")
    assert 100 * smaller.rate == pytest.approx(float(share), abs=0.05)


@pytest.mark.shared
def test_an_id_column_that_dwarfs_the_others_is_screened_safely():
    X, y = shared_set("breast-cancer")
    certificate = screen_samples(X, y, 683, L2Ball(0.3), advice=False)
    assert certificate.rate > 0.6
    assert_safe(certificate, X, y)


@pytest.mark.shared
@pytest.mark.parametrize("row", [row for row in ROWS + LARGE_ROWS if row.target], ids=str)
def test_the_target_rates(row):
    X, y, shift = load_row(row, SHARED)
    certificate = screen_samples(X, y, row.lam, shift, multi_class="ovo", advice=False)
    assert certificate.rate >= row.target
    assert audit(certificate, X, y, targets=32 if X.size < 10**6 else 4).violations == 0


@pytest.mark.parametrize("memory_limit", [None, 1])
def test_the_rules_shares_add_up(memory_limit):
    X, y = blobs(300)
    terms = {"memory_limit": memory_limit, "advice": False}
    best, sphere = (
        screen_samples(X, y, 10, L2Ball(0.5), rule=r, **terms) for r in ("best", "sphere")
    )
    assert sum(best.proven_by.values()) == best.n_removable
    assert best.proven_by == sphere.proven_by | {"level_set": best.n_removable - sphere.n_removable}
    assert best.proven_by["paper"] == round(300 * best.paper_rate) > 0


@pytest.mark.parametrize("form", [lambda y: np.eye(2)[y], lambda y: np.eye(5)[y]])
def test_memberships_certify_what_the_same_groups_do_as_labels(form):
    X, y = blobs(300, 20)
    y = (y > 0) * 1
    labels, matrix = (
        screen_samples(X, y, 10, GroupShift(g, 0.2, 5), advice=False) for g in (y, form(y))
    )
    assert matrix.rate == labels.rate > 0.2


def test_many_pairs_take_fewer_rounds_for_about_the_same_rate(monkeypatch):
    y = np.arange(320) % 4
    X = np.random.default_rng(0).normal(size=(320, 4)) + 2.5 * np.eye(4)[y]
    rounds, one_round = [], level_set.Rounds._round

    def counted(*terms, **options):
        rounds[-1] += 1
        return one_round(*terms, **options)

    def screen():
        rounds.append(0)
        return screen_samples(X, y, 2.0, L2Ball(0.3), multi_class="ovo", advice=False)

    monkeypatch.setattr(level_set.Rounds, "_round", counted)
    hasty = screen()
    monkeypatch.setattr(level_set.Rounds, "hurry", lambda *terms: False)
    careful = screen()
    assert rounds[0] < 0.7 * rounds[1]
    assert hasty.rate >= careful.rate - 0.01 > 0.3
    assert audit(hasty, X, y, targets=16).violations == 0
