"""The `update` command, over the life of a data set."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
import torch
from safetensors.torch import load_file

from drss_dl import InputError, load_certificate, load_model
from drss_dl.app.export import export
from drss_dl.app.refit import refit_from_files
from drss_dl.app.update import update
from tests.app.runs import config, read_csv, run, write_images
from tests.datasets import ROOT

CLASSES, FEATURES = ["ant", "bee", "cat", "dog"], ["x0", "x1", "x2"]
TERMS = "dataset=table", "shift=group", "S=0.1", "lam=5", "multi_class=ovo", "effort=0.2"


def people(first, count, classes=2):
    random, y = np.random.default_rng(first), np.arange(count) % classes
    X = (random.normal(size=(count, 3)) + 2.2 * np.eye(4, 3)[y]).round(6)
    ids = [f"person-{first + row}-x" for row in range(count)]
    return pd.DataFrame(X, columns=FEATURES).assign(label=np.array(CLASSES)[y], id=ids)


def start(folder, table, *more):
    table.to_csv(folder / "first.csv", index=False)
    return run(folder, *TERMS, f"dataset.path={folder}/first.csv", "dataset.id=id", *more)


def command(function, folder, *settings):
    name = function.__name__.partition("_")[0]
    more = [f"cache_dir={folder}/cache", "progress=false"] * (name == "update")
    return function(config(folder, f"kept={folder}/out", *more, *settings, name=name))


def change(folder, *settings, add=None, forget=(), relabel=None):
    number = len(list(folder.iterdir()))
    if add is not None:
        add.to_csv(folder / f"batch{number}.csv", index=False)
        settings += (f"add={folder}/batch{number}.csv",)
    if len(forget):
        (folder / "ids.txt").write_text("\n".join(forget))
        settings += (f"forget={folder}/ids.txt",)
    if relabel:
        (folder / "fixes.csv").write_text("id,label\n" + "".join(f"{a},{b}\n" for a, b in relabel))
        settings += (f"relabel={folder}/fixes.csv",)
    return command(update, folder, *settings).summary


def files_of(folder):
    return {path: path.read_bytes() for path in folder.iterdir() if path.is_file()}


def test_what_it_refuses_and_what_it_says(tmp_path, capsys):
    start(tmp_path, people(0, 200), "dataset.scale=true")
    assert "With the archive" in capsys.readouterr().out
    listed, before = read_csv(tmp_path / "out/samples.csv"), files_of(tmp_path / "out")
    one = next(row["id"] for row in listed if row["removable"] == "True")
    for asked, message in [
        ({"forget": ["nobody"]}, "'nobody'"),
        ({"relabel": [("nobody", "ant")]}, "'nobody'"),
        ({"forget": [one], "relabel": [(one, "ant")]}, one),
        ({"relabel": [(one, "ant"), (one, "bee")]}, one),
        ({"relabel": [(one, "Ant")]}, "only in case"),
        ({"add": people(199, 2)}, "person-199-x"),
        ({}, "Set add"),
    ]:
        with pytest.raises(InputError, match=message):
            change(tmp_path, **asked)
    assert files_of(tmp_path / "out") == before
    change(tmp_path, forget=[one])
    said = capsys.readouterr().out
    assert all(words in said for words in ("never depended", "scaling", "first.csv"))
    assert not (tmp_path / "out/previous").exists()


def test_the_archive_may_move_and_serves_refits_too(tmp_path):
    table = pd.concat([people(0, 200), batch := people(200, 20), later := people(300, 20, 3)])
    start(tmp_path, table[:200])
    batch.to_csv(tmp_path / "week.csv", index=False)
    assert command(refit_from_files, tmp_path, "lam=500").n_fetched > 0
    change(tmp_path, f"add={tmp_path}/week.csv")
    (tmp_path / "out/archive.safetensors").rename(tmp_path / "cold")
    for name in ("first.csv", "week.csv"):
        (tmp_path / name).unlink()
    with pytest.raises(InputError, match="new class"):
        change(tmp_path, add=later)
    summary = change(tmp_path, f"archive={tmp_path}/cold", add=later)
    assert (summary["n_train"], summary["update"]["new_classes"]) == (240, ["cat"])
    certificate = load_certificate(tmp_path / "out/certificate.safetensors")
    certificate.verify(table[FEATURES], table.label)
    assert certificate.shift.high.tolist() == [1.1] * 3


def test_images_leave_the_cache_and_export_as_one_tree(tmp_path):
    quick = "head.dim=null", "rule=sphere", "S=0.05", "keep.share=1"
    run(tmp_path, *write_images(tmp_path / "old"), *quick)
    write_images(tmp_path / "new", ("dark", "light", "blue"), 3, "n{}.png")
    gone = load_model(tmp_path / "out/model.safetensors").encoder.embed(
        [tmp_path / "old/dark/9.png"]
    )
    (tmp_path / "old").rename(tmp_path / "away")
    change(
        tmp_path, f"add={tmp_path}/new", forget=["dark/9.png"], relabel=[("dark/8.png", "light")]
    )
    for path in [*tmp_path.glob("cache/features/*/*.safetensors"), *tmp_path.glob("out/*.safe*")]:
        rows = [own for own in load_file(path).values() if own.shape[1:] == gone.shape[1:]]
        assert not any(torch.isclose(own.float(), gone).all(1).any() for own in rows)
    copy = command(export, tmp_path, f"to={tmp_path}/copy", f"source={tmp_path}/away")
    assert {own.name: len(list(own.iterdir())) for own in copy.iterdir()} == {
        "dark": 21,
        "light": 24,
        "blue": 3,
    }


@pytest.mark.parametrize("kind", ["jsonl", "parquet", "xlsx"])
def test_an_export_joins_the_batches(tmp_path, kind):
    table = people(0, 110)
    for name, part in (("a", table[:100]), ("b", table[100:])):
        path = tmp_path / f"{name}.{kind}"
        writers = {"jsonl": lambda p, part=part: part.to_json(p, orient="records", lines=True)}
        writers |= {
            "parquet": part.to_parquet,
            "xlsx": lambda p, o=part: o.to_excel(p, index=False),
        }
        writers[kind](path)
    run(tmp_path, *TERMS, f"dataset.path={tmp_path}/a.{kind}", "dataset.id=id", "keep.share=1")
    change(tmp_path, f"add={tmp_path}/b.{kind}", relabel=[("person-0-x", "bee")])
    copy = command(export, tmp_path, f"to={tmp_path}/copy.{kind}")
    if kind == "xlsx":
        assert sum(len(pd.read_excel(path)) for path in copy.glob("*.xlsx")) == 110
        assert read_csv(copy / "corrected_labels.csv") == [{"id": "person-0-x", "label": "bee"}]
    else:
        found = pd.read_parquet(copy) if kind == "parquet" else pd.read_json(copy, lines=True)
        assert found.label.tolist() == ["bee", *table.label[1:]]


@pytest.mark.parametrize("limit", ["null", "1"])
def test_shards_are_their_own_archive(tmp_path, limit):
    table = people(0, 240)
    for number in range(3):
        part, name = table[80 * number :][:80], f"s{number}.parquet" if number < 2 else "b.parquet"
        part[["label", "id"]].assign(X=list(part[FEATURES].values)).to_parquet(tmp_path / name)
    more = f"dataset.path={tmp_path}/s*.parquet", "dataset.id=id", "dataset.split=null"
    run(tmp_path, "dataset=embeddings", *TERMS[1:], *more, "head.dim=null", f"memory_limit={limit}")
    assert not (tmp_path / "out/archive.safetensors").exists()
    change(tmp_path, f"add={tmp_path}/b.parquet", forget=["person-0-x"])
    change(tmp_path, forget=["person-1-x"])
    certificate = load_certificate(tmp_path / "out/certificate.safetensors")
    certificate.verify(table[FEATURES][2:], table.label[2:])


@pytest.mark.parametrize("version", ["v2", "v3"])
def test_a_run_of_an_earlier_release(tmp_path, version):
    stored = ROOT / "tests/compatibility" / version
    shutil.copytree(stored / "run", tmp_path / "out")
    listed = read_csv(stored / "run/samples.csv")
    one = next(row["id"] for row in listed if row["keep"] == "False")
    shutil.copytree(stored / "run", tmp_path / "alone/out")
    assert change(tmp_path / "alone", forget=[one])["assurance"] == "certified"
    summary = change(tmp_path, f"archive={stored}/data.csv", f"add={stored}/more.csv", forget=[one])
    earlier, more = (
        json.loads((stored / "run/summary.json").read_text()),
        read_csv(stored / "more.csv"),
    )
    before, after = (own["n_train"] + own["n_held_out"] for own in (earlier, summary))
    assert after == before + len(more) - 1
    assert summary["shift"] == earlier["shift"].replace("each group", "each class")
    splits = {row["id"]: row["split"] for row in read_csv(tmp_path / "out/samples.csv")}
    assert all(splits[row["id"]] == row["split"] for row in listed if row["id"] != one)
