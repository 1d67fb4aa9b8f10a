import shutil

import numpy as np
import pytest
import torch
import torchvision

from drss_dl import InputError, fit_svm, load_kept_set, load_model
from drss_dl.app.refit import refit_from_files
from tests.app.runs import config, read_csv, run, script, write_images, write_table
from tests.datasets import blobs
from tests.oracle import beta_of


def refit(folder, *overrides):
    return refit_from_files(
        config(folder / "again", f"kept={folder}/out", *overrides, name="refit")
    )


@pytest.mark.thorough
def test_images_are_refitted_and_predicted_with_the_originals_gone(tmp_path):
    run(tmp_path, *write_images(tmp_path / "images"), "shift=group", "lam=1", "effort=0.2")
    shutil.rmtree(tmp_path / "images")
    shutil.rmtree(tmp_path / "cache")
    (tmp_path / "out" / "archive.safetensors").unlink()
    write_images(tmp_path / "new", count=3)
    settings = "kept=out", "class_factors={dark:2}", "predict=new", "output_dir=again"
    result = script("refit", tmp_path, *settings)
    assert result.returncode == 0, result.stderr
    rows = read_csv(tmp_path / "again" / "predictions.csv")
    assert [row["prediction"] for row in rows] == ["dark"] * 3 + ["light"] * 3
    model = load_model(tmp_path / "again" / "model.safetensors")
    assert model.predict_images(tmp_path / "new" / "light" / "0.png").tolist() == ["light"]
    with pytest.raises(InputError, match=r"1 outside 0\.5 to 2.*guard"):
        refit(tmp_path, "class_factors={dark:0.001,light:3}")


def test_a_table_is_refitted_from_a_file_of_weights(tmp_path):
    (X, y), names = blobs(100), [f"=row{i}" for i in range(100)]
    table = write_table(tmp_path / "data.csv", X, name=names, label=y)
    assert run(tmp_path, *table, "dataset.id=name", "shift=box")["screening_rate"] > 0.3
    weights, ids = np.linspace(0.9, 1.1, 100), read_csv(tmp_path / "out" / "samples.csv")
    write_table(tmp_path / "weights.csv", X[:, :0], id=[row["id"] for row in ids], weight=weights)
    model = refit(tmp_path, f"weights={tmp_path}/weights.csv", f"predict={tmp_path}/data.csv")
    full = fit_svm(X, y, 10, weights)
    np.testing.assert_allclose(beta_of(model), beta_of(full), atol=1e-6)
    predicted = read_csv(tmp_path / "again" / "out" / "predictions.csv")
    assert [int(row["prediction"]) for row in predicted] == full.predict(X).tolist()


def test_another_backbone_is_refused(tmp_path):
    for name in ("first", "second"):
        torch.save(torchvision.models.squeezenet1_1().state_dict(), tmp_path / f"{name}.pth")
    backbone = "backbone.name=squeezenet1_1", f"backbone.weights={tmp_path}/first.pth"
    folder = write_images(tmp_path / "images", count=5)
    run(tmp_path, *folder, *backbone, "dataset.image_size=32", "rule=sphere")
    kept = load_kept_set(tmp_path / "out" / "kept.safetensors")
    moved = (tmp_path / "first.pth").rename(tmp_path / "moved.pth")
    paths = [tmp_path / "images" / name for name in kept.ids]
    torch.testing.assert_close(kept.model.encoder.embed(paths, moved), kept.embeddings)
    with pytest.raises(InputError, match="not the ones that were certified"):
        kept.model.predict_images(paths, tmp_path / "second.pth")


def test_a_noisy_table_is_told_of_merging_and_is_refitted_from_its_means(tmp_path):
    X, y = blobs(300, separation=0.7)
    table = *write_table(tmp_path / "data.csv", X, label=y), "shift=group", "S=0.1", "effort=0.2"
    assert "keep.merge=true" in run(tmp_path, *table)["hints"][0]
    summary, rows = run(tmp_path, *table, "keep.merge=true"), read_csv(tmp_path / "out/samples.csv")
    merged = [row for row in rows if row["merged"] == "True"]
    assert len(merged) == summary["n_merged"] > 100
    assert {(row["keep"], row["removable"]) for row in merged} == {("False", "False")}
    assert '<rect class="mergeable"' in (tmp_path / "out/report.html").read_text("utf-8")
    model = refit(tmp_path, "class_factors={1:1.1}")
    full = fit_svm(X, y, 10, np.where(y == 1, 1.1, 1))
    np.testing.assert_allclose(beta_of(model), beta_of(full), atol=1e-6)
