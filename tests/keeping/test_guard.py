"""Refits that the certificate does not cover: new samples, another λ, any weights."""

from collections import Counter
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from drss_dl import (
    Box,
    InputError,
    L2Ball,
    fit_svm,
    keep,
    load_kept_set,
    load_model,
    refit,
    screen_samples,
)
from tests.compatibility.test_v1 import V1
from tests.datasets import LOSSES, blobs, shared_set, three_blobs
from tests.oracle import Oracle, beta_of

X, y = blobs(300)


@cache
def certified(loss="hinge"):
    return screen_samples(X, y, 2, Box(0.95, 1.05), loss=loss, effort=0.2)


def assert_equal_fits(model, expected, tol=1e-6):
    assert np.linalg.norm(beta_of(model) - expected) <= tol * np.linalg.norm(expected)


@pytest.mark.parametrize("loss", LOSSES)
def test_no_accepted_refit_is_wrong_and_the_others_are_bounded(loss):
    outcomes = Counter()

    @settings(max_examples=40)
    @given(
        st.sampled_from(["drifting", "mislabelled", "adversarial"]),
        st.sampled_from([0.03, 0.3, 1, 3]),
        st.sampled_from([0, 0.5, 0.8]),
        st.sampled_from([2, 0.2, 20]),
        st.integers(0, 999),
    )
    def attempt(kind, size, share, lam, seed):
        kept, random = keep(certified(loss), X, y, share=share), np.random.default_rng(seed)
        more, labels = blobs(60, seed=seed)
        deleted = np.setdiff1d(np.arange(300), kept.indices)
        if kind == "drifting":
            more += size * random.normal(size=3)
        elif kind == "mislabelled":
            labels[: int(15 * size)] *= -1
        else:  # copies of the nearest deleted sample, with the other label
            target = deleted[certified(loss).margins[deleted].argmin()]
            more[: int(20 * size)], labels[: int(20 * size)] = X[target], -y[target]
        weights = random.poisson(1, 360) * 1.0 if seed % 2 else np.ones(360)
        model = refit(kept, weights, new=(more, labels), lam=lam, strict=False)
        oracle = Oracle(np.vstack([X, more]), np.append(y, labels), lam, loss)
        full, beta = oracle.solve(weights), beta_of(model)
        outcomes[model.assurance] += 1
        if model.assurance == "checked":
            assert_equal_fits(model, full, 1e-5)
            return
        excess = oracle.objective(beta, weights) - oracle.objective(full, weights)
        outcomes["wrong"] += excess > 1e-3
        assert excess <= model.excess + 1e-7 < np.inf
        assert (
            set(deleted[oracle.losses(beta)[deleted] > 0])
            <= set(model.restore.tolist())
            <= set(deleted)
        )
        outcomes["few named"] += len(model.restore) < len(deleted) / 2
        with pytest.raises(InputError, match="Nor can the guard"):
            refit(kept, weights, new=(more, labels), lam=lam)

    attempt()
    assert min(outcomes[name] for name in ("checked", "unproven", "wrong", "few named")) >= 3


@pytest.mark.parametrize("multi_class", ["ovr", "ovo"])
@pytest.mark.thorough
def test_batches_are_taken_in_exactly_and_thinned(multi_class, tmp_path):
    X, y = three_blobs(1200)
    X += np.random.default_rng(1).normal(size=X.shape)
    terms = {"multi_class": multi_class}
    certificate = screen_samples(X[:400], y[:400], 2, L2Ball(0.2), effort=0.1, **terms)
    kept = keep(certificate, X[:400], y[:400], share=0.5, reserve=0.05)
    assert refit(kept).assurance == "certified"
    for end in range(600, 1201, 200):
        names = [f"new{i}" for i in range(end - 200, end)]
        kept.extend(X[end - 200 : end], y[end - 200 : end], names).save(tmp_path / "kept")
        kept = load_kept_set(tmp_path / "kept")
        assert 0.5 * end <= len(kept) <= 0.57 * end
        assert kept.training_weights.sum() == pytest.approx(end)
        assert (kept.embeddings.numpy() == X[kept.indices]).all()
        for model in (kept.model, refit(kept)):
            assert model.assurance == ("checked" if kept.shift is None else "certified")
            assert_equal_fits(
                model, beta_of(fit_svm(X[:end], y[:end], 2, tol=1e-11, **terms)), 1e-5
            )
    assert "no guarantee in advance" in repr(replace(kept, shift=None))
    assert sum(place is not None for place in kept.positions([*map(str, range(400)), *names])) > 200
    with pytest.raises(InputError, match="already a sample with the id"):
        kept.extend(X[:1], y[:1], kept.ids[-1:])


def test_a_batch_that_cannot_be_vouched_for_deletes_nothing(tmp_path):
    kept = keep(certified(), X, y, share=0.3)
    with pytest.raises(InputError, match="strict=False"):
        kept.extend(X, -y)
    extended = kept.extend(X, -y, strict=False)
    assert len(extended) == len(kept) + 300
    extended.model.save(tmp_path / "model")
    model = load_model(tmp_path / "model")
    assert (model.assurance, model.excess > 0, len(model.restore) > 0) == ("unproven", True, True)


