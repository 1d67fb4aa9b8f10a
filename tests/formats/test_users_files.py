"""Files as fine-tuners have them. The names are those of the shared cases."""

import io
import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from PIL import Image

from drss_dl import InputError
from drss_dl.app.export import export
from drss_dl.app.overrides import nearest_setting, quoted_if_needed
from drss_dl.app.refit import refit_from_files
from drss_dl.formats.tables.items import read_items
from drss_dl.formats.tables.reader import read_table
from drss_dl.formats.tables.schema import Layout
from drss_dl.runs.summary_text import facts
from drss_dl.samples.kinds.text import TEXT
from tests.app.runs import config, read_csv, run
from tests.datasets import SHARED, blobs, clusters

CASES = SHARED.parent / "cases" / "tables"
X, y = blobs(60, 2, separation=2)
FRAME = pd.DataFrame({"a": X[:, 0], "b": X[:, 1], "label": np.where(y > 0, "yes", "no")})
TEXTS = ['say "hi", twice', "#1 fan; really", "two\nlines", "NA", "=1+1", "naïve  😀", "x y"] * 3


def written(tmp_path, frame, name="data.csv"):
    frame.to_csv(tmp_path / name, index=False)
    return tmp_path / name


def table_run(tmp_path, path, *more):
    return run(tmp_path, "dataset=table", f"dataset.path='{path}'", "rule=sphere", *more)


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"label": ["3", "5", "3,1", "3,10"] * 15}, "several labels"),
        ({"label": ["yes", "no", "yes."] * 20}, "its last mark"),
        ({"a": [f"parcel {n} came" for n in range(60)], "b": ""}, "use dataset=text"),
        ({"a": [f"pics/{n}.png" for n in range(60)], "b": ""}, "use dataset=image_folder"),
        ({"a": ["[1 2 ... 3]"] * 60, "b": "w"}, "shortened"),
    ],
)
def test_what_is_refused(tmp_path, columns, message):
    with pytest.raises(InputError, match=message):
        read_table(written(tmp_path, FRAME.assign(**columns)))


def test_dates_and_codes_are_left_out_and_thousands_are_read(tmp_path):
    pay = (4000 + 900 * X[:, 0]).round(2)
    extra = {
        "day": [f"2024-01-{1 + n % 9:02}" for n in range(60)],
        "booking": [f"{'QX ' * (n % 3 == 0)}{7919 * n % 99991}" for n in range(60)],
        "pay": [f"{value:,.2f}" for value in pay],
    }
    table = read_table(written(tmp_path, FRAME.assign(**extra)))
    assert (list(table.left_out), table.X[:, 2].tolist()) == (["day", "booking"], pay.tolist())


@pytest.mark.parametrize(
    "style", [str, np.ndarray.tolist, lambda row: f"c({row[0]}, {row[1]})", list]
)
def test_vectors_in_a_cell(tmp_path, style):
    frame = pd.DataFrame({"embedding": [str(style(row)) for row in X], "label": y})
    np.testing.assert_allclose(read_table(written(tmp_path, frame)).X, X, atol=1e-7)


@pytest.mark.parametrize(
    "options", [{"orient": "records", "lines": True}, {"orient": "records"}, {}]
)
def test_json_as_pandas_writes_it_is_read_and_exported(tmp_path, options):
    FRAME.to_json(tmp_path / "data.json", **options)
    np.testing.assert_allclose(read_table(tmp_path / "data.json").X, X, atol=1e-9)
    summary = table_run(tmp_path, tmp_path / "data.json", "S=0.05")
    export(config(tmp_path, f"kept={tmp_path}/out", f"to={tmp_path}/fewer.json", name="export"))
    assert len(pd.read_json(tmp_path / "fewer.json", **options)) == summary["n_kept"] < 60
    with pytest.raises(InputError, match="is not converted"):
        export(config(tmp_path, f"kept={tmp_path}/out", f"to={tmp_path}/out.xlsx", name="export"))


@pytest.mark.parametrize("line", ['{"a": 1, "a": 2, "label": 0}', '{"a": 1, "label"', "[1, 2]"])
def test_a_bad_json_line_is_named(tmp_path, line):
    (tmp_path / "rows").write_text(json.dumps({"a": 0, "label": 1}) + f"\n{line}\n")
    with pytest.raises(InputError, match="line 2"):
        read_table(tmp_path / "rows")


@pytest.mark.parametrize("writer", ["to_csv", "to_parquet", "to_json", "tsv"])
def test_awkward_texts_come_back_as_they_were_written(tmp_path, writer):
    frame, path = pd.DataFrame({"text": TEXTS, "category": list("pqr") * 7}), tmp_path / "data"
    frame.to_csv(path, sep="\t") if writer == "tsv" else getattr(frame, writer)(
        path, **{"index": False} if writer == "to_csv" else {}
    )
    items = read_items(path, Layout(label=None), TEXT, None)
    assert (list(items.cells), items.table.labels.tolist()) == (TEXTS, list("pqr") * 7)


