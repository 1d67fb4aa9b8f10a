"""Each public function gives on a device what it gives on the CPU."""

import numpy as np
import pytest
import torch

from drss_dl import (
    Box,
    GroupShift,
    KnownChange,
    L2Ball,
    RegionShift,
    audit,
    fit_l1_svm,
    fit_svm,
    keep,
    lambda_max,
    load_certificate,
    load_kept_set,
    load_model,
    refit,
    screen_features,
    screen_samples,
)
from drss_dl._support import memory as limits
from drss_dl._support.inputs import working_device
from drss_dl.rows.stored_rows import StoredRows
from tests.datasets import SHIFTS, blobs, clusters, shared_set
from tests.device.simulator import DEVICE, simulated

pytestmark = pytest.mark.filterwarnings("ignore:.*has no float64")
QUIET = {"advice": False, "progress": False}


def on_both(place, data, work):
    X, y = torch.tensor(data[0]).float(), torch.tensor(data[1])
    return work(X, y), work(X.to(place.device), y.to(place.device))


def assert_same(expected, found, place):
    assert found.device == place.device
    np.testing.assert_allclose(found.cpu().numpy(), expected.numpy(), atol=1e-4)


@pytest.mark.parametrize(
    "options",
    [{}, {"loss": "squared_hinge"}, {"multi_class": "ovo"}, {"kernel": "rbf"}, {"l1": True}],
    ids=str,
)
def test_the_solvers(place, options):
    def solve(X, y):
        if "l1" in options:
            return fit_l1_svm(X, y, lambda_max(X, y) / 4).decision_function(X)
        strengths = list(torch.tensor([1.0, 10]).to(X.device))
        first = fit_svm(list(X), list(y), strengths, **options)
        assert first.predict(X).shape == (2, len(X))
        return fit_svm(
            X, y, strengths, X[:, 0].abs(), warm_start=first, **options
        ).decision_function(X)

    assert_same(*on_both(place, clusters(3, 15), solve), place)


CERTIFICATES = {
    "paper": (blobs(), lambda y: L2Ball(0.05), {"rule": "paper"}),
    "sphere": (blobs(), lambda y: KnownChange(1 + 0.01 * y), {"rule": "sphere"}),
    "level sets": (blobs(40, 2), lambda y: SHIFTS["l1"](0.2, y), {"effort": 0.05}),
    "absorption": (blobs(40, 520, separation=15), lambda y: L2Ball(0.01), {"effort": 0.005}),
    "groups": (blobs(40, 2), lambda y: GroupShift(y, 0.8, 1.25), {"loss": "squared_hinge"}),
    "regions": (blobs(40, 2), lambda y: RegionShift(6, 0.9, 1.1), {"effort": 0.05}),
    "blocks": (blobs(40, 2), lambda y: SHIFTS["soft groups"](0.5, y), {"effort": 0.05}),
    "memberships": (blobs(40, 2), lambda y: SHIFTS["soft groups"](0.02, y), {"rule": "sphere"}),
    "rectangles": (
        clusters(4, 10, spread=2),
        lambda y: GroupShift(y, 0.5, 2),
        {"multi_class": "ovo"},
    ),
    "response": (blobs(30, 60, separation=6), lambda y: Box(0.9, 1.1), {"effort": 0.003}),
    "pairs": (clusters(3, 15), lambda y: GroupShift(y, 0.5, 2), {"multi_class": "ovo"}),
    "kernel": (blobs(40, 2), lambda y: Box(0.99, 1.01), {"kernel": "rbf", "rule": "sphere"}),
}


@pytest.mark.parametrize("name", CERTIFICATES)
def test_each_rule_and_its_kept_set(place, name, tmp_path):
    data, shift, options = CERTIFICATES[name]

    def screen(X, y):
        certificate = screen_samples(X, y, 1, shift(y), **QUIET, **options)
        certificate.save(tmp_path / "certificate")
        assert load_certificate(tmp_path / "certificate").to(X.device).rate == certificate.rate > 0
        kept = keep(certificate, X, y, list(torch.arange(len(X)).to(X.device)))
        assert (kept.model.assurance, kept.ids) == (
            "certified",
            list(map(str, kept.indices.tolist())),
        )
        return certificate.removable, kept.model.decision_function(X)

    expected, found = on_both(place, data, screen)
    assert_same(expected[0], found[0], place)
    np.testing.assert_allclose(found[1], expected[1], atol=1e-4)


def test_features_and_the_audit(place):
    def screen(X, y):
        certificate = screen_samples(X, y, 5, Box(0.95, 1.05), rule="sphere", **QUIET)
        report = audit(certificate, X, y, targets=2, progress=False)
        columns = screen_features(X, y, lambda_max(X, y) / 2, Box(0.99, 1.01)).removable
        assert columns.any()
        return torch.cat([report.least_margins, columns.to(report.least_margins.dtype)])

    assert_same(*on_both(place, blobs(40), screen), place)


