from dataclasses import replace

import numpy as np
import pytest

from drss_dl import (
    Box,
    GroupShift,
    InputError,
    L1Ball,
    L2Ball,
    fit_svm,
    keep,
    load_kept_set,
    load_model,
    refit,
    screen_samples,
)
from tests.datasets import LOSSES, SHIFTS, blobs, three_blobs
from tests.oracle import Oracle, beta_of

X, y = blobs(200)


def kept_for(shift):
    return keep(screen_samples(X, y, 40, shift, rule="sphere"), X, y)


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("kind", SHIFTS)
def test_the_file_alone_gives_the_full_datas_model(kind, loss, tmp_path):
    nominal = np.linspace(0.5, 1.5, 200)
    certificate = screen_samples(X, y, 3, SHIFTS[kind](0.3, y), nominal, loss, effort=0.2)
    assert certificate.rate > 0.2
    keep(certificate, X, y).save(tmp_path / "kept")
    oracle = Oracle(X, y, 3, loss)
    weights = oracle.worst_weights(
        certificate.shift, nominal, certificate.removable.nonzero()[0, 0]
    )
    full = oracle.solve(weights)
    for given in (weights, weights[certificate.keep_indices]):
        difference = beta_of(refit(tmp_path / "kept", given)) - full
        assert np.linalg.norm(difference) < 1e-6 * np.linalg.norm(full)


@pytest.mark.parametrize("kernel", [None, "rbf"])
def test_class_factors_and_a_saved_model(kernel, tmp_path):
    X, y = three_blobs()
    shift = GroupShift(y, [1, 0.98, 1], [1, 1.02, 1])
    certificate = screen_samples(X, y, 0.5, shift, kernel=kernel)
    assert certificate.rate > 0.05
    refit(keep(certificate, X, y), class_factors={"bee": 1.02}).save(tmp_path / "model")
    full = fit_svm(X, y, 0.5, np.where(y == "bee", 1.02, 1), kernel=kernel)
    new, labels = three_blobs(30, seed=1)
    model = load_model(tmp_path / "model")
    np.testing.assert_allclose(model.decision_function(new), full.decision_function(new), atol=1e-6)
    assert (model.predict(new) == labels).mean() > 0.9


def test_only_the_kept_samples_weights_matter():
    kept = kept_for(L2Ball(0.1))
    weights = np.full(200, 50.0)
    weights[kept.indices] = 1
    np.testing.assert_allclose(
        beta_of(refit(kept, weights)), beta_of(fit_svm(X, y, 40, weights)), 1e-6
    )


@pytest.mark.parametrize(
    ("shift", "arguments", "message"),
    [
        (L2Ball(0.1), {"class_factors": {1: 2}}, r"which is [\d.]+ beyond the radius 0.1"),
        (L1Ball(1), {"class_factors": {"-1": 0.5}}, "beyond the radius 1"),
        (Box(0.9, 1.1), {"class_factors": {1: 1.25}}, "0.15 outside 0.9 to 1.1"),
        (GroupShift(y, 0.9, 1.1), {"group_factors": {1: 1.2}}, "0.1 outside"),
        (GroupShift(y, 0.9, 1.1), {"sample_weight": np.linspace(0.9, 1, 200)}, "share one factor"),
        (L2Ball(0.1), {"lam": 41}, "λ = 40 alone"),
        (L2Ball(0.1), {"embeddings": X + 1e-2}, "fingerprint"),
        (L2Ball(0.1), {"class_factors": {2: 1}}, "Unknown class 2"),
        (L2Ball(0.1), {"group_factors": {1: 1}}, "certified for a GroupShift"),
        (L2Ball(0.1), {"sample_weight": [1, 1]}, "one weight for each"),
        (L2Ball(9), {"sample_weight": -np.ones(200)}, "negative"),
    ],
)
def test_what_is_not_covered_is_refused(shift, arguments, message):
    kept = replace(kept_for(shift), unguarded="this test is about the certificate")
    assert refit(kept, lam=40, embeddings=X + 1e-7).assurance == "certified"
    with pytest.raises(InputError, match=message):
        refit(kept, **arguments)


def test_ids_tell_kept_from_removed_from_mistyped(tmp_path):
    certificate = screen_samples(X, y, 40, L2Ball(0.1), rule="sphere")
    keep(certificate, X, y, [f"s{i}" for i in range(200)]).save(tmp_path / "kept")
    kept = load_kept_set(tmp_path / "kept")
    first_kept, first_gone = certificate.keep_indices[0], certificate.removable.nonzero()[0, 0]
    assert kept.positions([f"s{first_kept}", f"s{first_gone}"]) == [0, None]
    assert kept.labels == y[certificate.keep_indices].tolist()
    with pytest.raises(InputError, match="No sample has the id 's200'"):
        kept.positions(["s200"])


def test_other_files_and_other_samples_are_refused(tmp_path):
    certificate = screen_samples(X, y, 40, L2Ball(0.1), rule="sphere")
    certificate.save(tmp_path / "file")
    with pytest.raises(InputError, match="not a kept set file"):
        refit(tmp_path / "file")
    with pytest.raises(InputError, match="fingerprint"):
        keep(certificate, X[::-1], y[::-1])