@pytest.mark.parametrize(
    ("width", "kernel", "why"), [(80, None, "larger than the deleted"), (3, "rbf", "kernels")]
)
def test_where_there_is_no_guard_it_says_so(width, kernel, why):
    X, y = blobs(100, width, separation=4)
    certificate = screen_samples(X, y, 1, L2Ball(0.001), rule="sphere", kernel=kernel)
    with pytest.warns(UserWarning, match=f"no guard.*{why}"):
        kept = keep(certificate, X, y, share=0.7)
    assert len(kept) == 70
    with pytest.raises(InputError, match=f"added samples. No guard.*{why}"):
        refit(kept, new=(X[:1], y[:1]))
    model = refit(kept, new=(X[:1], y[:1]), strict=False)
    assert (model.excess, len(model.restore), (model.predict(X) == y).all()) == (np.inf, 30, True)


def test_a_kept_set_of_version_1_has_no_guard():
    with pytest.raises(InputError, match=r"λ = 2 alone.*before guards"):
        refit(V1 / "kept.safetensors", lam=2.001)


@pytest.mark.parametrize(
    ("new", "message"),
    [
        ((X[:2], [1, 7]), "Unknown class 7.*A new class cannot be added"),
        ((X[:2, :2], y[:2]), "2 columns, not 3"),
        ((X[:2], y[:3]), "2 rows but 3 labels"),
        (X[:2], r"must be \(X, y\)"),
    ],
)
def test_bad_new_samples_name_their_cause(new, message):
    with pytest.raises(InputError, match=message):
        refit(keep(certified(), X, y), new=new)


def test_the_reserve_is_seeded_drawn_by_class_and_weighted_to_stand_for_the_rest():
    first, again, other = (keep(certified(), X, y, reserve=0.1, seed=seed) for seed in (0, 0, 1))
    assert first.indices.tolist() == again.indices.tolist() != other.indices.tolist()
    assert certified().removable[first.indices].sum() == 30
    assert first.targets.bincount(first.training_weights).tolist() == pytest.approx([150, 150])
    weights = torch.where(certified().removable, 9.0, 1.0)
    assert refit(first, weights).assurance == "certified"


def test_class_factors_are_estimated_from_unlabelled_samples():
    kept = keep(certified(), X, y, held_out=blobs(2000, seed=1))
    target, labels = blobs(8000, seed=2)
    estimates = kept.estimate_factors(target[(labels > 0) | (np.arange(8000) < 1000)])
    for label, truth in ((-1, 2 / 9), (1, 16 / 9)):
        assert truth - 0.1 < estimates[label].low < truth < estimates[label].high < truth + 0.1
    with pytest.raises(InputError, match="held-out statistics"):
        keep(certified(), X, y).estimate_factors(target)


@pytest.mark.shared
def test_half_of_cifar_is_refitted_exactly():
    X, y = shared_set("cifar")
    order = np.random.default_rng(0).permutation(6000)
    X, y, ones = X[order], y[order], np.ones(3000)
    half = X[:3000], y[:3000]
    kept = keep(screen_samples(*half, 10, Box(0.9, 1.1)), *half, share=0.2)
    bootstrap = np.random.default_rng(0).multinomial(3000, ones / 3000)
    for model, expected in [
        (refit(kept, new=(X[3000:], y[3000:])), Oracle(X, y, 10).solve(np.ones(6000))),
        (refit(kept, lam=1), Oracle(*half, 1).solve(ones)),
        (refit(kept, lam=30), Oracle(*half, 30).solve(ones)),
        (refit(kept, bootstrap), Oracle(*half, 10).solve(bootstrap)),
    ]:
        assert model.assurance == "checked"
        assert_equal_fits(model, expected)
    kept = keep(
        screen_samples(X[:1500], y[:1500], 10, Box(0.9, 1.1)), X[:1500], y[:1500], share=0.2
    )
    for end in range(1950, 6001, 450):
        kept = kept.extend(X[end - 450 : end], y[end - 450 : end], share=0.2)
        assert len(kept) == 0.2 * end
        assert_equal_fits(kept.model, beta_of(fit_svm(X[:end], y[:end], 10, tol=1e-11)))


@pytest.mark.shared
def test_half_of_ten_classes_takes_in_the_other_half():
    X, y = shared_set("cifar10")
    own = np.random.default_rng(0).permutation(50_000) < 25_000
    certificate = screen_samples(X[own], y[own], 10, L2Ball(0), rule="sphere", multi_class="ovo")
    kept = keep(certificate, X[own], y[own], share=0.6)
    assert len(kept) == 15_000
    full = fit_svm(X, y, 10, multi_class="ovo", tol=1e-11)
    assert_equal_fits(refit(kept, new=(X[~own], y[~own])), beta_of(full))
