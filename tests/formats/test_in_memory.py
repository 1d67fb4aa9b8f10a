"""DataFrames and arrays, beside files."""

import numpy as np
import pandas as pd
import pytest

from drss_dl import InputError, Run
from drss_dl.formats.tables.reader import read_table
from drss_dl.formats.tables.schema import Layout
from tests.datasets import blobs

X, Y = blobs(80, 2, separation=2)
FRAME = pd.DataFrame({"a": X[:, 0], "b": X[:, 1], "label": np.where(Y > 0, "yes", "no")})
QUICK = {"kind": "table", "rule": "sphere", "lam": 1, "report": {"scales": []}, "progress": False}
FORMS = {
    "frame": lambda rows, _: rows,
    "arrays": lambda rows, _: (rows[["a", "b"]].to_numpy(), rows.label.to_numpy()),
    "csv": lambda rows, path: rows.to_csv(path, sep=";", decimal=",", index=False) or path,
}


@pytest.mark.parametrize(
    ("first", "batch"), [("csv", "frame"), ("csv", "arrays"), ("frame", "csv"), ("frame", "arrays")]
)
def test_an_export_joins_them_in_the_format_of_its_name(tmp_path, first, batch):
    data = FORMS[first](FRAME[:60], tmp_path / "t.csv")
    run = Run.train(data, tmp_path / "run", keep={"share": 1}, **QUICK)
    other = "no" if Y[0] > 0 else "yes"
    run = run.update(add=FORMS[batch](FRAME[60:], tmp_path / "t.csv"), relabel={"0": other})
    for name in ("all.csv", "all.tsv", "all.parquet", "all.jsonl"):
        table = read_table(run.export(tmp_path / name))
        assert (table.feature_names, list(table.labels)) == (["a", "b"], [other, *FRAME.label[1:]])
        assert np.array_equal(table.X, X)
    assert pd.read_parquet(tmp_path / "all.parquet").a.dtype == float


@pytest.mark.parametrize("scale", [True, False])
def test_the_rows_that_a_model_takes(tmp_path, scale):
    model = Run.train(FRAME, tmp_path / "run", dataset={"scale": scale}, **QUICK).model
    rows = FRAME[["a", "b"]][:6].mask(np.eye(6, 2, dtype=bool))
    expected = model.decision_function(rows).tolist()
    assert model.decision_function(rows.to_numpy()).tolist() == expected
    for wrong in (rows.iloc[2], FRAME.iloc[0], rows.to_dict("records")):
        with pytest.raises(InputError, match="as a DataFrame"):
            model.predict(wrong)


@pytest.mark.parametrize("form", ["parquet", "excel"])
def test_typed_numbers_are_not_spelt_out(tmp_path, form):
    frame = pd.DataFrame({"a": [0.5, np.nan, 1e-7], "id": [7, 9, 8], "label": [2.0, 1.0, 2.0]})
    path = tmp_path / f"t.{form.replace('excel', 'xlsx')}"
    getattr(frame, f"to_{form}")(path, index=False)
    table = read_table(path, Layout(id="id"))
    np.testing.assert_array_equal(table.X[:, 0], frame.a)
    assert (table.ids, table.labels.tolist()) == (("7", "9", "8"), [2, 1, 2])
    assert "arrow" not in vars(table.sheet.columns[0])
