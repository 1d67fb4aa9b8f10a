"""Parquet files whose cells are larger, or finer, than they seem."""

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from drss_dl import InputError
from drss_dl.formats.shards.shard_sets import open_shard_set
from drss_dl.formats.tables.parquet import unpacked_sizes
from drss_dl.formats.tables.reader import read_table
from drss_dl.formats.tables.schema import Layout
from drss_dl.formats.tables.sheets import _values

CELLS = ["x" * 5000, "y" * 5000] * 50
DELTA = {"use_dictionary": False, "column_encoding": {"note": "DELTA_BYTE_ARRAY"}}
FORMS = {
    "text": (pa.array(CELLS), {}),
    "categories": (pa.array(CELLS).dictionary_encode(), {}),
    "large": (pa.array(CELLS, pa.large_string()), {}),
    "lists": (pa.array([[cell] for cell in CELLS]), {}),
    "records": (pa.array([{"n": 1, "bytes": cell.encode()} for cell in CELLS]), {}),
    "maps": (pa.array([[(1, cell)] for cell in CELLS], pa.map_(pa.int8(), pa.string())), {}),
    "fixed": (pa.array(CELLS, pa.binary(5000)), {}),
    "prefixes": (pa.array(sorted(CELLS)), DELTA),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_repeated_cell_counts_each_time(tmp_path, monkeypatch, form):
    cells, options = FORMS[form]
    table = pa.table({"a": np.arange(100) / 2, "note": cells, "label": [0, 1] * 50})
    pq.write_table(table, path := tmp_path / "t", row_group_size=60, **options)
    assert sum(size.total for size in unpacked_sizes(path)) == 500_000
    assert len(read_table(path).X) == 100
    monkeypatch.setattr("drss_dl.formats.tables.content.MAX_TEXT_BYTES", 100_000)
    with pytest.raises(InputError, match="over the limit"):
        read_table(path)


def test_a_repeated_label_in_a_shard(tmp_path, monkeypatch):
    pq.write_table(pa.table({"e": [[1.0, 2.0]] * 100, "label": CELLS}), tmp_path / "0.parquet")
    monkeypatch.setattr("drss_dl.formats.tables.content.MAX_TEXT_BYTES", 100_000)
    with pytest.raises(InputError, match="over the limit"):
        open_shard_set(tmp_path, Layout())


def test_nanoseconds_need_no_pandas():
    class WithoutPandas:
        type = pa.timestamp("ns")
        cast = pa.array([10**18 + 1], type).cast

        def to_pylist(self):
            raise ValueError

    assert _values(WithoutPandas()) == ["2001-09-09 01:46:40.000000001"]


def test_float16(tmp_path):
    halves = pa.array(np.float16([0.5, 2]))
    pq.write_table(pa.table({"a": halves, "label": [0, 1]}), tmp_path / "t")
    assert read_table(tmp_path / "t").X.tolist() == [[0.5], [2]]
