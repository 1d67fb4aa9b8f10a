"""Train, export, refit and predict, for each kind of data that people have."""

import gzip
import json
import os
import subprocess
import sys

import numpy as np
import openpyxl
import pandas as pd
import pytest
import torch
from safetensors.torch import save_file

from drss_dl import GroupShift, InputError, Run, fit_svm, load_kept_set, load_model, screen_samples
from drss_dl.app.export import export
from drss_dl.formats.tables.reader import read_table
from drss_dl.formats.tables.schema import Layout
from tests.app.runs import config, read_csv, run, script, write_images, write_table
from tests.app.test_outputs import MARKUP, Page
from tests.app.test_refit import refit
from tests.datasets import ROOT, SHARED, blobs, clusters

CASES = SHARED.parent / "cases" / "files"
QUICK = "effort=0.1", "S=0.1"


def exported(folder, name):
    return export(config(folder, f"kept={folder}/out", f"to={folder}/{name}", name="export"))


def messy(n=200, seed=0):
    X, y = blobs(n, 2, seed, separation=2.5)
    words = np.array(["=1+1", MARKUP, "plain, or not"])[np.arange(n) % 3]
    frame = pd.DataFrame(
        {
            "name": [f"={seed}r{i}" for i in range(n)],
            "row": range(n),
            "a": (900 * X[:, 0]).round(1),
            "b": X[:, 1].round(2),
            "word": words,
        }
    )
    frame.loc[::17, "b"], frame.loc[::19, "word"] = None, None
    return frame.assign(note=[f"line\n{i}" for i in range(n)], label=np.where(y > 0, "@yes", "no"))


def to_workbook(frame, path):
    book = openpyxl.Workbook()
    for row in [
        ["A title"],
        [],
        list(frame),
        *frame.astype(object).where(frame.notna(), None).to_numpy().tolist(),
    ]:
        book.active.append(row)
    for cell in (cell for row in book.active for cell in row if cell.data_type == "f"):
        cell.data_type = "s"
    book.save(path)


FORMATS = {
    "csv.gz": (
        lambda f, p: f.to_csv(p, index=False, sep=";", decimal=",", encoding="utf-8-sig"),
        lambda p: pd.read_csv(p, sep=";", decimal=","),
    ),
    "parquet": (pd.DataFrame.to_parquet, pd.read_parquet),
    "xlsx": (to_workbook, lambda p: pd.read_excel(p, header=2)),
}


@pytest.mark.parametrize("ending", FORMATS)
def test_a_messy_table(ending, tmp_path):
    (write, read), frame, path = FORMATS[ending], messy(), tmp_path / f"data.{ending}"
    write(frame, path)
    table = "dataset=table", f"dataset.path={path}", "dataset.id=name", "dataset.scale=true"
    summary = run(tmp_path, *table, "dataset.split=[8,1,1]", "keep.share=0.6", "lam=1", *QUICK)
    assert (summary["columns"]["used"], list(summary["columns"]["left_out"])) == (
        ["a", "b", "word"],
        ["row", "note"],
    )
    assert (summary["n_features"], summary["n_kept"], summary["accuracy"] > 0.9) == (6, 96, True)
    assert "script" not in Page(tmp_path / "out" / "report.html").tags

    stays = [
        row["id"][1:] for row in read_csv(tmp_path / "out" / "samples.csv") if row["keep"] == "True"
    ]
    expected = read(path)[frame["name"].isin(stays)].reset_index(drop=True)
    pd.testing.assert_frame_equal(
        read(exported(tmp_path, f"small.{ending}")).reset_index(drop=True), expected
    )
    assert len(expected) == 96 + 40
    with pytest.raises(InputError, match="never overwrites"):
        exported(tmp_path, path.name)

    new = messy(30, seed=1).assign(word="unseen")
    new.to_csv(tmp_path / "new.csv", index=False)
    new.drop(columns="label").iloc[:, ::-1].to_csv(tmp_path / "ask.csv", index=False)
    later = Run.open(tmp_path / "out").update(tmp_path / "new.csv", output_dir=tmp_path / "later")
    later.predict(tmp_path / "ask.csv", output_dir=tmp_path / "again" / "out")
    rows = read_csv(tmp_path / "again" / "out" / "predictions.csv")
    assert [row["id"] for row in rows] == [f"'{name}" for name in new["name"]]
    assert (new["label"] == [row["prediction"].lstrip("'") for row in rows]).mean() > 0.9
    assert later.summary["n_train"] + later.summary["n_held_out"] == 230

    write(frame.assign(b=0.5), path)
    with pytest.raises(InputError, match="has changed since it was certified"):
        exported(tmp_path, "other")


