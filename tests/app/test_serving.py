"""Probabilities, the torch module, ONNX, the `predict` command, and figures by class and group."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from sklearn.metrics import f1_score, log_loss, precision_score

from drss_dl import GroupShift, InputError, keep, load_model, refit, screen_samples
from drss_dl.app.predict import predict
from drss_dl.app.refit import refit_from_files
from drss_dl.svm.calibration import Calibration
from drss_dl.svm.classes import class_scores
from tests.app.runs import config, read_csv, run, some_photos, some_questions, write_images
from tests.datasets import SHARED, clusters

SHAPES = [(2, "ovr", None), (3, "ovo", None), (4, "ovr", None), (4, "ovo", "rbf")]
QUICK = "rule=sphere", "shift=group", "S=0.01"


def kept_of(X, y, held_out, lam=1, **terms):
    found = screen_samples(X, y, lam, GroupShift(y, 1, 1), rule="sphere", advice=False, **terms)
    return keep(found, X, y, share=1, held_out=held_out)


def fitted(classes, scheme, kernel):
    X, y = clusters(classes, 90, spread=1.5)
    return kept_of(X[:99], y[:99], (X[99:], y[99:]), multi_class=scheme, kernel=kernel), X, y


def assert_served(model, folder, inputs, embeddings):
    pytest.importorskip("onnxscript")
    model.to_onnx(folder)
    program = sys.executable, Path(__file__).with_name("serve_onnx.py"), folder, json.dumps(inputs)
    predicted, probabilities = json.loads(subprocess.check_output(program))
    assert predicted == model.predict(embeddings).tolist()
    np.testing.assert_allclose(probabilities, model.predict_proba(embeddings), atol=5e-3)


@given(
    st.sampled_from(SHAPES),
    st.floats(0, 20),
    st.floats(0.1, 20),
    st.floats(-9, 9),
    st.integers(0, 99),
)
def test_the_most_probable_class_is_the_predicted_one(shape, scale, sharpness, bias, seed):
    count, scheme, _ = shape
    problems = count if scheme == "ovr" and count > 2 else count * (count - 1) // 2
    scores = torch.tensor(np.random.default_rng(seed).normal(size=(200, problems)).round(1))
    found = Calibration(scale, sharpness, bias).probabilities(scores, count, scheme)
    assert torch.equal(found.argmax(1), class_scores(scores, count, scheme).argmax(1))


@pytest.mark.parametrize("shape", SHAPES)
def test_a_module_and_probabilities_agree_with_the_model(shape, tmp_path):
    kept, X, y = fitted(*shape)
    kept.model.save(tmp_path / "model")
    model = load_model(tmp_path / "model")
    for scores in (model.predict_proba(X), model.to_module()(torch.tensor(X).float()).numpy()):
        assert (np.array(model.classes)[scores.argmax(1)] == model.predict(X)).all()
    assert log_loss(y, model.predict_proba(X)) < 0.8 * np.log(shape[0])


def test_a_stale_calibration_is_not_used_in_silence(recwarn):
    kept, X, y = fitted(3, "ovo", None)
    refit(kept).predict_proba(X)
    refit(kept, lam=50).calibrated(X, y).predict_proba(X)
    assert not recwarn
    with pytest.warns(UserWarning, match="stale"):
        refit(kept, lam=50).predict_proba(X)
    with pytest.raises(InputError, match="held_out"):
        kept_of(X, y, None).model.predict_proba(X)
    with pytest.raises(RuntimeError, match="mismatch"):
        torch.nn.Linear(X.shape[1], 3).load_state_dict(kept.model.to_module().state_dict())


@pytest.mark.shared
@pytest.mark.parametrize(("name", "lam", "most"), [("banking77", 0.25, 0.37), ("sst2", 2, 0.45)])
def test_the_log_loss_on_real_data(name, lam, most):
    data = np.load(SHARED / f"{name}_minilm.npz")
    held = np.random.default_rng(0).uniform(size=len(data["y"])) < 0.15
    X, y = data["X"], data["y"]
    model = kept_of(X[~held], y[~held], (X[held], y[held]), lam, multi_class="ovo").model
    assert log_loss(data["y_test"], model.predict_proba(data["X_test"])) < most


@pytest.mark.slow
@pytest.mark.parametrize("shape", [SHAPES[0], SHAPES[3]])
def test_embeddings_are_served(shape, tmp_path):
    kept, X, _ = fitted(*shape)
    assert_served(kept.model, tmp_path, X[::9].tolist(), X[::9])


@pytest.mark.hub
@pytest.mark.parametrize("more", [[], ["backbone.prompt='query: '", "dataset.max_length=16"]])
def test_a_real_text_model_is_served(tmp_path, more):
    path = some_questions(tmp_path / "q.csv", 3)
    run(tmp_path, "dataset=text", f"dataset.path={path}", *QUICK, *more)
    model, texts = (
        load_model(tmp_path / "out/model.safetensors"),
        [*pd.read_csv(path).text[::9], "a " * 900],
    )
    assert_served(model, tmp_path / "served", texts, model.encoder.embed(texts))


@pytest.mark.hub
@pytest.mark.parametrize("name", ["timm/resnet18.a1_in1k", "google/vit-base-patch16-224"])
def test_a_real_image_model_is_served(tmp_path, unpacked, name):
    photos = some_photos(unpacked, tmp_path / "photos", 8)
    run(tmp_path, "dataset=image_folder", f"dataset.root={photos}", f"backbone.name={name}", *QUICK)
    model, paths = (
        load_model(tmp_path / "out/model.safetensors"),
        list(map(str, photos.glob("*/*")))[::3],
    )
    assert_served(model, tmp_path / "served", paths, model.encoder.embed(paths))


@pytest.fixture
def table(tmp_path):
    X, y = clusters(3, 100, spread=1.5)
    frame = (
        pd.DataFrame(X).add_prefix("x").assign(label=y, site=np.where(np.arange(300) % 5, "a", "b"))
    )
    frame.to_csv(tmp_path / "t.csv", index=False)
    return frame, ("dataset=table", f"dataset.path={tmp_path}/t.csv", "multi_class=ovo", *QUICK)


def predicted(folder, path, *more):
    return read_csv(
        predict(config(folder / "2", f"model={folder}/out", f"input={path}", *more, name="predict"))
    )


@pytest.mark.parametrize("split", ["null", "[6,2,2]"])
def test_predict_gives_a_row_for_each(tmp_path, table, capsys, split):
    frame, settings = table
    run(tmp_path, *settings, "dataset.ignore=[site]", f"dataset.split={split}")
    rows = predicted(tmp_path, tmp_path / "t.csv", "stable=true")
    right = np.mean([row["prediction"] for row in rows] == frame.label.astype(str))
    assert f"Accuracy: {right:.1%} on 300" in capsys.readouterr().out
    assert [row["line"] for row in rows] == list(map(str, range(2, 302)))
    assert all(1 / 3 < float(row["probability"]) <= 1 and row["stable"] for row in rows)
    frame.drop(columns="label").to_csv(tmp_path / "new.csv", index=False)
    assert len(predicted(tmp_path, tmp_path / "new.csv")) == 300
    assert "Accuracy" not in capsys.readouterr().out
    model = refit_from_files(config(tmp_path / "3", f"kept={tmp_path}/out", "lam=99", name="refit"))
    assert model.calibration.is_stale == (split == "null") == ("STALE" in capsys.readouterr().out)


def test_predict_scores_a_folder_of_classes(tmp_path, capsys):
    run(tmp_path, *write_images(tmp_path / "images"), "head.dim=null", *QUICK)
    assert len(predicted(tmp_path, tmp_path / "images")) == 40
    assert "Accuracy: 100.0% on 40" in capsys.readouterr().out


def test_figures_by_class_and_group(tmp_path, table):
    frame, settings = table
    more = "dataset.group=[site,label]", "group_weight=balanced", "dataset.split=[5,0,5]"
    summary, listed = (
        run(tmp_path, *settings, *more, "keep.share=1"),
        pd.read_csv(tmp_path / "out/samples.csv"),
    )
    test = frame.loc[listed.id[listed.split == "test"]]
    guess = load_model(tmp_path / "out/model.safetensors").predict(test.filter(like="x").values)
    assert summary["macro_f1"] == pytest.approx(f1_score(test.label, guess, average="macro"))
    precisions = [own["precision"] for own in summary["by_class"].values()]
    np.testing.assert_allclose(precisions, precision_score(test.label, guess, average=None))
    groups = frame.site + " × " + frame.label.astype(str)
    right = (test.label == guess).groupby(groups).mean()
    assert {name: own["accuracy"] for name, own in summary["by_group"].items()} == pytest.approx(
        dict(right)
    )
    assert (summary["worst_group"], summary["worst_group_accuracy"]) == (
        right.idxmin(),
        right.min(),
    )
    assert all(own["least_accuracy"] <= own["accuracy"] for own in summary["by_group"].values())
    np.testing.assert_allclose(listed.set_index("id").training_weight.groupby(groups).sum(), 25)


def test_advice_gives_the_setting_to_type(tmp_path, table):
    settings = *table[1], "rule=best", "shift=box", "effort=0.2", "lam=1"
    first = run(tmp_path, *settings, "S=0.9")
    typed = next(word for word in first["advice"].rstrip(".").split() if word.startswith("S="))
    assert run(tmp_path, *settings, typed.rstrip("."))["n_removable"] > first["n_removable"]
