"""The commands on shards of embeddings, and on archives of each kind of input."""

import json
import os

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import torch
from PIL import Image
from safetensors.torch import load_file, save_file

from drss_dl import InputError, fit_svm, load_certificate, load_kept_set, refit
from drss_dl.app.export import export
from drss_dl.app.refit import refit_from_files
from drss_dl.app.update import update
from drss_dl.formats.shards import shard_sets
from drss_dl.models.images import features
from drss_dl.samples.splits import split_by_class
from drss_dl.screening.working_set import WorkingSet
from tests.app.runs import config, read_csv, run, some_questions, write_images, write_table
from tests.datasets import blobs

X, Y = blobs(600, 12, separation=2.5)
X = torch.tensor(X).bfloat16().half()  # exact in both types
STREAMED = "dataset=embeddings", "head.dim=null", "shift=group", "S=0.2", "effort=0.05"
TRAIN = split_by_class(Y, [6, 2, 2], 0).train


def write_shards(folder, kind):
    folder.mkdir()
    for number, rows in zip((1, 2, 10), np.split(np.arange(600), [100, 450]), strict=True):
        path = folder / f"part-{number}.{kind}"
        if kind == "npy":
            np.save(path, X[rows].numpy())
            np.savetxt(folder / f"labels-{number}.txt", Y[rows], "%d")
        elif kind == "safetensors":
            save_file({"X": X[rows].bfloat16(), "y": torch.tensor(Y[rows])}, path, {"by": "me"})
        else:
            lists = pa.FixedSizeListArray.from_arrays(X[rows].numpy().ravel(), 12)
            pq.write_table(pa.table({"e": lists, "label": Y[rows], "row": rows}), path, 64)
    labels = [f"dataset.labels={folder}/labels-*.txt"] * (kind == "npy")
    return [*STREAMED, f"dataset.path={folder}/part-*.{kind}", *labels, "memory_limit=1"]


def read_shard(path):
    if path.suffix == ".parquet":
        return torch.tensor(np.stack(pq.read_table(path)["e"].to_numpy()))
    return torch.tensor(np.load(path)) if path.suffix == ".npy" else load_file(path)["X"].half()


def again(folder, *overrides):
    return refit_from_files(config(folder / "2", f"kept={folder}/out", *overrides, name="refit"))


def updated(folder, *overrides):
    return update(config(folder / "2", f"kept={folder}/out", *overrides, name="update"))


def exported(folder, *overrides):
    settings = f"kept={folder}/out", f"to={folder}/less", *overrides
    return export(config(folder, *settings, name="export"))


@pytest.mark.parametrize("kind", ["npy", "safetensors", "parquet"])
def test_train_export_and_refit_from_the_archive(kind, tmp_path, caplog):
    caplog.set_level("INFO")
    summary = run(tmp_path, *write_shards(tmp_path / "shards", kind), "audit=true")
    load_certificate(tmp_path / "out" / "certificate.safetensors").verify(X[TRAIN], Y[TRAIN])
    assert summary["screening_rate"] > 0.5
    assert 0.9 < summary["least_test_accuracy"] <= summary["test_accuracy"]

    (tmp_path / "shards").rename(tmp_path / "moved")
    pattern = f"{tmp_path}/moved/part-*.{kind}"
    target = exported(tmp_path, f"source={pattern}")
    stays = sorted(
        int(r["id"]) for r in read_csv(tmp_path / "out/samples.csv") if r["keep"] == "True"
    )
    rows = torch.cat([read_shard(target / f"part-{number}.{kind}") for number in (1, 2, 10)])
    assert torch.equal(rows, X[stays])
    labels = {"labels": f"{target}/labels-*.txt"} if kind == "npy" else {}
    copy = shard_sets.open_shard_set(target / f"part-*.{kind}", shard_sets.Layout(**labels))
    assert copy.labels.tolist() == Y[stays].tolist()

    model = again(tmp_path, "lam=300", f"archive={pattern}", f"predict={pattern}")
    assert f"{model.n_fetched} deleted samples came back" in caplog.text
    assert model.n_fetched > 0
    torch.testing.assert_close(model.coef, fit_svm(X[TRAIN], Y[TRAIN], 300).coef, atol=1e-5, rtol=0)
    stable = [row["stable"] for row in read_csv(tmp_path / "2/out/predictions.csv")]
    assert 500 < stable.count("True") < len(stable) == 600
    torch.testing.assert_close(
        refit(tmp_path / "out/kept.safetensors", lam=300, archive=pattern).coef, model.coef
    )


def test_a_head_an_automatic_lam_and_no_split(tmp_path):
    settings = "head.dim=3", "lam=auto", "dataset.split=null", "rule=sphere", "head.lr=0.05"
    summary = run(tmp_path, *write_shards(tmp_path / "shards", "parquet"), *settings)
    assert (summary["n_features"], summary["least_test_accuracy"]) == (3, None)
    assert summary["accuracy"] > 0.9


def test_one_file_over_the_limit_is_streamed(tmp_path, monkeypatch):
    monkeypatch.setattr(shard_sets, "MAX_MATRIX_BYTES", 1000)
    save_file({"X": X, "label": torch.tensor(Y)}, path := tmp_path / "all.safetensors")
    summary = run(tmp_path, *STREAMED, f"dataset.path={path}")
    (part,) = load_kept_set(tmp_path / "out/kept.safetensors").roster.parts
    assert list(part.shards) == ["all.safetensors"]
    assert len(load_file(exported(tmp_path))["label"]) == 600 - summary["n_removable"]


def cut(path):
    os.truncate(path, path.stat().st_size - 40)


def overwrite(path):
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)


