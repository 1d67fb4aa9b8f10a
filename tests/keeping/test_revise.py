"""Forgetting and correcting, alone and between batches, against a fresh fit of the whole data."""

import numpy as np
import pytest
import torch
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, rule

from drss_dl import (
    GroupShift,
    InputError,
    UnprovenRefitError,
    fit_svm,
    keep,
    load_kept_set,
    refit,
    screen_samples,
)
from drss_dl.samples.hashes import id_hashes
from tests.oracle import Oracle, beta_of

LAM = 5


def samples(random, count, classes=2):
    y = np.arange(count) % classes
    return random.normal(size=(count, 3)) + 2.2 * np.eye(3)[y], y


def kept_of(X, y, ids=None, weights=None, share=0.0, **terms):
    shift = GroupShift(y, 0.9, 1.1)
    found = screen_samples(X, y, LAM, shift, weights, advice=False, effort=0.2, **terms)
    return keep(found, X, y, ids, share=share)


@pytest.fixture(scope="module")
def data():
    return samples(np.random.default_rng(0), 300)


class LivingKeptSet(RuleBasedStateMachine):
    @initialize(
        seed=st.integers(0, 99),
        classes=st.sampled_from([2, 3]),
        merge=st.booleans(),
        named=st.booleans(),
    )
    def start(self, seed, classes, merge, named):
        self.random, self.classes, self.named = np.random.default_rng(seed), classes, named
        self.X, self.y = samples(self.random, 240, classes)
        self.first, self.weights = self.y.copy(), 1.0 + (self.y == 0)
        self.gone, self.scheme = [], {"multi_class": "ovo"}
        ids = list(map(self.name, range(240))) if named else None
        self.kept = kept_of(self.X, self.y, ids, self.weights, 0.5, merge=merge, **self.scheme)

    def name(self, position):
        return f"person-{position}" if self.named else position

    def archive(self, form):
        if form is None:
            return None
        rows = np.delete(np.arange(len(self.y)), self.gone if "cleaned" in form else [])
        return self.X[rows], (self.y if "corrected" in form else self.first)[rows]

    def some(self, count):
        return self.random.choice(
            np.delete(np.arange(len(self.y)), self.gone), count, False
        ).tolist()

    def proven(self, change, *arguments, form):
        try:
            self.kept = change(*arguments, archive=self.archive(form))
        except UnprovenRefitError:
            assert form is None
            return False
        return True

    forms = st.sampled_from([None, "whole", "cleaned", "corrected", "cleaned and corrected"])

    @rule(count=st.integers(1, 30), form=forms)
    def add(self, count, form):
        X, y = samples(self.random, count, self.classes)
        ids = [self.name(len(self.y) + row) for row in range(count)] if self.named else None
        if self.proven(self.kept.extend, X, y, ids, form=form):
            self.X, self.weights = np.vstack([self.X, X]), np.append(self.weights, np.ones(count))
            self.y, self.first = np.append(self.y, y), np.append(self.first, y)
        self.check()

    @rule(count=st.integers(1, 4), form=forms)
    def forget(self, count, form):
        chosen = self.some(count)
        if self.proven(self.kept.forget, map(self.name, chosen), form=form):
            self.gone += chosen
        self.check()

    @rule(count=st.integers(1, 4), form=forms)
    def relabel(self, count, form):
        labels = {row: int(self.random.integers(self.classes)) for row in self.some(count)}
        named = {self.name(row): label for row, label in labels.items()}
        if self.proven(self.kept.relabel, named, form=form):
            self.y[list(labels)] = list(labels.values())
        self.check()

    def check(self):
        kept, weights = self.kept, self.weights.copy()
        weights[self.gone] = 0
        fresh = fit_svm(self.X, self.y, LAM, weights, **self.scheme)
        np.testing.assert_allclose(beta_of(kept.model), beta_of(fresh), atol=1e-4)
        other = refit(kept, lam=40, archive=self.archive("cleaned"))
        fresh = fit_svm(self.X, self.y, 40, weights, **self.scheme)
        np.testing.assert_allclose(beta_of(other), beta_of(fresh), atol=1e-4)
        names = [str(self.name(row)) for row in self.gone]
        assert not np.isin(self.X[self.gone], kept.stand_ins().X).any()
        assert not set(names) & set(kept.ids or map(str, kept.indices.tolist()))
        assert not np.isin(id_hashes(names), kept.roster.column("id_hashes")).any()


