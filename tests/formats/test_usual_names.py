"""Columns are found by their names in every format, and a stored record reads as it first did."""

import json

import numpy as np
import pandas as pd
import pytest

from drss_dl import InputError
from drss_dl.formats.shards.shard_sets import open_shard_set
from drss_dl.formats.tables.items import read_items
from drss_dl.formats.tables.reader import read_table
from drss_dl.formats.tables.schema import Layout
from drss_dl.migrations.model import upgraded_part
from drss_dl.models.columns import Columns
from drss_dl.models.encoding_terms import Work
from drss_dl.models.intake import Intake
from drss_dl.samples.kinds import kind_named
from drss_dl.samples.kinds.text import TEXT
from drss_dl.samples.layouts import training_layout
from tests.app.runs import read_csv
from tests.runs.commands import succeed

N = 24
X = np.random.default_rng(0).normal(size=(N, 2)).round(3)
IDS, LABELS = [str(7 * n % N + 100) for n in range(N)], ["p", "q"] * 12
PARTS = {"ID": IDS, "Class": LABELS, "Split": ["train"] * 20 + ["Test"] * 4}
NUMBERS = {"a": X[:, 0], "b": X[:, 1]}
TEXTS = {"text": [f"parcel {n} came" for n in range(N)]}
QUICK = "dataset=table", "rule=sphere", "lam=1", "S=0.01", "report.scales=[]", "output_dir=run"


def layout(**settings):
    return training_layout({"label": None, "id": "auto", "split": "auto"} | settings)


def written(folder, columns, name="t.csv", **options):
    pd.DataFrame(columns).to_csv(folder / name, index=False, **options)
    return folder / name


def read(folder, columns, **settings):
    return read_table(written(folder, NUMBERS | columns), layout(**settings))


def read_texts(folder, columns, **settings):
    return read_items(written(folder, TEXTS | columns), layout(**settings), TEXT, None).table


def stored(table):
    return json.loads(json.dumps(table.layout.pack()))


def of_an_earlier_release(table):
    new = "na_classes", "raw_labels", "allow_tags"
    own = {key: value for key, value in stored(table).items() if key not in new}
    record = {"sha256": table.sha256, "layout": own | {"legacy": False}}
    return Layout.unpack(upgraded_part(record, len(table.X)).layout)


@pytest.mark.parametrize("form", ["csv", "json", "excel", "parquet", "npz", "npy", "text"])
def test_the_label_the_id_and_the_split(tmp_path, form):
    path, own, reader = tmp_path / f"t.{form.replace('excel', 'xlsx')}", layout(), read_table
    if form == "npz":
        np.savez(path, X=X, **PARTS)
    elif form == "npy":
        np.save(path, X)
        own = layout(labels=str(written(tmp_path, PARTS)))
    elif form == "text":
        path, own = written(tmp_path, PARTS | TEXTS), layout()
        reader = lambda path, own: read_items(path, own, TEXT, None).table  # noqa: E731
    else:
        getattr(pd.DataFrame(PARTS | NUMBERS), f"to_{form}")(path)
    first = reader(path, own)
    record = stored(first)
    assert [record[part] for part in ("id", "label", "split")] == list(PARTS)
    for table in (first, reader(path, Layout.unpack(record))):
        assert (list(table.ids), list(table.labels), table.splits.sum()) == (IDS, LABELS, 8)
        assert form == "text" or np.array_equal(table.X, X)


@pytest.mark.parametrize("beside", [False, True])
def test_shards(tmp_path, beside):
    frame = pd.DataFrame(PARTS | {"e": list(X)})
    for number, part in enumerate((frame[:20], frame[20:])):
        part[["e"] if beside else list(part)].to_parquet(tmp_path / f"{number}.parquet")
    own = layout(labels=str(written(tmp_path, PARTS)) if beside else None)
    for _ in range(2):
        found = open_shard_set(tmp_path / "*.parquet", own)
        own = found.layout
        assert (found.ids, list(found.labels), found.splits.sum()) == (IDS, LABELS, 8)
        assert [own.id, own.label, own.split] == list(PARTS)


@pytest.mark.parametrize(
    ("others", "label"),
    [(["y"], "target"), (["category"], "CLASS"), (["class"], "Label"), ([], "y"), ([], "my_label")],
)
def test_the_better_name_is_the_label(tmp_path, others, label):
    table = read(tmp_path, {name: ["r", "s", "t"] * 8 for name in others} | {label: LABELS})
    assert (list(table.labels), table.feature_names) == (LABELS, ["a", "b", *others])


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"class": LABELS, "target": LABELS}, "dataset.label: class, target"),
        ({"x": X[:, 0], "y": X[:, 1], "cut": LABELS}, "dataset.label to one of: a, b, x, y, cut"),
        (PARTS | {"ID": ["1", "2"] * 12}, "line 4: .* of line 2.* dataset.id=false"),
        (PARTS | {"ID": ["", *IDS[1:]]}, "line 2: the id is empty.* dataset.id=false"),
        (PARTS | {"Split": ["train", "tset"] * 12}, "'tset' is none of"),
        ({"label": ["card", "refund", "card; refund"] * 8}, "several labels"),
        ({"label": ["card", "refund", "refund|card"] * 8}, "several labels"),
        ({"label": ["card", "refund", "card,refund,fee"] * 8}, "several labels"),
    ],
)
def test_what_is_in_doubt_is_refused(tmp_path, columns, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, columns)


