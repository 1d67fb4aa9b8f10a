"""Merged kept sets, against an independent solve of the full data."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from drss_dl import (
    Box,
    DRSSClassifier,
    GroupShift,
    InputError,
    RegionShift,
    UnprovenRefitError,
    audit,
    fit_svm,
    keep,
    load_certificate,
    load_kept_set,
    refit,
    screen_samples,
)
from drss_dl.rows import stored_rows
from tests.datasets import blobs, clusters, memberships
from tests.oracle import Oracle, assert_safe, beta_of

N, LAM = 400, 5
X, Y = blobs(N + 60, separation=0.7)
NOMINAL = np.random.default_rng(0).choice([0.0, 0.5, 1, 1, 2], N + 60)
GROUPS = {
    "classes": (Y[:N] > 0) * 1,
    "three": np.arange(N) % 3,
    "many": np.arange(N) % 7,
    "overlapping": memberships(N),
    "overlapping, of any sum": memberships(N) * np.linspace(0.9, 1.1, N)[:, None],
}
MERGE = {"merge": True, "effort": 0.2, "advice": False}


@cache
def merged(kind, share=0.0, reserve=0.0, memory_limit=None):
    shift = RegionShift(4, 0.8, 1.25) if kind == "regions" else GroupShift(GROUPS[kind], 0.8, 1.25)
    terms = X[:N], Y[:N], LAM, shift, NOMINAL[:N]
    certificate = screen_samples(*terms, memory_limit=memory_limit, **MERGE)
    return certificate, keep(certificate, X[:N], Y[:N], share=share, reserve=reserve)


def assert_exact(model, weights, lam=LAM):
    oracle = Oracle(X[: len(weights)], Y[: len(weights)], lam)
    assert np.abs(oracle.rows @ (beta_of(model) - oracle.solve(weights))).max() < 1e-3


@pytest.mark.parametrize("memory_limit", [None, 1])
@pytest.mark.parametrize("kind", [*GROUPS, "regions"])
def test_a_covered_refit_is_certified_from_the_means(kind, memory_limit, tmp_path):
    certificate, kept = merged(kind, memory_limit=memory_limit)
    assert kept.n_merged == certificate.n_mergeable > 0.15 * N
    assert len(kept) == N - certificate.n_removable - kept.n_merged
    assert_safe(certificate, X[:N], Y[:N], targets=2, draws=1)
    certificate.save(tmp_path / "certificate")
    assert load_certificate(tmp_path / "certificate").mergeable.equal(certificate.mergeable)
    kept.save(tmp_path / "kept")
    kept, shift = load_kept_set(tmp_path / "kept"), certificate.shift
    factors = np.resize([0.8, 1.25, 1.1], len(shift.labels))
    weights = shift.multipliers(torch.tensor(factors)).numpy() * NOMINAL[:N]
    low, high = kept.score_range(X, effort=0.1)
    for model in (refit(kept, group_factors=dict(enumerate(factors))), refit(kept, weights)):
        assert model.assurance == "certified"
        assert_exact(model, weights)
        assert ((low <= model.decision_function(X)) & (model.decision_function(X) <= high)).all()


@settings(max_examples=60)
@given(
    st.sampled_from([*GROUPS, "regions"]),
    st.sampled_from([1, 1.1, 0.7, 4]),
    st.sampled_from([LAM, 4, 50]),
    st.sampled_from(["no more", "new", "extended"]),
    st.lists(st.integers(0, N - 1), max_size=2),
    st.booleans(),
)
def test_every_proven_refit_is_the_full_datas(kind, factor, lam, more, doubled, archive):
    kept, weights = merged(kind, 0.6, 0.03)[1], NOMINAL[: N if more == "no more" else None].copy()
    batch, given_weights = (X[N:], Y[N:], NOMINAL[N:]), dict.fromkeys(doubled, 2.5)
    if more == "extended":
        kept = kept.extend(*batch[:2], sample_weight=batch[2])
    weights[doubled] = 2.5
    weights[Y[: len(weights)] == 1] *= factor
    options = {"class_factors": {1: factor}, "lam": lam, "new": batch if more == "new" else None}
    whole = (X[: kept.n_total], Y[: kept.n_total]) if archive else None
    model = refit(kept, given_weights or None, **options, archive=whole, strict=False)
    if model.assurance != "unproven":
        assert_exact(model, weights, lam)
        return
    assert not archive
    oracle = Oracle(X[: len(weights)], Y[: len(weights)], lam)
    found, least = (oracle.objective(b, weights) for b in (beta_of(model), oracle.solve(weights)))
    assert found - least <= model.excess + 1e-6


def test_the_guard_checks_new_samples_against_the_merged_ones():
    kept = merged("classes", 0.6)[1]
    assert [guard.side for guard in kept.guards] == [1, -1]
    model = refit(kept, new=(X[N:], Y[N:], NOMINAL[N:]))
    assert model.assurance == "checked"
    assert_exact(model, NOMINAL)
    # Without the mislabelled samples, the model would be far steeper.
    clean = np.random.default_rng(0).normal(size=(300, 3)) * [0.05, 1, 1]
    with pytest.raises(UnprovenRefitError):
        refit(kept, new=(clean, np.sign(clean[:, 0]).astype(int), np.full(300, 1e4)))


def test_weights_that_differ_within_a_merged_set_need_the_archive():
    kept = merged("classes", 0.6)[1]
    weights = NOMINAL[:N].copy()
    weights[kept.means.positions[0]] *= 1.001
    with pytest.raises(UnprovenRefitError, match="differ among samples that were merged"):
        refit(kept, weights)
    assert_exact(refit(kept, weights, archive=(X[:N], Y[:N])), weights)
    with pytest.raises(InputError, match="merged samples matter too"):
        refit(kept, np.ones(len(kept)))


@pytest.mark.thorough
def test_a_stream_keeps_only_a_band():
    rows, y = blobs(20_000, separation=0.7)
    certificate = screen_samples(
        rows[:2000], y[:2000], LAM, GroupShift(y[:2000], 0.9, 1.1), **MERGE
    )
    kept = keep(certificate, rows[:2000], y[:2000], share=0.4)
    for start, n in [(2000, 4000), (4000, 9000), (9000, 20_000)]:
        kept = kept.extend(rows[start:n], y[start:n], share=18 / n**0.5)
    assert (kept.model.assurance, len(kept) < 2600, kept.n_merged > 9000) == (
        "certified",
        True,
        True,
    )
    torch.testing.assert_close(refit(kept).coef, fit_svm(rows, y, LAM).coef, atol=1e-6, rtol=0)


@pytest.mark.parametrize("scheme", ["ovo", "ovr"])
def test_many_classes_from_the_disk(scheme, tmp_path, monkeypatch):
    monkeypatch.setattr(stored_rows, "SMALL_VALUES", 0)
    rows, y = clusters(3, 300, spread=0.8)
    np.save(tmp_path / "X.npy", rows)
    mapped, factors = np.load(tmp_path / "X.npy", mmap_mode="r"), np.array([0.95, 1.05, 1])
    shift = GroupShift(y, 0.95, 1.05)
    certificate = screen_samples(mapped, y, LAM, shift, multi_class=scheme, **MERGE)
    report, kept = audit(certificate, rows, y, targets=32), keep(certificate, mapped, y, share=0.6)
    assert (report.violations, report.max_difference < 1e-4, kept.n_merged > 30) == (0, True, True)
    for lam, own in ((LAM, factors), (1.01 * LAM, np.ones(3))):
        model = refit(kept, class_factors=dict(enumerate(own)), lam=lam)
        full = fit_svm(rows, y, lam, own[y], multi_class=scheme)
        torch.testing.assert_close(model.coef, full.coef, atol=1e-5, rtol=0)


def test_the_reserve_stands_for_the_merged_samples_too():
    certificate, kept = merged("classes", reserve=0.1)
    assert certificate.mergeable[kept.indices[kept.reserved]].any()
    assert kept.stands_for.sum() == pytest.approx(N)


def test_the_audit_catches_a_sample_that_leaves_the_margin():
    certificate = merged("classes")[0]
    assert audit(certificate, X[:N], Y[:N], targets=32).violations == 0
    greedy = replace(certificate, mergeable=certificate.margins < 0.999)
    assert audit(greedy, X[:N], Y[:N], targets=32).violations > 0


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"shift": Box(0.9, 1.1)}, "one factor"),
        ({"loss": "squared_hinge"}, "not linear"),
        ({"kernel": "rbf"}, "kernel"),
    ],
)
def test_what_cannot_merge_says_why(options, cause):
    with pytest.raises(InputError, match=cause):
        screen_samples(X, Y, LAM, **{"shift": GroupShift(Y, 0.9, 1.1)} | options, merge=True)


def test_it_is_off_unless_it_is_asked_for():
    fits = (
        DRSSClassifier(LAM, GroupShift(Y, 0.9, 1.1), effort=0.1, merge=on).fit(X, Y)
        for on in (False, True)
    )
    assert [own.certificate_.mergeable.any() for own in fits] == [False, True]