def test_keeping_extending_and_refitting_in_deterministic_mode(place, tmp_path):
    def story(X, y):
        weights = torch.full([200], 0.1, dtype=torch.float64)
        old, new, shift = (X[:200], y[:200]), (X[200:], y[200:]), GroupShift(y[:200], 0.99, 1.01)
        certificate = screen_samples(*old, 1, shift, weights, rule="sphere", **QUIET)
        assert (certificate.critical_radius[certificate.removable.cpu()] > shift.radius).all()
        kept = keep(certificate, *old, share=0.6, reserve=0.05, held_out=new)
        assert kept.estimate_factors(X)[1].factor > 0
        assert (
            refit(kept, 0.99 * weights, embeddings=old[0], device=X.device).assurance == "certified"
        )
        kept.extend(*new, sample_weight=weights[:100]).save(tmp_path / "kept")
        model = refit(load_kept_set(tmp_path / "kept"), class_factors={y[0]: 1.1}, device=X.device)
        model.save(tmp_path / "model")
        assert load_model(tmp_path / "model").assurance == "checked"
        return model.decision_function(X)

    torch.use_deterministic_algorithms(place.seen is not None)  # cuBLAS would need a variable set
    try:
        assert_same(*on_both(place, blobs(300, 2, separation=2), story), place)
    finally:
        torch.use_deterministic_algorithms(False)


@pytest.mark.parametrize("name", ["level sets", "groups", "regions", "response", "kernel"])
def test_score_ranges(place, name):
    data, shift, options = CERTIFICATES[name]
    options = QUIET | options | {"rule": "sphere"}
    kept = keep(screen_samples(*data, 1, shift(torch.tensor(data[1])), **options), *data)

    def ranges(X, y):
        assert kept.is_stable(X, effort=0.01).device == X.device
        return torch.stack(kept.score_range(X, effort=0.01))

    expected, found = on_both(place, data, ranges)
    assert found.device == place.device
    np.testing.assert_allclose(found.cpu().numpy(), expected.numpy(), atol=0.05)


def test_scans_and_archives(place):
    data = blobs(200, 20, separation=3)

    def story(X, y):
        certificate = screen_samples(X, y, 1, L2Ball(0.01), rule="sphere", memory_limit=1, **QUIET)
        assert certificate.removable.device == X.device
        rows = StoredRows.of(X).on(working_device(X.device))
        model = refit(keep(certificate, rows, y), lam=30, archive=(X, y), device=X.device)
        assert model.n_fetched > 0
        return model.decision_function(X)

    assert_same(*on_both(place, data, story), place)


@pytest.mark.thorough
def test_forgetting_relabelling_and_probabilities(place):
    def story(X, y):
        certificate = screen_samples(X, y, 1, Box(0.99, 1.01), rule="sphere", **QUIET)
        kept, wrong = keep(certificate, X, y), int(certificate.removable.int().argmax())
        kept = kept.relabel({wrong: -y[wrong]}, archive=(X, y))
        fixed = y * (1 - 2 * (torch.arange(len(y)) == wrong).to(y.device))
        model = kept.forget([int(kept.indices[kept.indices != wrong][0])], archive=(X, fixed)).model
        assert model.assurance == "checked"
        return model.calibrated(X, y).predict_proba(X)

    np.testing.assert_allclose(*on_both(place, blobs(200, separation=2), story), atol=1e-4)


def test_the_work_stays_on_the_device_and_x_leaves_it_in_pieces(monkeypatch):
    monkeypatch.setattr(limits, "CHUNK_BYTES", 2**12)
    X, y = map(torch.tensor, blobs(1500, 10, separation=4))
    with simulated() as seen:
        X = X.to(DEVICE)
        certificate = screen_samples(X, y, 30, L2Ball(0.01), rule="sphere", **QUIET)
        for work in (
            lambda: keep(certificate, X, y, share=0.2),
            lambda: keep(certificate, X, y, share=0.2).extend(X[:50] * 1.01, y[:50]),
            lambda: fit_svm(X[:200], y[:200], kernel="rbf"),
        ):
            ops, host_ops = seen.ops, seen.host_ops
            work()
            assert seen.ops - ops > 3 * (seen.host_ops - host_ops)
    assert seen.largest_read < X.nbytes / 3


def test_batches_shrink_to_the_free_memory():
    with simulated(free_bytes=32_000):
        assert len(limits.batch_slices(10, 500, device=DEVICE)) == 5
    assert len(limits.batch_slices(10, 500, device=torch.device("cpu"))) == 1


@pytest.mark.shared
def test_a_box_certificate_seldom_waits_for_the_device():
    X, y = shared_set("cifar")
    with simulated() as seen:
        found = screen_samples(torch.tensor(X[::3]).to(DEVICE), y[::3], 10, Box(0.9, 1.1))
        assert found.rate >= 0.9
    assert seen.reads <= 400


def test_merging(place):
    (X, y), device = blobs(600, separation=0.7), place.device
    rows, shift = torch.tensor(X).float().to(device), GroupShift(y, 0.9, 1.1)
    certificate = screen_samples(
        rows[:400], y[:400], 5, shift.restricted(torch.arange(400)), merge=True, effort=0.1
    )
    kept = keep(certificate, rows[:400], y[:400], share=0.6).extend(rows[400:], y[400:])
    assert (certificate.mergeable.device, kept.n_merged > 50) == (rows.device, True)
    expected = fit_svm(rows.cpu(), y, 5).coef
    torch.testing.assert_close(
        refit(kept, device=device).coef.cpu().double(), expected, atol=1e-4, rtol=0
    )
