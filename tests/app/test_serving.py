"""Probabilities, the torch module, ONNX, the `predict` command, and figures by class and group."""

import json
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import torch
from sklearn.metrics import f1_score, log_loss, precision_score

from drss_dl import GroupShift, InputError, keep, load_kept_set, load_model, refit, screen_samples
from drss_dl.app.predict import predict
from drss_dl.app.refit import refit_from_files
from drss_dl.migrations.model import upgraded_model
from drss_dl.models.model import measured
from drss_dl.models.served_folder import publish
from drss_dl.svm.calibration import Calibration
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


@pytest.mark.parametrize(("count", "scheme"), [(2, "ovr"), (3, "ovr"), (4, "ovo")])
def test_probabilities_are_true_under_class_weights(count, scheme):
    random, shares = np.random.default_rng(0), 0.15 ** np.arange(count).clip(max=1)
    y = random.choice(count, 6000, p=shares / shares.sum())
    X = random.normal(size=(6000, count)) + np.eye(count)[y]
    terms = {"multi_class": scheme, "class_weight": "balanced"}
    model = kept_of(X[:600], y[:600], (X[600:3000], y[600:3000]), 10, **terms).model
    predicted, said = model.predict(X[3000:]), model.predict_proba(X[3000:])
    for own in range(count):
        flagged = predicted == own
        assert said[flagged, own].mean() == pytest.approx(
            (y[3000:][flagged] == own).mean(), abs=0.06
        )


def test_few_samples_get_no_offsets_by_chance():
    random = np.random.default_rng(0)
    y = random.integers(20, size=30)
    scores = torch.tensor(random.normal(size=(30, 20)) + 2 * np.eye(20)[y])
    assert np.abs(Calibration.fit(scores, torch.tensor(y), 20, "ovr").offsets).max(initial=0) < 0.2


def test_a_calibration_of_version_4_loads_unless_it_is_another_models():
    scores = torch.tensor([[-1.0], [0.1]])
    fields = {
        "encoder": None,
        "layout": None,
        "classes": [0, 1],
        "calibration": [2.0, 1.0, -1.5, False],
    }
    found = Calibration(*upgraded_model(fields, 4)["calibration"]).probabilities(scores, 2, "ovr")
    torch.testing.assert_close(found[:, 1:], torch.sigmoid(2 * scores - 1.5))
    assert (
        upgraded_model(fields | {"calibration": [2.0, 1.0, -1.5, True]}, 4)["calibration"] is None
    )


@pytest.mark.parametrize("shape", SHAPES)
def test_a_module_and_probabilities_agree_with_the_model(shape, tmp_path):
    kept, X, y = fitted(*shape)
    kept.model.save(tmp_path / "model")
    model = load_model(tmp_path / "model")
    scores = model.to_module()(torch.tensor(X).float()).numpy()
    assert (np.array(model.classes)[scores.argmax(1)] == model.predict(X)).all()
    assert model.calibration == kept.model.calibration
    assert log_loss(y, model.predict_proba(X)) < 0.8 * np.log(shape[0])


def test_a_model_that_has_changed_has_no_probabilities():
    kept, X, y = fitted(3, "ovo", None)
    assert refit(kept).calibration == kept.model.calibration
    assert refit(kept, lam=50).calibrated(X, y).calibration != kept.model.calibration
    nearest = kept.indices[kept.needed][:9]
    later = kept.extend(X[99:], y[99:]), kept.forget(nearest), kept.relabel({0: (y[0] + 1) % 3})
    for model in (refit(kept, lam=50), *(own.model for own in later)):
        with pytest.raises(InputError, match="calibrated"):
            model.predict_proba(X)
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


@pytest.mark.slow
def test_large_columns_are_served_in_float64(tmp_path):
    kept, X, _ = fitted(2, "ovr", None)
    assert kept.model.needs_float64 is False
    far = replace(kept.model, intercept=kept.model.intercept - 1.7e9 * kept.model.coef.sum())
    model = measured(far, rows := torch.tensor(X) + 1.7e9)
    assert (model.to_module()(rows).argmax(1).numpy() == kept.model.predict(X)).all()
    assert_served(model, tmp_path, rows.tolist(), rows)


def test_an_export_replaces_only_its_own_files(tmp_path):
    def export(**files):
        (draft := tmp_path / "".join(files.values())).mkdir(exist_ok=True)
        for name, text in files.items():
            (draft / name).write_text(text)
        publish(draft, tmp_path / "served")
        return {path.name: path.read_text() for path in (tmp_path / "served").glob("[!.]*")}

    export(classes="a", tokenizer="b")
    (tmp_path / "served/mine").write_text("c")
    assert export(classes="d") == {"classes": "d", "mine": "c"}
    (tmp_path / "served/classes").write_text("edited")
    for name in ("mine", "classes"):
        with pytest.raises(InputError, match=f"would replace {name}"):
            export(**{name: name})


