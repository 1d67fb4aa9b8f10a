"""A certificate that is renewed without the deleted samples is true of all of them."""

from dataclasses import replace
from itertools import combinations, product

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from drss_dl import (
    Box,
    GroupShift,
    RegionShift,
    UnprovenRefitError,
    fit_svm,
    keep,
    load_kept_set,
    refit,
    screen_samples,
)
from drss_dl.keeping import guard, renewal
from drss_dl.keeping.renewed_certificate import certificate_of
from drss_dl.screening.proof.group.tree import CellTree
from drss_dl.screening.proof.group.vertices import Vertices
from drss_dl.screening.search import effort
from tests.oracle import Oracle, assert_safe, beta_of
from tests.screening.test_hostile_proposals import FAULTS, Saboteur

LAM, FIRST = 2, 240


def stream(seed, classes=2, drift=0.0, n=400):
    """After the first rows, every class moves by `drift`."""
    random, y = np.random.default_rng(seed), np.arange(n) % classes
    X = random.normal(size=(n, 2)) + 2.6 * np.eye(3, 2)[y]
    X[FIRST:] += drift * random.normal(size=2)
    return X, y, random.integers(3, size=n)


def begun(X, y, shift, share=0.6, **terms):
    own = X[:FIRST], y[:FIRST]
    found = screen_samples(*own, LAM, shift, multi_class="ovo", effort=0.2, advice=False, **terms)
    return keep(found, *own, share=share)


def assert_true_of(kept, X, y):
    """Its verdicts, and its model at a corner of the shift, against CVXPY on all the rows."""
    certificate = certificate_of(kept)
    assert certificate.n_removable > 0
    shift, nominal = certificate.shift, certificate.nominal_weights
    for first, second in combinations(range(3), 2) if len(kept.model.classes) > 2 else ():
        own = np.isin(y, (first, second))
        oracle, removable = Oracle(X[own], y[own], LAM), certificate.removable.numpy()[own]
        for a, b in product((0.7, 1, 1.4), repeat=2):
            beta = oracle.solve(nominal.numpy()[own] * np.where(y[own] == first, a, b))
            assert (oracle.rows @ beta)[removable].min() > 1
    if len(kept.model.classes) == 2:
        assert_safe(certificate, X, y, targets=2, draws=2)
        weights = shift.worst(nominal, torch.tensor(X[None, :, 0]))[0].numpy()
        everywhere = np.zeros(kept.n_total)
        everywhere[kept.roster.is_live] = weights
        model, oracle = refit(kept, everywhere), Oracle(X, 2 * y - 1, LAM)
        assert model.assurance == "certified"
        assert np.abs(oracle.rows @ (beta_of(model) - oracle.solve(weights))).max() < 2e-3


@pytest.mark.thorough
def test_each_renewed_certificate_is_true_of_the_full_data():
    seen = []

    @settings(max_examples=12)
    @given(
        seed=st.integers(0, 99),
        kind=st.sampled_from(["classes", "pairs", "groups", "regions", "box"]),
        drift=st.sampled_from([0, 0.3, 1.5]),
        merge=st.booleans(),
        balanced=st.booleans(),
    )
    def grow(seed, kind, drift, merge, balanced):
        X, y, groups = stream(seed, 2 + (kind == "pairs"), drift)
        shift = {
            "groups": GroupShift(groups[:FIRST], 0.9, 1.2),
            "regions": RegionShift(3, 0.9, 1.1),
            "box": Box(0.98, 1.02),
        }.get(kind, GroupShift(y[:FIRST], 0.7, 1.4))
        terms = {"merge": merge and kind != "box", "class_weight": "balanced" if balanced else None}
        kept, live = begun(X, y, shift, **terms), np.ones(len(X), bool)
        for end in (320, 400):
            own = slice(end - 80, end)
            kept = kept.extend(X[own], y[own], groups=groups[own], strict=False)
            gone, fixed = kept.indices[:2].tolist()
            live[gone], y[fixed] = False, y[fixed] == 0
            kept = kept.forget([gone], strict=False).relabel({fixed: y[fixed]}, strict=False)
            if kept.shift is not None:
                assert_true_of(kept, X[:end][live[:end]], y[:end][live[:end]])
            seen.append(kept.shift is not None)

    grow()
    assert 6 <= sum(seen) < len(seen)


