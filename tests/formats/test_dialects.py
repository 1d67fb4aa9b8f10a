"""Whatever pandas or datasets writes and reads back, we read as the same rows and labels."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from drss_dl import InputError
from drss_dl.formats.tables.items import read_items
from drss_dl.formats.tables.reader import read_table
from drss_dl.formats.tables.reduce import reduced
from drss_dl.formats.tables.schema import Layout
from drss_dl.samples.kinds.text import TEXT

PIECES = [*"abc  \"\"'',,;|\t\n#\\=", "é", "£5", "text", "label", "NA", "1.5", "\x08", '","', "[1]"]
texts = st.lists(st.sampled_from(PIECES), max_size=8).map(
    lambda own: f"{''.join(own)} so on".strip()
)
classes = st.sampled_from(
    [["no", "yes"], [0, 1, 2], [-1, 1], ["a, b", 'say "c"', "é"], [True, False]]
)
delimited = st.fixed_dictionaries(
    {
        "sep": st.sampled_from(",\t;|"),
        "quoting": st.sampled_from([0, 1, 2]),
        "lineterminator": st.sampled_from(["\n", "\r\n"]),
        "encoding": st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
        "index": st.booleans(),
        "compression": st.sampled_from([None, "gzip"]),
    }
)
ORIENTS = ["records", "columns", "index", "split", "table"]
writers = st.one_of(
    *[st.tuples(st.just("to_csv"), delimited)] * 3,
    st.tuples(st.just("to_json"), st.sampled_from([{"orient": own} for own in ORIENTS])),
    st.sampled_from(
        [
            ("to_json", {"orient": "records", "lines": True}),
            ("to_json", {"orient": "records", "indent": 2, "force_ascii": False}),
            ("to_parquet", {}),
            ("to_csv", {"index": False, "doublequote": False, "escapechar": "\\", "quoting": 1}),
        ]
    ),
)


def written(frame, writer, folder):
    getattr(frame, writer[0])(folder / "data", **writer[1])
    return folder / "data"


@settings(max_examples=400)
@given(st.lists(texts, min_size=6, max_size=12), classes, writers, st.booleans())
def test_texts(tmp_path_factory, cells, names, writer, label_first):
    labels = [names[row % len(names)] for row in range(len(cells))]
    frame = pd.DataFrame({"text": cells, "label": labels}).iloc[:, :: -1 if label_first else 1]
    path = written(frame, writer, tmp_path_factory.getbasetemp())
    layout = Layout(label=None, quotes="backslash" if "escapechar" in writer[1] else None)
    layout = replace(layout, encoding=writer[1].get("encoding"))
    try:
        items = read_items(path, layout, TEXT, None)
    except InputError as error:
        if "dataset.quotes=true or false" not in str(error):
            raise
        items = read_items(path, layout := replace(layout, quotes=True), TEXT, None)
    assert list(items.cells) == cells
    assert list(map(str, items.table.labels)) == list(map(str, labels))
    path.write_bytes(reduced(items.table, layout, np.arange(len(cells)) != 2))
    assert list(read_items(path, layout, TEXT, None).cells) == cells[:2] + cells[3:]


@settings(max_examples=100)
@given(st.integers(0, 999), classes, writers, st.booleans())
def test_numbers(tmp_path_factory, seed, names, writer, comma):
    random, labels = np.random.default_rng(seed), [names[row % len(names)] for row in range(12)]
    X = (random.normal(size=(12, 2)) * 10.0 ** random.integers(-3, 6, 2)).round(7)
    X[3, 1] = np.nan
    if comma and writer[1].get("sep") == ";":
        writer = writer[0], writer[1] | {"decimal": ","}
    frame = pd.DataFrame(X, columns=["a", "b"]).assign(label=labels)
    path = written(frame, writer, tmp_path_factory.getbasetemp())
    table = read_table(path, Layout(encoding=writer[1].get("encoding")))
    np.testing.assert_allclose(table.X, X, rtol=1e-12)
    assert list(map(str, table.labels)) == list(map(str, labels))


@pytest.mark.parametrize("writer", ["to_csv", "to_json", "to_parquet"])
def test_what_datasets_writes(tmp_path, writer):
    datasets = pytest.importorskip("datasets")
    cells, names = [f'row {n}, "so"\nto say' for n in range(9)], ["neg", "pos"]
    own = datasets.Dataset.from_dict({"text": cells, "label": [0, 1] * 4 + [-1]})
    getattr(own.cast_column("label", datasets.ClassLabel(names=names)), writer)(tmp_path / "data")
    items = read_items(tmp_path / "data", Layout(label=None), TEXT, None)
    wanted = names * 4 if writer == "to_parquet" else [0, 1] * 4 + [-1]
    assert (items.table.labels.tolist(), items.cells) == (wanted, cells[: len(wanted)])


def test_two_readings_are_not_chosen_between(tmp_path):
    rows = 'a b\tx\nc d\ty\n"e f\tz\ng h\tx\ni j"\ty\n'
    (tmp_path / "data").write_text(f"text\tlabel\n{rows}")
    with pytest.raises(InputError, match=r"line 4: .*dataset\.quotes"):
        read_items(tmp_path / "data", Layout(label=None), TEXT, None)
    for quotes, count in ((True, 3), (False, 5)):
        layout = Layout(label=None, quotes=quotes)
        assert len(read_items(tmp_path / "data", layout, TEXT, None).cells) == count


def test_trec_lines(tmp_path):
    (tmp_path / "data").write_text("NUM:date When , then ?\nHUM:ind Who is it ?\n" * 3)
    for label, wanted in ((None, "NUM:date"), ("coarse", "NUM")):
        items = read_items(tmp_path / "data", Layout(label=label), TEXT, None)
        assert (items.cells[0], items.table.labels[0]) == ("When , then ?", wanted)


def test_no_fasttext_label_is_missed_or_taken_for_text(tmp_path):
    path, lines = tmp_path / "data.txt", "__label__a one two\n  __label__b three four\n"
    path.write_text(lines)
    items = read_items(path, Layout(), TEXT, None)
    assert (items.table.labels.tolist(), list(items.cells)) == (
        ["a", "b"],
        ["one two", "three four"],
    )
    for last, cause in (
        ("__label__a five __label__b", "several"),
        ("five __label__b", "first word"),
    ):
        path.write_text(lines + last)
        with pytest.raises(InputError, match=f"line 3: .*{cause}"):
            read_items(path, Layout(), TEXT, None)
