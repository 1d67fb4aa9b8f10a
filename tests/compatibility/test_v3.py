"""Files and run folders that release 827f2a9 wrote."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import torch

from drss_dl import fit_svm, load_certificate, load_kept_set, load_model, refit
from tests.app.runs import read_csv
from tests.runs.commands import succeed

V3 = Path(__file__).parent / "v3"
ROWS = np.vstack([np.loadtxt(V3 / f, delimiter=",", skiprows=1) for f in ("data.csv", "more.csv")])
X, y = ROWS[:, :2], ROWS[:, 2].astype(int)


@pytest.mark.parametrize(("run", "n"), [("run", 120), ("extended", 150)])
def test_a_kept_set_and_its_model(run, n):
    kept, full = (
        load_kept_set(V3 / run / "kept.safetensors"),
        fit_svm(X[:n], y[:n], 10, multi_class="ovo"),
    )
    for model in (refit(kept, archive=(X[:n], y[:n])), load_model(V3 / run / "model.safetensors")):
        torch.testing.assert_close(model.coef, full.coef, atol=1e-6, rtol=0)


def test_weights_for_deleted_samples_are_placed_by_their_short_hashes():
    kept, weights = load_kept_set(V3 / "run/kept.safetensors"), np.linspace(0, 2, 120)
    by_id = {str(1000 + row): weight for row, weight in enumerate(weights)}
    model = refit(kept, by_id, lam=3000, archive=(X[:120], y[:120]))
    full = fit_svm(X[:120], y[:120], 3000, weights, multi_class="ovo")
    assert model.n_fetched > 0
    torch.testing.assert_close(model.coef, full.coef, atol=1e-6, rtol=0)


def test_the_commands_go_on_from_its_folder(tmp_path):
    shutil.copytree(V3, tmp_path, dirs_exist_ok=True)
    certificate = load_certificate(V3 / "run/certificate.safetensors")
    succeed(tmp_path, "export", "kept=run", "source=data.csv", "to=small.csv")
    assert 120 - certificate.n_removable <= len(read_csv(tmp_path / "small.csv")) < 120
    succeed(tmp_path, "update", "kept=run", "add=more.csv", "archive=data.csv")
    succeed(tmp_path, "refit", "kept=run", "predict=more.csv", "output_dir=run")
    assert [row["id"] for row in read_csv(tmp_path / "run/predictions.csv")][:1] == ["1120"]
