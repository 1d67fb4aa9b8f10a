"""Shards get the care that a table gets, and their names are read for gaps and partitions."""

import shutil

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from drss_dl import InputError
from drss_dl.formats.shards.shard_sets import open_shard_set
from drss_dl.formats.tables.schema import Layout

LAYOUT = Layout()


def write(folder, name, /, **columns):
    (path := folder / name).parent.mkdir(parents=True, exist_ok=True)
    rows = np.random.default_rng(list(name.encode())).normal(size=(2, 3)).tolist()
    pq.write_table(pa.table({"e": rows, **columns}), path)


@pytest.mark.parametrize(
    "form",
    ["part-{}.parquet", "{:05}.parquet", "part-{:05}-{hash}.snappy.parquet", "day{}/data.parquet"],
)
def test_a_gap_is_a_missing_shard(tmp_path, form):
    for number in (0, 1, 3):
        write(tmp_path, form.format(number, hash=f"{number}abcdef" * 4), label=[0, 1])
    with pytest.raises(InputError, match=r"2\S* is missing"):
        open_shard_set(tmp_path, LAYOUT)
    assert len(open_shard_set(tmp_path, LAYOUT, check=False).X) == 6


def test_a_shard_that_is_there_twice(tmp_path):
    write(tmp_path, "a.parquet", label=[0, 1])
    shutil.copy(tmp_path / "a.parquet", tmp_path / "a copy.parquet")
    with pytest.raises(InputError, match="is a copy of"):
        open_shard_set(tmp_path / "*.parquet", LAYOUT)


def test_partitions_give_labels_below_a_folder_with_brackets(tmp_path):
    for name in ("label=cat/0.parquet", "label=big%20dog/0.parquet"):
        write(tmp_path / "set [1]", name)
    found = open_shard_set(tmp_path / "set [1]" / "*" / "*.parquet", LAYOUT)
    assert found.labels.tolist() == ["big dog", "big dog", "cat", "cat"]


def test_labels_and_ids_are_compared_across_shards(tmp_path):
    write(tmp_path, "a.parquet", label=["cat", "dog"], name=["p", "q"])
    write(tmp_path, "b.parquet", label=["cat ", "dog"], name=["r", "q"])
    assert set(open_shard_set(tmp_path, LAYOUT).labels) == {"cat", "dog"}
    with pytest.raises(InputError, match="The id 'q' is in both"):
        open_shard_set(tmp_path, Layout(id="name"))
    write(tmp_path, "c.parquet", label=["Cat", "dog"])
    with pytest.raises(InputError, match=r"c.parquet, row 1.*only in case"):
        open_shard_set(tmp_path, LAYOUT)


def test_whole_numbers_are_not_rounded_beside_float16(tmp_path):
    np.save(tmp_path / "a.npy", np.ones((1, 2), np.float16))
    np.save(tmp_path / "b.npy", np.full((1, 2), 2**24 + 1, np.int32))
    assert open_shard_set(tmp_path / "*.npy", Layout(label=None)).X[:][1, 0] == 2**24 + 1