def test_a_renewed_set_is_thinned_stored_and_bounds_scores(tmp_path):
    X, y, _ = stream(0)
    begun(X, y, GroupShift(y[:FIRST], 0.5, 2)).extend(X[FIRST:], y[FIRST:]).save(tmp_path / "kept")
    kept = load_kept_set(tmp_path / "kept")
    assert (len(kept), kept.model.assurance) == (240, "certified")
    (low, high), model = kept.score_range(X), refit(kept, class_factors={0: 2, 1: 0.5})
    assert ((low <= (scores := model.decision_function(X))) & (scores <= high)).all()
    assert kept.is_stable(X).double().mean() > 0.8


def test_a_lapsed_shift_is_stored_and_tried_again(tmp_path):
    X, y, _ = stream(0)
    kept = begun(X, y, GroupShift(y[:FIRST], 0.5, 2))
    (wrong := kept.extend(X[FIRST:300], 1 - y[FIRST:300], share=1, strict=False)).save(
        tmp_path / "k"
    )
    assert wrong.shift is None
    mended = load_kept_set(tmp_path / "k").relabel({row: y[row] for row in range(FIRST, 300)})
    assert_true_of(mended, X[:300], y[:300])


def test_new_samples_of_unknown_groups_end_the_certificate():
    X, y, groups = stream(0)
    kept = begun(X, y, GroupShift(groups[:FIRST], 0.9, 1.1))
    assert kept.extend(X[FIRST:], y[FIRST:]).shift is None
    assert kept.extend(X[FIRST:], y[FIRST:], groups=groups[FIRST:]).shift is not None


@pytest.mark.slow
@pytest.mark.parametrize("fault", FAULTS)
def test_no_proposal_renews_a_certificate_that_is_false(fault, monkeypatch):
    """The batch pulls the optima over some deleted samples, and the first quick test is off."""
    X, y, _ = stream(1)
    saboteur, y[FIRST:300] = Saboteur(fault, 0), 1 - y[FIRST:300]
    for owner, name in (
        (guard, "enclosing_factor"),
        (guard, "fence_centers"),
        (renewal, "best_shrink"),
    ):
        propose = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *given, own=propose: saboteur(own(*given)))
    kept = begun(X, y, GroupShift(y[:FIRST], 0.5, 2), share=0.45)
    monkeypatch.setattr(effort, "BASE_WORK", 1e9)
    monkeypatch.setattr(effort, "SLIGHT_WORK", 1e9)
    for owner, name in ((Vertices, "add"), (CellTree, "split"), (CellTree, "cover")):
        door = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda self, *given, own=door: own(self, *saboteur(given)))
    monkeypatch.setattr(
        renewal._Held, "_used", lambda self, problem, own: 0 * own.error.nan_to_num()
    )
    kept = replace(kept, share=1.0).extend(X[FIRST:], y[FIRST:], strict=False)
    oracle = Oracle(X, 2 * y - 1, LAM)
    assert (oracle.rows @ oracle.solve(np.where(y, 0.5, 2)))[kept.deleted_indices].min() < 1
    assert (kept.shift, saboteur.spoilt > 0) == (None, True)


def test_a_pair_that_is_left_without_kept_samples_takes_the_archive():
    y = np.arange(200) % 4
    X = np.random.default_rng(0).normal(size=(200, 2)) + 6 * np.c_[y % 2, y // 2]
    kept = keep(screen_samples(X, y, 10, GroupShift(y, 0.9, 1.1), multi_class="ovo"), X, y)
    gone = kept.indices[kept.targets < 2]
    with pytest.raises(UnprovenRefitError, match="no kept sample"):
        kept.forget(gone)
    full = fit_svm(np.delete(X, gone, 0), np.delete(y, gone), 10, multi_class="ovo")
    found = kept.forget(gone, archive=(X, y)).model
    np.testing.assert_allclose(found.coef, full.coef, atol=1e-5)
