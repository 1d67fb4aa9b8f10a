"""Files and run folders that release 3b676cb wrote."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import torch

from drss_dl import (
    Box,
    DRSSCallback,
    VotingLayer,
    fit_svm,
    load_certificate,
    load_kept_set,
    load_model,
    refit,
)
from tests.app.runs import read_csv
from tests.runs.commands import contents, succeed, training

V2 = Path(__file__).parent / "v2"
ROWS = np.vstack([np.loadtxt(V2 / f, delimiter=",", skiprows=1) for f in ("data.csv", "more.csv")])
X, y = ROWS[:, :2], ROWS[:, 2].astype(int)


@pytest.mark.parametrize(
    ("run", "n", "word"), [("run", 240, "certified"), ("extended", 330, "checked")]
)
def test_kept_sets_and_models(run, n, word):
    full = fit_svm(X[:n], y[:n], 10, multi_class="ovo")
    for model in (refit(V2 / run / "kept.safetensors"), load_model(V2 / run / "model.safetensors")):
        assert model.assurance == word
        torch.testing.assert_close(model.coef, full.coef, atol=1e-6, rtol=0)


@pytest.mark.parametrize("version", ["v2", "v3"])
def test_a_checkpoint(version):
    checkpoint = torch.load(V2.with_name(version) / "checkpoint.pt", weights_only=True)
    callback = DRSSCallback(2, Box(0.9, 1.1), "1", multi_class="ovo", rule="sphere")
    callback.load_state_dict(checkpoint["callbacks"][callback.state_key])
    model = torch.nn.Sequential(torch.nn.Identity(), VotingLayer(2, 3))
    model.load_state_dict(checkpoint["state_dict"])
    assert callback.is_current(model)
    assert (model(torch.tensor(X).float()).argmax(1).numpy() == y).mean() > 0.95


@pytest.mark.parametrize("run", ["run", "extended"])
def test_a_folder_with_no_manifest_is_archived_whole(tmp_path, run):
    shutil.copytree(V2 / run, tmp_path / "run")
    shutil.copy(V2 / "data.csv", tmp_path / "run" / "mine.csv")
    succeed(tmp_path, *training("run/mine.csv"))
    assert contents(tmp_path / "run" / "previous" / "1") == contents(V2 / run)


def test_export_from_a_folder_with_no_manifest(tmp_path):
    succeed(tmp_path, "export", f"kept={V2}/run", f"source={V2}/data.csv", "to=small.csv")
    kept = load_kept_set(V2 / "run" / "kept.safetensors")
    assert len(read_csv(tmp_path / "small.csv")) == len(kept)
    assert load_certificate(V2 / "run" / "certificate.safetensors").fingerprint == kept.fingerprint