@pytest.mark.parametrize("kind", ["npy", "safetensors", "parquet"])
@pytest.mark.parametrize("fault", [cut, overwrite, os.remove])
def test_a_spoilt_shard_is_named(kind, fault, tmp_path, monkeypatch):
    settings, scan = write_shards(tmp_path / "shards", kind), WorkingSet.scan
    path = tmp_path / "shards" / f"part-2.{kind}"

    def scan_and_spoil(*arguments):
        found = scan(*arguments)
        fault(path)
        return found

    monkeypatch.setattr(WorkingSet, "scan", scan_and_spoil)
    with pytest.raises(InputError, match=rf"The shard \S*part-2.{kind}"):
        run(tmp_path, *settings)
    if fault is cut:  # and from the start
        with pytest.raises(InputError, match=rf"The shard \S*part-2.{kind}.*damaged"):
            run(tmp_path, *settings)
    assert not (tmp_path / "out" / "summary.json").exists()


@pytest.mark.parametrize("fault", [overwrite, os.remove])
def test_export_names_a_shard_that_is_no_longer_the_same(fault, tmp_path):
    run(tmp_path, *write_shards(tmp_path / "shards", "safetensors"), "rule=sphere")
    fault(tmp_path / "shards" / "part-2.safetensors")
    with pytest.raises(InputError, match=r"part-2.safetensors (has changed|is missing)"):
        exported(tmp_path)
    assert not (tmp_path / "less").exists()


def test_shards_that_do_not_belong_together(tmp_path):
    def attempt(**files):
        for old in tmp_path.glob("*.safetensors"):
            old.unlink()
        for name, width in files.items():
            tensors = {"X": X[:, :width].contiguous(), "y": torch.tensor(Y)}
            save_file(tensors, tmp_path / f"{name.replace('_', '-')}.safetensors")
        run(tmp_path, *STREAMED, f"dataset.path={tmp_path}/*.safetensors")

    with pytest.raises(InputError, match="No file matches"):
        attempt()
    with pytest.raises(InputError, match=r"b.safetensors has 5 columns, not 12"):
        attempt(a=12, b=5)
    with pytest.raises(InputError, match=r"a-01-of-03.safetensors is missing"):
        attempt(a_00_of_03=12, a_02_of_03=12)


def test_a_table_and_its_batches_as_the_archive(tmp_path, caplog):
    caplog.set_level("INFO")
    rows, more = blobs(200, 30, separation=3), blobs(50, 30, seed=1, separation=1)
    table = write_table(tmp_path / "data.csv", rows[0], label=rows[1])
    write_table(tmp_path / "more.csv", more[0], label=more[1])
    run(tmp_path, *table, "lam=1", "S=0.01", "rule=sphere")
    with pytest.warns(UserWarning, match="gone.csv does not exist"):
        again(tmp_path, f"archive={tmp_path}/gone.csv")
    assert "was not read" in caplog.text
    both = np.vstack([rows[0], more[0]]), np.append(rows[1], more[1])
    model = updated(tmp_path, f"add={tmp_path}/more.csv", f"archive={tmp_path}/data.csv").model
    torch.testing.assert_close(model.coef, fit_svm(*both, 1).coef, atol=1e-5, rtol=0)
    kept = load_kept_set(tmp_path / "2/out/kept.safetensors")
    model = refit(kept, lam=30, archive=[tmp_path / "data.csv", tmp_path / "more.csv"])
    torch.testing.assert_close(model.coef, fit_svm(*both, 30).coef, atol=1e-5, rtol=0)
    (tmp_path / "more.csv").unlink()
    with pytest.raises(InputError, match=r"more\.csv"):
        refit(kept, lam=30, archive=tmp_path / "data.csv")


@pytest.mark.filterwarnings("error:The archive")
@pytest.mark.thorough
def test_images_as_the_archive_and_encoded_by_other_processes(tmp_path, monkeypatch):
    monkeypatch.setattr(features, "SHARD_SIZE", 16)
    images = *write_images(tmp_path / "images"), "head.dim=null", "lam=0.1", "S=0.01", "rule=sphere"
    one, _ = run(tmp_path, *images), run(tmp_path / "spread", *images, "n_jobs=2")
    both = (load_kept_set(own / "out/kept.safetensors") for own in (tmp_path, tmp_path / "spread"))
    assert len({kept.fingerprint for kept in both}) == 1
    model = again(tmp_path, "lam=1000", f"archive={tmp_path}/images")
    assert model.assurance == "checked"
    assert 0 < model.n_fetched <= one["n_removable"]
    Image.new("RGB", (4, 4)).save(tmp_path / "images/dark/0.png")
    with pytest.raises(InputError, match="has changed since it was certified"):
        again(tmp_path, "lam=1000", f"archive={tmp_path}/images")


@pytest.mark.hub
def test_texts_as_the_archive_and_encoded_by_ray_tasks(tmp_path, local_ray, monkeypatch):
    monkeypatch.setattr("drss_dl.models.text.encoder.SHARD_SIZE", 80)
    path = some_questions(tmp_path / "questions.csv", 2)
    texts = "dataset=text", f"dataset.path={path}", "lam=0.25"
    here = run(tmp_path, *texts)
    local_ray.init(
        address="local", num_cpus=1, include_dashboard=False, _node_ip_address="127.0.0.1"
    )
    try:
        there = run(tmp_path / "ray", *texts, "n_jobs=ray")
    finally:
        local_ray.shutdown()
    assert here["n_removable"] == there["n_removable"] > 0
    assert again(tmp_path, "lam=30", f"archive={path}").n_fetched > 0
    assert json.loads((tmp_path / "out/summary.json").read_text())["least_test_accuracy"] > 0.9
