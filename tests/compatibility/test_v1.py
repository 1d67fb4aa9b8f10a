"""Files that release 68e520f wrote, and a program that was written for it."""

import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image

from drss_dl import (
    Box,
    DRSSCallback,
    GroupShift,
    fit_svm,
    keep,
    load_certificate,
    load_kept_set,
    load_model,
    refit,
)
from drss_dl.models.cache import Cache

V1 = Path(__file__).parent / "v1"
DATA = np.load(V1 / "data.npz")
X, y = DATA["X"], DATA["y"]


def test_a_certificate(tmp_path):
    certificate = load_certificate(V1 / "certificate.safetensors")
    assert (certificate.shift, certificate.multi_class) == (GroupShift(y, 0.8, 1.25), "ovr")
    assert torch.equal(
        keep(certificate, X, y).indices, load_kept_set(V1 / "kept.safetensors").indices
    )
    certificate.save(tmp_path / "again")
    assert torch.equal(load_certificate(tmp_path / "again").removable, certificate.removable)


def test_a_feature_certificate():
    certificate = load_certificate(V1 / "features.safetensors")
    certificate.verify(X, y == 0)
    assert certificate.keep_indices.tolist() == [0]


def test_kept_sets_refit_as_the_full_data_would():
    kept = load_kept_set(V1 / "kept.safetensors")
    assert len(kept) < 40
    assert kept.ids == [f"s{index}" for index in kept.indices.tolist()]
    model = refit(kept, class_factors={1: 1.25}, embeddings=X)
    torch.testing.assert_close(
        model.coef, fit_svm(X, y, 2, np.where(y == 1, 1.25, 1)).coef, atol=1e-6, rtol=0
    )
    scores = fit_svm(X, y == 0, 1, kernel="rbf").decision_function(X)
    torch.testing.assert_close(
        refit(V1 / "kernel.safetensors").decision_function(X), scores, atol=1e-6, rtol=0
    )


def test_a_model_keeps_its_preprocessing():
    model = load_model(V1 / "model.safetensors")
    embedded = model.encoder.embed(map(Image.fromarray, DATA["pixels"]))
    np.testing.assert_allclose(embedded, DATA["embedded"], atol=1e-5)
    assert (model.predict(X) == fit_svm(X, y, 2).predict(X)).all()


def test_a_cache_entry(tmp_path):
    shutil.copy(V1 / "entry.safetensors", tmp_path)
    assert Cache(tmp_path).fetch("entry", dict)["features"].tolist() == list(range(6))


def test_a_checkpoints_state_is_found_under_its_key():
    callback = DRSSCallback(2, Box(0.9, 1.1), "1")
    callback.load_state_dict(torch.load(V1 / "callbacks.pt", weights_only=True)[callback.state_key])
    callback.certificate.verify(X, y)
    assert callback.is_current(torch.nn.Sequential(torch.nn.Identity(), torch.nn.Linear(3, 3)))


@pytest.mark.thorough
def test_a_program_written_for_the_release(tmp_path):
    program = Path(__file__).with_name("program_v1.py")
    result = subprocess.run([sys.executable, program], cwd=tmp_path, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
