"""Files and run folders that release 8357600 wrote: a merged, updated run, and a checkpoint."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import torch

from drss_dl import DRSSCallback, GroupShift, Run, fit_svm, load_kept_set, load_model, refit
from tests.app.runs import read_csv
from tests.runs.commands import succeed

V4 = Path(__file__).parent / "v4"
FILES = "data.csv", "more.csv", "last.csv"
ROWS = [line.split(",") for name in FILES for line in (V4 / name).read_text("cp1252").split()[1:]]
X, y = np.array([row[1:3] for row in ROWS], float), np.array([row[3] for row in ROWS])
y[12] = "mittag"


def trained_rows(run):
    return [int(row["id"]) for row in read_csv(run / "samples.csv") if row["split"] == "train"]


def assert_is_fit_on(model, rows):
    full = fit_svm(X[rows], y[rows], 10, multi_class="ovo")
    torch.testing.assert_close(model.coef, full.coef, atol=1e-6, rtol=0)


@pytest.fixture
def copy(tmp_path):
    return shutil.copytree(V4, tmp_path / "v4")


def test_the_merged_kept_set_gives_the_full_datas_model():
    kept, rows = load_kept_set(V4 / "run/kept.safetensors"), trained_rows(V4 / "run")
    assert (kept.n_merged, len(rows), 7 in rows) == (45, 120, False)
    assert refit(kept).assurance == "certified"
    for model in (refit(kept), load_model(V4 / "run/model.safetensors")):
        assert_is_fit_on(model, rows)


def test_its_model_keeps_its_encoding_and_its_probabilities(copy):
    succeed(copy, "predict", "model=run", "input=last.csv", "output_dir=out")
    found, model = read_csv(copy / "out/predictions.csv"), load_model(V4 / "run/model.safetensors")
    assert [row["prediction"] for row in found] == model.predict(X[180:]).tolist()
    assert all(1 / 3 < float(row["probability"]) <= 1 for row in found)


def test_the_run_is_exported_and_updated_with_its_archive(copy):
    succeed(copy, "export", "kept=run", "source=[data.csv,more.csv]", "to=small.csv")
    staying = {row["id"] for row in read_csv(V4 / "run/samples.csv") if row["keep"] == "True"}
    exported = (copy / "small.csv").read_text("cp1252").split()[1:]
    assert {str(int(line.split(",")[0]) - 1000) for line in exported} == staying

    (copy / "gone.txt").write_text("17\n")
    succeed(copy, "update", "kept=run", "add=last.csv", "forget=gone.txt", "output_dir=run")
    listed = {int(row["id"]) for row in read_csv(copy / "run/samples.csv")}
    assert listed == set(range(210)) - {7, 17}
    assert_is_fit_on(load_model(copy / "run/model.safetensors"), trained_rows(copy / "run"))


def test_a_run_that_a_refit_extended_is_certified_again(copy):
    (copy / "gone.txt").write_text(read_csv(V4 / "extended/added.csv")[0]["id"])
    succeed(copy, "update", "kept=extended", "forget=gone.txt", "output_dir=extended")
    kept = load_kept_set(copy / "extended/kept.safetensors")
    assert kept.shift is not None
    assert_is_fit_on(kept.model, [*trained_rows(V4 / "run"), *range(181, 210)])


def test_the_checkpoint_holds_its_certificate():
    (state,) = torch.load(V4 / "checkpoint.pt", weights_only=True)["callbacks"].values()
    callback = DRSSCallback(2, GroupShift(np.arange(60) % 3, 0.9, 1.1), "1", merge=True)
    callback.load_state_dict(state)
    callback.certificate.verify(X[:60], np.arange(60) % 3)
    assert callback.certificate.merge


def test_its_samples_explain_it_and_are_searched_for_suspects(copy):
    run = Run.open(copy / "run")
    terms = run.explain(copy / "last.csv", top=None).to_pandas()
    scores = run.model.decision_function(X[180:]).abs().numpy()
    sums = terms.groupby("row").contribution.sum().abs().to_numpy()
    assert np.isclose(scores, sums, atol=1e-5).any(0).all()
    found = run.suspects().to_pandas()
    assert len(found)
    assert (found.label == y[found.id.astype(int)]).all()
    assert "7" not in {*found.id, *terms.id}
    assert run.predict(X[:1] + 100)["unfamiliar"].to_pylist() == [True]
