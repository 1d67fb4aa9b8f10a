"""Many groups, overlapping groups and regions, from the certificate to the refit."""

import numpy as np
import pytest
import torch

from drss_dl import (
    Box,
    GroupShift,
    InputError,
    RegionShift,
    audit,
    fit_svm,
    keep,
    load_certificate,
    load_kept_set,
    refit,
    screen_samples,
)
from drss_dl.app.refit import refit_from_files
from drss_dl.screening import rules
from drss_dl.screening.search.level_set import halves
from tests.app.runs import config, run, write_table
from tests.datasets import LOSSES, blobs, clusters, memberships
from tests.integrations.models import Net, callback, loader, trainer
from tests.oracle import assert_safe

QUIET = {"advice": False, "progress": False}


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("groups", [np.arange(400) % 11, memberships(400, 8)], ids=["hard", "soft"])
def test_groups_certify_more_than_the_box_around_them(loss, groups):
    X, y = blobs(400, separation=1)
    grouped, box = (
        screen_samples(X, y, 3, shift, loss=loss, **QUIET)
        for shift in (GroupShift(groups, 0.7, 1.4), Box(0.7, 1.4))
    )
    assert grouped.rate > box.rate + 0.05
    assert_safe(grouped, X, y)


@pytest.mark.parametrize("loss", LOSSES)
def test_blocks_certify_more_than_pulls_under_wide_ranges(loss, monkeypatch):
    X, y = blobs(600, 6, separation=2)
    terms = X, y, 3, GroupShift(np.arange(600) // 2 % 8, 0.5, 2)
    by_blocks = screen_samples(*terms, loss=loss, **QUIET)
    monkeypatch.setattr(rules, "bound_by_blocks", lambda *given: None)
    assert by_blocks.rate > screen_samples(*terms, loss=loss, **QUIET).rate + 0.05
    assert_safe(by_blocks, X, y)


def test_halving_the_ranges_of_the_groups_that_pull_hardest(monkeypatch):
    X, y = blobs(400)
    terms = X, y, 3, GroupShift(np.where(abs(X[:, 0]) < 1.5, y > 0, 2 + np.arange(400) % 6), 0.5, 2)
    halved = screen_samples(*terms, **QUIET)
    monkeypatch.setattr(halves, "LEAST_GAIN", 1)
    assert halved.rate > screen_samples(*terms, **QUIET).rate + 0.05
    assert_safe(halved, X, y)


@pytest.mark.parametrize(
    ("bad", "message"),
    [
        (-memberships(80), "negative at row 0"),
        (memberships(80) * np.inf, "must be finite"),
        (memberships(80).T, "one row for each"),
        (memberships(80)[..., None], "its shape is"),
        ([[1, 0]] * 79 + [[1]], "different lengths"),
    ],
)
def test_bad_memberships(bad, message):
    with pytest.raises(InputError, match=message):
        screen_samples(*blobs(), 1, GroupShift(bad, 0.5, 2))


def test_overlapping_groups_in_pairs_through_a_file(tmp_path):
    (X, y), shares = clusters(3, 60), 1.5 * memberships(180)
    certificate = screen_samples(X, y, 2, GroupShift(shares, 0.9, 1.1), multi_class="ovo", **QUIET)
    certificate.save(tmp_path / "certificate")
    assert load_certificate(tmp_path / "certificate").shift == certificate.shift
    keep(certificate, X, y).save(tmp_path / "kept")
    kept, weights = load_kept_set(tmp_path / "kept"), shares @ [1.1, 1, 0.93]
    assert len(kept) < 90
    for model in (refit(kept, weights), refit(kept, group_factors={0: 1.1, 2: 0.93})):
        assert model.assurance == "certified"
        torch.testing.assert_close(
            model.coef, fit_svm(X, y, 2, weights, multi_class="ovo").coef, atol=1e-6, rtol=0
        )
    jittered = weights * np.random.default_rng(0).uniform(0.999, 1, 180)
    assert refit(kept, jittered, strict=False).assurance != "certified"


def test_regions_follow_a_target_also_after_a_batch():
    X, y = blobs(3000, 2, separation=2)
    certificate = screen_samples(X[:600], y[:600], 5, RegionShift(6, 0.6, 1.6), **QUIET)
    assert audit(certificate, X[:600], y[:600], targets=8).violations == 0
    kept = keep(certificate, X[:600], y[:600], share=0.5)
    target = X[np.random.default_rng(0).random(3000) < 0.5 + 0.08 * np.sign(X[:, 1])]
    for n in (600, 900):
        estimates, regions = kept.estimate_factors(target), kept.regions(X[:n])
        truth = np.bincount(kept.regions(target)) / len(target) / (np.bincount(regions) / n)
        np.testing.assert_allclose([own.factor for own in estimates.values()], truth)
        assert all(own.low < own.factor < own.high < 1.5 * own.low for own in estimates.values())
        model = refit(kept, group_factors={k: own.factor for k, own in estimates.items()})
        assert model.assurance == "certified"  # after the batch, by a renewed certificate
        torch.testing.assert_close(
            model.coef, fit_svm(X[:n], y[:n], 5, truth[regions]).coef, atol=1e-6, rtol=0
        )
        kept = kept.extend(X[n : n + 300], y[n : n + 300])
    with pytest.warns(UserWarning, match="far from every region"):
        kept.estimate_factors(target + 20)


def test_the_story_in_two_commands(tmp_path, caplog):
    caplog.set_level("INFO", "drss_dl")
    X, y = blobs(1500, 2, separation=2)
    table = write_table(tmp_path / "data.csv", X[:500], label=y[:500])
    summary = run(
        tmp_path,
        *table,
        "shift=regions",
        "shift.regions=6",
        "S=0.5",
        "keep.share=0.6",
        "report.scales=[0.5]",
    )
    assert "each of 6 regions" in summary["shift"]
    for rows, word in [
        (X, "certified"),
        (X[(X[:, 1] > 0) | (np.arange(1500) % 5 == 0)], "checked"),
    ]:
        write_table(tmp_path / "target.csv", rows)
        asked = f"kept={tmp_path}/out", f"target={tmp_path}/target.csv"
        assert refit_from_files(config(tmp_path / "refit", *asked, name="refit")).assurance == word
        assert ("outside the covered" in caplog.text) == (word == "checked")


def test_the_callback_takes_regions():
    own = callback(shift=RegionShift(4, 0.99, 1.01))
    trainer(own, max_epochs=1).fit(Net(), loader())
    assert own.kept_set().regions(own.embeddings).unique().tolist() == [0, 1, 2, 3]


@pytest.mark.parametrize(
    ("count", "message"), [(0, "whole number"), (90, "more than 80"), (9, "different")]
)
def test_too_many_or_too_few_regions(count, message):
    X, y = blobs()
    with pytest.raises(InputError, match=message):
        screen_samples(np.sign(X), y, 1, RegionShift(count))