TestLivingKeptSet = pytest.mark.slow(LivingKeptSet.TestCase)
TestLivingKeptSet.settings = settings(max_examples=15, stateful_step_count=7)


def test_forgetting_removable_samples_keeps_the_certificate(data, tmp_path):
    X, y = data
    kept = kept_of(X, y, [f"p{n}" for n in range(300)], share=0.6)
    gone = [int(kept.deleted_indices[0]), int(kept.indices[~kept.needed][0])]
    kept.forget([f"p{n}" for n in gone]).save(tmp_path / "kept")
    later, weights = load_kept_set(tmp_path / "kept"), np.where(y == 0, 1.1, 1)
    weights[gone] = 0
    model = refit(later, class_factors={0: 1.1})
    assert (model.assurance, len(later)) == ("certified", len(kept) - 1)
    np.testing.assert_allclose(beta_of(model), Oracle(X, y, LAM).solve(weights), atol=1e-5)
    for name in gone:
        with pytest.raises(InputError, match=f"'p{name}'"):
            later.forget([f"p{name}"])


def test_a_sample_in_a_mean_or_deleted_needs_the_archive(data):
    X, y = data
    kept = kept_of(X, y, merge=True, share=0.5)
    merged = int(kept.means.positions[0])
    removed = int(kept.deleted_indices[kept.means.members[kept.deleted_indices] == 0][0])
    for change, asked in ((kept.forget, [merged]), (kept.relabel, {removed: 1 - y[removed]})):
        with pytest.raises(UnprovenRefitError, match="deleted or merged"):
            change(asked)
        loose, labels, weights = change(asked, strict=False), y.copy(), np.ones(300)
        assert loose.model.assurance == "unproven"
        labels[removed] ^= isinstance(asked, dict)
        weights[merged] = isinstance(asked, dict)
        truth = Oracle(X, labels, LAM).solve(weights)
        np.testing.assert_allclose(beta_of(refit(loose, archive=(X, y))), truth, atol=1e-5)


def test_an_archive_without_the_forgotten_is_still_checked(data):
    X, y = data
    kept = kept_of(X, y).forget([5], archive=(X, y))
    for wrong in (np.delete(X, 6, 0), np.delete(X + np.eye(300, 3, -200), 5, 0)):
        with pytest.raises(InputError, match="do not match"):
            refit(kept, lam=300, archive=(wrong, np.delete(y, 5)))
    with pytest.raises(InputError, match="given two labels"):
        kept.relabel({7: 0, "7": 1})


@pytest.mark.thorough
def test_many_pairs_are_stored_by_their_samples(tmp_path):
    random, y = np.random.default_rng(0), np.arange(320) % 40
    X = (random.normal(size=(40, 256))[y] + random.normal(size=(320, 256))).astype(np.float16)
    found = screen_samples(X, y, 1, GroupShift(y, 1, 1), rule="sphere", multi_class="ovo")
    (kept := keep(found, X, y, held_out=(X, y))).save(tmp_path / "kept")
    again = load_kept_set(tmp_path / "kept")
    assert (tmp_path / "kept").stat().st_size < X.nbytes + kept.model.coef.nbytes / 8
    assert again.embeddings.dtype == torch.float32
    assert torch.equal(again.embeddings, kept.embeddings)
    for coef in (again.model.coef, again.held_out.coef):
        torch.testing.assert_close(coef, kept.model.coef, atol=1e-11, rtol=0)