def test_a_folder_of_photos(tmp_path, caplog):
    caplog.set_level("INFO")
    folder = write_images(tmp_path / "images" / "Training", count=60)
    write_images(tmp_path / "images" / "Testing", count=2)
    summary = run(
        tmp_path,
        *folder,
        f"dataset.root={tmp_path}/images",
        "lam=0.1",
        "keep.share=0.5",
        "head.dim=2",
        *QUICK,
    )
    assert (list(summary["classes"]), summary["n_reserve"]) == (["dark", "light"], 2)
    stays = {
        row["id"] for row in read_csv(tmp_path / "out" / "samples.csv") if row["keep"] == "True"
    }
    copies = {
        str(path.relative_to(tmp_path / "small"))
        for path in exported(tmp_path, "small").rglob("*.png")
    }
    assert (len(stays), len(copies - stays), stays <= copies) == (38 + 48, 4, True)

    write_images(tmp_path / "new", ["dark"], count=5)
    later = Run.open(tmp_path / "out").update(tmp_path / "new", output_dir=tmp_path / "later")
    assert later.refit(lam=0.09).assurance == "checked"
    write_images(tmp_path / "target", count=6)
    refit(tmp_path, f"target={tmp_path}/target")
    assert "These are estimates" in (printed := caplog.text)
    assert "dark: 1.00 (95% interval" in printed
    write_images(tmp_path / "strange", ["blue"], count=1)
    (later.folder / "archive.safetensors").unlink()
    with pytest.raises(InputError, match="A new class cannot be added"):
        later.update(tmp_path / "strange")


@pytest.mark.parametrize("ending", ["npy", "safetensors", "npz", "parquet"])
@pytest.mark.thorough
def test_embeddings_made_elsewhere(ending, tmp_path):
    (X, y), path = clusters(3, 60, 12), tmp_path / f"features.{ending}"
    (tmp_path / "y.txt").write_text("\n".join(f"class {label}" for label in y))
    {
        "npy": lambda: np.save(path, X),
        "safetensors": lambda: save_file({"dino": torch.tensor(X).bfloat16()}, path),
        "npz": lambda: np.savez(path, vectors=X, kinds=y),
        "parquet": lambda: pd.DataFrame({"vector": list(X), "label": y}).to_parquet(path),
    }[ending]()
    apart = ending in ("npy", "safetensors")
    settings = [f"dataset.labels={tmp_path}/y.txt", "head.lr=0.03"] if apart else ["head.dim=null"]
    summary = run(tmp_path, "dataset=embeddings", f"dataset.path={path}", *settings, *QUICK)
    assert (summary["multi_class"], summary["n_features"]) == ("ovo", 10 if apart else 12)
    small = exported(tmp_path, "small")
    table = (
        read_table(small / path.name, Layout(labels=small / "y.txt"))
        if apart
        else read_table(small)
    )
    assert len(table.X) == summary["n_kept"] + 72 < 150
    refit(tmp_path, f"predict={path}")
    predicted = [
        int(row["prediction"][-1])
        for row in read_csv(tmp_path / "again" / "out" / "predictions.csv")
    ]
    assert (predicted == y).mean() > 0.95


def test_an_unproven_refit_is_marked_and_names_samples(tmp_path):
    X, y = blobs(200)
    run(tmp_path, *write_table(tmp_path / "data.csv", X, label=y), *QUICK, "keep.archive=false")
    assert refit(tmp_path, "lam=900", "strict=false").excess > 0
    assert load_model(tmp_path / "again" / "out" / "model.safetensors").assurance == "unproven"
    assert read_csv(tmp_path / "again" / "out" / "restore.csv")


def test_a_model_at_chance_is_warned_of_first_and_hints_fit_a_table(tmp_path, capsys):
    X = blobs(120, separation=0)[0] * [1, 1, 500]
    summary = run(
        tmp_path, *write_table(tmp_path / "data.csv", X, label=np.arange(120) % 6 > 0), *QUICK
    )
    printed = capsys.readouterr().out
    assert summary["accuracy_method"] == "5-fold cross-validation"
    assert printed.strip().startswith("Warning")
    assert ("dataset.scale=true" in printed, "head.epochs" in printed) == (True, False)


def test_lam_is_chosen_on_held_out_data(tmp_path):
    X, y = blobs(300, 2, separation=2)
    X = X * [0.02, 1] + [0.1, 0]  # the telling column is short, so it needs a small λ
    summary = run(
        tmp_path, *write_table(tmp_path / "data.csv", X, label=y), "lam=auto", "rule=sphere"
    )
    assert summary["accuracy"] > 0.9 > (fit_svm(X, y, 10).predict(X) == y).mean()


def test_an_automatic_lam_leaves_noisy_samples_outside_the_margin(tmp_path):
    X, y = blobs(600, 2, separation=0.8)
    table = write_table(tmp_path / "data.csv", X, label=y)
    summary = run(tmp_path, *table, "lam=auto", "shift=group", "S=0.25")
    in_python = screen_samples(X, y, "auto", GroupShift(y, 0.8, 1.25), advice=False)
    largest = screen_samples(X, y, 500, GroupShift(y, 0.8, 1.25), advice=False)
    assert (fit_svm(X, y, 500).predict(X) == y).mean() > summary["accuracy"] - 0.01
    assert min(summary["screening_rate"], in_python.rate) > largest.rate + 0.2


