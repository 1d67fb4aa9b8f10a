"""With an archive, every refit is the full data's."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from drss_dl import (
    Box,
    GroupShift,
    InputError,
    RegionShift,
    UnprovenRefitError,
    fit_svm,
    keep,
    load_kept_set,
    refit,
    screen_samples,
)
from tests.datasets import LOSSES, awkward_problems, blobs, clusters
from tests.oracle import Oracle, beta_of

QUICK = {"advice": False, "rule": "sphere"}
X, Y = blobs(300, 40, separation=3)
STILL = Box(1, 1)


def kept_of(X=X, y=Y, shift=STILL, lam=1.0, weights=None, share=0.0, **options):
    certificate = screen_samples(X, y, lam, shift, weights, **QUICK | options)
    return keep(certificate, X, y, share=share)


def assert_full_model(model, X, y, lam, weights=None, **options):
    expected = fit_svm(X, y, lam, weights, tol=1e-11, **options).decision_function(X)
    assert model.assurance == "checked"
    torch.testing.assert_close(model.decision_function(X), expected, atol=1e-3, rtol=0)


@given(
    awkward_problems(),
    st.sampled_from(LOSSES),
    st.sampled_from([0.03, 1, 30]),
    st.sampled_from(["nominal", "all", "classes", "new"]),
)
def test_every_refit_equals_the_full_solve(problem, loss, times, change):
    X, y, weights, lam = problem
    kept, options = kept_of(X, y, lam=lam, weights=weights, loss=loss), {}
    archive = X, y
    if change == "all":
        options["sample_weight"] = weights = np.random.default_rng(0).exponential(size=len(y))
    elif change == "classes":
        options["class_factors"], weights = {1: 5}, weights * np.where(y == 1, 5, 1)
    elif change == "new":
        options["new"] = more = blobs(6, X.shape[1], seed=5, separation=-1)
        X, y, weights = np.vstack([X, more[0]]), np.append(y, more[1]), np.append(weights, [1] * 6)
    model = refit(kept, lam=lam * times, archive=archive, **options)
    assert model.assurance == "checked"
    expected = Oracle(X, y, lam * times, loss).solve(weights)
    np.testing.assert_allclose(beta_of(model), expected, atol=1e-3)


@pytest.mark.parametrize("form", ["arrays", "tensors", "mapped", "path"])
def test_only_the_rows_that_matter_come_back(form, tmp_path):
    kept_of().save(tmp_path / "kept")
    np.save(tmp_path / "X.npy", X)
    np.savez(tmp_path / "all.npz", X=X, y=Y)
    archive = {
        "arrays": (X, Y),
        "tensors": (torch.tensor(X), torch.tensor(Y)),
        "mapped": (np.load(tmp_path / "X.npy", mmap_mode="r"), Y),
        "path": tmp_path / "all.npz",
    }[form]
    with pytest.raises(UnprovenRefitError, match="pass them as the archive"):
        refit(tmp_path / "kept", lam=30)
    model = refit(tmp_path / "kept", lam=30, archive=archive)
    assert_full_model(model, X, Y, 30)
    assert 0 < model.n_fetched < (300 - len(load_kept_set(tmp_path / "kept"))) / 2


def test_it_is_not_read_where_a_guard_suffices(tmp_path):
    kept = kept_of(*blobs(400, 2, separation=3), share=0.5)
    model = refit(kept, lam=1.2, archive=tmp_path / "no such file")
    assert (model.assurance, model.n_fetched) == ("checked", 0)


@pytest.mark.parametrize("shift", [GroupShift(np.arange(300) % 3, 1, 1), RegionShift(3, 1, 1)])
def test_deleted_samples_keep_their_weights_and_groups(shift, tmp_path):
    nominal = np.random.default_rng(0).uniform(0.01, 0.2, 300)
    kept_of(shift=shift, weights=nominal).save(tmp_path / "kept")
    kept = load_kept_set(tmp_path / "kept")
    groups = kept.regions(X).numpy() if kept.region_map else np.arange(300) % 3
    model = refit(kept, group_factors={0: 0.01, 2: 0.1}, archive=(X, Y))
    assert model.n_fetched > 0
    assert_full_model(model, X, Y, 1, nominal * np.array([0.01, 1, 0.1])[groups])


@pytest.mark.parametrize("options", [{"multi_class": "ovo"}, {}, {"kernel": "rbf"}])
def test_many_classes_and_kernels(options):
    X, y = clusters(3, 40, d=20, spread=0.8)
    model = refit(kept_of(X, y, lam=0.1, **options), lam=10, archive=(X, y))
    assert model.n_fetched > 0
    assert_full_model(model, X, y, 10, **options)


def test_a_chain_of_batches_stays_thin_and_exact():
    kept, rows, labels, weights = kept_of(), X, Y, np.ones(300)
    for seed in (1, 2):
        (more, own), heavy = blobs(100, 40, seed, separation=1.5), np.linspace(1, 3, 100)
        kept = kept.extend(more, own, sample_weight=heavy, archive=(rows, labels))
        rows, labels = np.vstack([rows, more]), np.append(labels, own)
        weights = np.append(weights, heavy)
        assert_full_model(kept.model, rows, labels, 1, weights)
    assert len(kept) < 200
    assert_full_model(refit(kept, lam=20, archive=(rows, labels)), rows, labels, 20, weights)
    with pytest.raises(InputError, match="not added batch number 2"):
        refit(kept, lam=20, archive=(rows, np.append(labels[:-1], -labels[-1])))


def test_other_data_is_refused():
    kept, changed = kept_of(), X.copy()
    changed[np.setdiff1d(np.arange(300), kept.indices)[0], 0] += 1e-9
    for archive, words in [
        ((changed, Y), "not the certified data"),
        ((X, -Y), "not the certified data"),
        ((X[::-1], Y[::-1]), "not the certified data"),
        ((X[1:], Y[1:]), "all 300 earlier samples"),
        (X, "archive must be"),
    ]:
        with pytest.raises(InputError, match=words):
            refit(kept, lam=30, archive=archive)


def test_a_kept_set_that_lacks_its_deleted_samples_weights_never_guesses_them():
    kept = kept_of(weights=(weights := np.linspace(0.5, 1, 300)))
    roster = kept.roster.with_values(kept.deleted_indices.numpy(), weights=np.nan)
    old = replace(kept, roster=replace(roster, heaviest_unknown=1.0))
    with pytest.raises(InputError, match="does not know their weights"):
        refit(old, lam=30, archive=(X, Y))
    with pytest.raises(InputError, match="not those that were certified"):
        refit(old, lam=30, archive=(X, Y, 2 * weights))
    assert_full_model(refit(old, lam=30, archive=(X, Y, weights)), X, Y, 30, weights)