@pytest.mark.thorough
def test_a_parquet_list_column_in_a_fresh_process(tmp_path):
    pd.DataFrame({"embedding": list(X), "label": y}).to_parquet(tmp_path / "data")
    program = "from drss_dl.formats.tables.reader import read_table as r; print(r('data').X.shape)"
    assert (
        subprocess.check_output([sys.executable, "-c", program], cwd=tmp_path, text=True)
        == "(60, 2)\n"
    )


@pytest.mark.parametrize("name", ["paths.csv", "bytes.parquet"])
def test_images_in_a_table(tmp_path, name):
    contents = []
    for n in range(40):
        Image.new("RGB", (4, 4), (n + 200 * (n % 2),) * 3).save(buffer := io.BytesIO(), "PNG")
        (tmp_path / f"{n}.png").write_bytes(buffer.getvalue())
        contents.append({"bytes": buffer.getvalue(), "path": None})
    frame = pd.DataFrame({"label": ["dark", "light"] * 20})
    written(tmp_path, frame.assign(file=[f"{n}.png" for n in range(40)]), "paths.csv")
    frame.assign(image=contents).to_parquet(tmp_path / "bytes.parquet")
    with pytest.raises(InputError, match="dataset=image_folder"):
        read_table(path := tmp_path / name)
    quick = "backbone=pixels", "dataset.image_size=2", "head.dim=null", "S=0.1", "lam=1"
    summary, kept = (
        run(tmp_path, "dataset=image_folder", f"dataset.path={path}", *quick),
        f"kept={tmp_path}/out",
    )
    refit_from_files(config(tmp_path / "refit", kept, f"predict={path}", name="refit"))
    assert [row["prediction"] for row in read_csv(tmp_path / "refit/out/predictions.csv")] == list(
        frame.label
    )
    fewer = export(config(tmp_path, kept, f"to={tmp_path}/fewer{path.suffix}", name="export"))
    assert len(getattr(pd, f"read_{path.suffix[1:]}")(fewer)) == 40 - summary["n_removable"] < 40


@pytest.mark.thorough
def test_the_default_head_learns_unit_embeddings(tmp_path):
    rows, labels = clusters(6, 50, d=64, spread=0.7)
    np.savez(tmp_path / "data.npz", X=rows / np.linalg.norm(rows, axis=1, keepdims=True), y=labels)
    summary = run(
        tmp_path,
        "dataset=embeddings",
        f"dataset.path={tmp_path}/data.npz",
        "head.epochs=auto",
        "rule=sphere",
    )
    assert min(summary["accuracy"], summary["probe_accuracy"]) > 0.95


def test_hints_come_before_the_screening(tmp_path, caplog, monkeypatch):
    monkeypatch.setattr("drss_dl.runs.training.screen", None)
    with caplog.at_level("INFO"), pytest.raises(TypeError):
        table_run(
            tmp_path, written(tmp_path, FRAME.assign(b=1e5 * X[:, 1], copy=FRAME.label + "!"))
        )
    for words in ("Read 60 samples in 2 classes", "dataset.scale=true", "'copy' repeats the label"):
        assert words in caplog.text


def test_a_rare_class_is_weighted_on_request(tmp_path):
    rows = blobs(200, 2, separation=0)[0]
    path = written(tmp_path, pd.DataFrame({"a": rows[:, 0], "label": (np.arange(200) < 8) * 1}))
    warning = facts(table_run(tmp_path, path, "lam=auto"))["Warning"]
    assert ("class_weight=balanced" in warning, "lam=auto" in warning) == (True, False)
    table_run(tmp_path, path, "class_weight=balanced")
    weights = {row["training_weight"] for row in read_csv(tmp_path / "out" / "samples.csv")}
    assert "12.5" in weights


@pytest.mark.shared
def test_samples_that_are_tied_on_the_margin_are_called_so(tmp_path):
    assert "tied exactly" in facts(table_run(tmp_path, CASES / "one_word_decides.csv"))["Why none"]


def test_help_with_the_command_line(tmp_path):
    word = quoted_if_needed(f"dataset.path={written(tmp_path, FRAME, 'plain (1).csv')}")
    assert run(tmp_path, "dataset=table", word, "rule=sphere")["n_train"] == 60
    assert quoted_if_needed("S=0.5,1") == "S=0.5,1"
    assert (nearest_setting("dataset.pth"), nearest_setting("epochs")) == (
        "dataset.path",
        "head.epochs",
    )


@pytest.mark.parametrize("title", ["sep=,\n", "Questions of May\n\n", "what,kind\n"])
def test_a_title_above_a_text_tables_header_is_no_sample(tmp_path, title):
    (tmp_path / "data").write_text(title + "text,category\n" + "a b,x\nc d,y\n" * 3)
    assert read_items(tmp_path / "data", Layout(label=None), TEXT, None).cells == ["a b", "c d"] * 3