@pytest.mark.parametrize("split", [None, [6, 2, 2]])
def test_an_id_and_a_split_that_are_turned_down_are_no_features(tmp_path, split):
    table = read(tmp_path, PARTS | {"ID": ["1", "2"] * 12}, id=False, split=split)
    assert (table.ids, table.splits, table.feature_names) == (None, None, ["a", "b"])


def test_columns_that_only_look_the_part_keep_theirs(tmp_path):
    labels = ["shoes", "shoes, men", "hats"] * 8
    table = read(tmp_path, {"split": LABELS, "id": ["1", "2"] * 12, "y": labels}, group="id")
    assert (table.ids, table.splits, table.feature_names) == (None, None, ["a", "b", "split"])
    assert list(table.labels) == labels


def test_numbers_that_only_count_are_no_feature(tmp_path):
    rising = np.arange(N) ** 3
    columns = {"serial": rising, "ties": rising // 10, "halves": rising / 2, "label": LABELS}
    table = read(tmp_path, columns)
    assert (list(table.left_out), table.feature_names[2:]) == (["serial"], ["ties", "halves"])
    included = read(tmp_path, columns, include="serial")
    assert "serial" in included.feature_names
    earlier = Intake(("p", "q"), columns=Columns.fit(included, np.arange(N), scale=False))
    samples = kind_named("table").read(tmp_path / "t.csv", of_an_earlier_release(table))
    assert np.array_equal(earlier.features(samples, Work()), included.X)


def test_tags_stay_classes_in_a_run_that_took_them(tmp_path):
    earlier, tags = of_an_earlier_release(read(tmp_path, {"label": LABELS})), ["p", "q", "p;q"] * 8
    assert list(read_table(written(tmp_path, NUMBERS | {"label": tags}), earlier).labels) == tags


@pytest.mark.parametrize("reader", [read, read_texts])
@pytest.mark.parametrize("word", ["NA", "null", "N/A", "?", "nan"])
def test_a_word_that_may_be_a_class_or_a_gap(tmp_path, reader, word):
    columns = {"label": ["yes", "no", word] * 8}
    with pytest.raises(InputError, match=r"line 4: .*dataset.na_classes") as caught:
        reader(tmp_path, columns)
    assert repr(word) in str(caught.value)
    assert list(reader(tmp_path, columns, na_classes=[word]).labels) == columns["label"]
    assert list(reader(tmp_path, columns, na_classes=[]).labels) == ["yes", "no"] * 8


def test_na_among_codes_is_a_class_except_in_a_run_that_dropped_it(tmp_path):
    table = read_texts(tmp_path, {"label": ["EU", "NA", "APAC"] * 8})
    assert set(table.labels) == {"EU", "NA", "APAC"}
    earlier = of_an_earlier_release(table)
    assert len(read_items(tmp_path / "t.csv", earlier, TEXT, None).cells) == 16


def test_a_run_keeps_its_columns_its_encoding_and_its_class_na(tmp_path):
    ids, labels = [f"é{name}" for name in IDS], ["früh", "NA"] * 12
    frame = pd.DataFrame(NUMBERS | {"id": ids, "class": labels})
    for name, rows, encoding in (("t", frame[:20], "cp1252"), ("more", frame[20:], "utf-8")):
        written(tmp_path, rows, f"{name}.csv", encoding=encoding)
    written(tmp_path, {"id": ids[2:3], "class": ["NA"]}, "fix.csv", encoding="cp1252")
    (tmp_path / "gone.txt").write_text(ids[5], "cp1252")
    reading = "dataset.path=t.csv", "dataset.encoding=cp1252", "dataset.na_classes=[NA]"
    succeed(tmp_path, "train", *QUICK, *reading)
    changes = "add=more.csv", "forget=gone.txt", "relabel=fix.csv"
    succeed(tmp_path, "update", "kept=run", *changes, "output_dir=run")
    expected = dict(zip(ids, labels, strict=True)) | {ids[2]: "NA"}
    del expected[ids[5]]
    assert {row["id"]: row["label"] for row in read_csv(tmp_path / "run/samples.csv")} == expected


def test_classes_with_fractions(tmp_path):
    stars = np.arange(N) % 3 / 2 + 0.5
    frame = pd.DataFrame({"a": X[:, 0] / 9 + 4 * stars, "label": stars})
    written(tmp_path, frame)
    written(tmp_path, frame[1::3].assign(a=frame.a + 0.01), "whole.csv", float_format="%g")
    succeed(tmp_path, "train", *QUICK, "dataset.path=t.csv", "multi_class=ovo")
    succeed(tmp_path, "update", "kept=run", "add=whole.csv", "output_dir=run")
    succeed(tmp_path, "predict", "model=run", "input=t.csv", "output_dir=out")
    succeed(tmp_path, "export", "kept=run", "to=fewer.csv")
    predicted = [float(row["prediction"]) for row in read_csv(tmp_path / "out/predictions.csv")]
    assert predicted == stars.tolist()
    assert set(pd.read_csv(tmp_path / "fewer.csv").label) == {0.5, 1, 1.5}