@pytest.mark.hub
@pytest.mark.parametrize("more", [[], ["backbone.prompt='query: '", "dataset.max_length=16"]])
def test_a_real_text_model_is_served(tmp_path, more):
    path = some_questions(tmp_path / "q.csv", 3)
    run(tmp_path, "dataset=text", f"dataset.path={path}", *QUICK, *more)
    model, texts = (
        load_model(tmp_path / "out/model.safetensors"),
        [*pd.read_csv(path).text[::9], "a " * 900, "", "a [SEP] b"],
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
    predict(config(folder / "2", f"model={folder}/out", f"input={path}", *more, name="predict"))
    return read_csv(folder / "2/out/predictions.csv")


@pytest.mark.parametrize("split", ["[1,0,0]", "[6,2,2]"])
def test_predict_gives_a_row_for_each(tmp_path, table, caplog, split):
    caplog.set_level("INFO")
    frame, settings = table
    run(tmp_path, *settings, "dataset.ignore=[site]", f"dataset.split={split}")
    rows = predicted(tmp_path, tmp_path / "t.csv", "stable=true")
    right = np.mean([row["prediction"] for row in rows] == frame.label.astype(str))
    assert f"Accuracy: {right:.1%} on 300" in caplog.text
    assert [row["line"] for row in rows] == list(map(str, range(2, 302)))
    assert all(0 < float(row["probability"]) <= 1 and row["stable"] for row in rows)
    frame.drop(columns="label").to_csv(tmp_path / "new.csv", index=False)
    caplog.clear()
    assert len(predicted(tmp_path, tmp_path / "new.csv")) == 300
    assert "Accuracy" not in caplog.text
    model = refit_from_files(config(tmp_path / "3", f"kept={tmp_path}/out", "lam=99", name="refit"))
    assert model.calibration is not None  # on the held-out samples, or else on folds of the archive
    assert "no probabilities" not in caplog.text


def test_a_table_gives_one_result_in_each_form(tmp_path, table):
    frame, settings = table
    frame = frame.assign(x0=40 + 3 * frame.x0, x1=frame.x1.where(frame.index != 7))
    frame.to_csv(tmp_path / "t.csv", index=False)
    run(tmp_path, *settings, "dataset.scale=true", "keep.share=1", "class_weight={0:9}")
    kept = load_kept_set(tmp_path / "out/kept.safetensors")
    model, mixed = kept.model, frame[frame.columns[::-1]].assign(other=[1, "a", [2]] * 100)
    rows, raw = model.read_table(tmp_path / "t.csv")[1], pd.get_dummies(frame.drop(columns="label"))
    raw, wanted = raw.to_numpy(float), model.decision_function(rows)
    for given in (mixed, pa.table(frame)):
        torch.testing.assert_close(model.decision_function(given), wanted)
    torch.testing.assert_close(model.decision_function(raw[8:]), wanted[:, 8:])
    torch.testing.assert_close(kept.score_range(mixed, effort=0), kept.score_range(rows, effort=0))
    models = [refit(kept, new=(own[:9], frame.label[:9])) for own in (mixed, rows)]
    torch.testing.assert_close(models[0].coef, models[1].coef)
    for given, message in [
        (frame.drop(columns=["x0", "site"]), "lacks the model's columns 'x0', 'site'"),
        (rows.numpy(), "scaled already"),
        (torch.tensor(raw[8:]), "look unscaled"),
    ]:
        with pytest.raises(InputError, match=message):
            model.predict(given)
    said = [float(row["probability"]) for row in predicted(tmp_path, tmp_path / "t.csv")]
    chances = model.predict_proba(frame)
    np.testing.assert_allclose(said, chances[np.arange(300), model.predict(frame)], atol=1e-6)
    assert (said < chances.max(1) - 0.01).any()
    assert_served(model, tmp_path / "served", raw[:20].tolist(), rows[:20])


def test_a_model_from_a_frame_knows_its_names():
    X, y = clusters(2, 40)
    frame = pd.DataFrame(X).add_prefix("x")
    turned = frame[frame.columns[::-1]]
    model, plain = kept_of(frame, y, (turned, y)).model, kept_of(X, y, (X, y)).model
    np.testing.assert_allclose(model.predict_proba(turned), plain.predict_proba(frame), atol=1e-6)


def test_predict_scores_a_folder_of_classes(tmp_path, caplog):
    caplog.set_level("INFO")
    run(tmp_path, *write_images(tmp_path / "images"), "head.dim=null", *QUICK)
    assert len(predicted(tmp_path, tmp_path / "images")) == 40
    assert "Accuracy: 100.0% on 40" in caplog.text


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