def test_a_sparse_table_gives_small_files(tmp_path):
    (tmp_path / "data").write_bytes(
        gzip.compress(b"1 1:1 99999:1\n-1 1:-2 99999:1\n1 1:3\n-1 1:-4\n")
    )
    run(tmp_path, "dataset=table", f"dataset.path={tmp_path}/data", "rule=sphere", "lam=1")
    assert sum(path.stat().st_size for path in (tmp_path / "out").iterdir()) < 50_000
    assert load_kept_set(tmp_path / "out" / "kept.safetensors").embeddings[0, -1] == 1


def test_a_timm_model_from_a_local_file(tmp_path):
    timm = pytest.importorskip("timm", "1.0.9")  # which brought its tiny models
    network = timm.create_model("test_vit").eval()
    save_file(network.state_dict(), tmp_path / "vit.safetensors")
    backbone = "backbone.name=timm/test_vit", f"backbone.weights={tmp_path}/vit.safetensors"
    run(
        tmp_path,
        *write_images(tmp_path / "images", count=5),
        *backbone,
        "dataset.image_size=32",
        "rule=sphere",
    )
    kept = load_kept_set(tmp_path / "out" / "kept.safetensors")
    assert kept.model.encoder.preprocessing[:3] == [[0.5] * 3, [0.5] * 3, "bicubic"]
    torch.testing.assert_close(
        kept.model.encoder.embed([tmp_path / "images" / name for name in kept.ids]), kept.embeddings
    )


@pytest.mark.thorough
def test_a_sweep_in_another_folder_keeps_its_table_when_a_job_fails(tmp_path):
    write_table(tmp_path / "d.csv", blobs()[0], label=blobs()[1])
    settings = (
        "dataset=table",
        "dataset.path=d.csv",
        "hydra.job.chdir=true",
        "rule=sphere",
        "output_dir=out",
    )
    result = script("train", tmp_path, "-m", *settings, "lam=10,0,20")
    assert (result.returncode, "1 of the jobs failed" in result.stderr) == (1, True)
    assert [row["lam"] for row in read_csv(tmp_path / "out" / "sweep.csv")] == ["10.0", "20.0"]


@pytest.mark.thorough
def test_a_run_inside_slurm_whose_reader_goes_away(tmp_path):
    command = [
        sys.executable,
        ROOT / "scripts/train.py",
        "head.epochs=1",
        "rule=sphere",
        "cache_dir=c",
        "output_dir=out",
    ]
    slurm = os.environ | {"SLURM_NTASKS": "4", "SLURM_JOB_NAME": "job"}
    with subprocess.Popen(
        command, cwd=tmp_path, env=slurm, stdout=subprocess.PIPE, stderr=subprocess.PIPE
    ) as job:
        job.stdout.close()
        assert (job.stderr.read(), job.wait()) == (b"", 0)
    assert json.loads((tmp_path / "out" / "summary.json").read_text())["n_train"] == 214


@pytest.mark.shared
@pytest.mark.parametrize(
    ("name", "label"),
    [
        *(
            (name, "label")
            for name in (
                "passenger_id.csv",
                "unnamed_twice.csv",
                "nbsp_label.csv",
                "with_id.csv",
                "table.parquet",
            )
        ),
        *(("commented.arff", -1), ("spaces.txt", -1), ("embeddings.npz", "labels")),
    ],
)
def test_each_shared_file_has_two_features_and_two_classes(name, label):
    table = read_table(CASES / name, Layout(label))
    assert (table.X.shape[1], len(set(table.labels))) == (2, 2)


@pytest.mark.shared
def test_the_other_shared_files(tmp_path):
    with pytest.raises(InputError, match=r"NumPy \.npy matrix"):
        read_table(CASES / "matrix.npy")
    assert read_table(CASES / "passenger_id.csv", Layout(include=["PassengerId"])).X.shape[1] == 3
    images = (
        "dataset=image_folder",
        "backbone=pixels",
        "dataset.image_size=8",
        f"dataset.root={CASES}/split_folders",
    )
    assert list(run(tmp_path, *images, *QUICK)["classes"]) == ["blue", "red"]
    assert (
        run(tmp_path, "dataset=table", f"dataset.path={CASES}/wide.svm", "rule=sphere")[
            "bytes_kept_set"
        ]
        < 5000
    )
    run(tmp_path, "dataset=table", f"dataset.path={CASES}/with_id.csv", "dataset.id=id", *QUICK)
    refit(tmp_path, f"predict={CASES}/with_id_new.csv")
    assert [row["id"] for row in read_csv(tmp_path / "again/out/predictions.csv")] == [
        "r39",
        "r0",
        "r38",
    ]


@pytest.mark.shared
@pytest.mark.parametrize(
    ("name", "label", "least"), [("penguins.csv", "species", 0.95), ("adult.csv.gz", -1, 0.84)]
)
def test_real_tables(name, label, least, tmp_path):
    table = "dataset=table", f"dataset.path={SHARED}/tables/{name}", f"dataset.label={label}"
    summary = run(tmp_path, *table, "dataset.split=[6,2,2]", "dataset.scale=true", "rule=sphere")
    assert summary["test_accuracy"] >= least
