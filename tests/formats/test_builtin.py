import hashlib
import pickle
import urllib.error
import urllib.request

import numpy as np
import pytest
from torchvision.datasets import CIFAR10

from drss_dl import InputError
from drss_dl.formats.images.builtin import cifar10
from drss_dl.samples.splits import split_by_class

PIXELS = np.random.default_rng(0).integers(0, 256, (10, 3072), dtype=np.uint8)


def assert_cats_and_dogs(images):
    assert list(images.labels) == ["cat", "dog"] * 5
    assert list(images.ids)[:3] == ["3", "5", "13"]
    np.testing.assert_array_equal(images.load(1), PIXELS[5].reshape(3, 32, 32).transpose(1, 2, 0))


def test_binary_batches(tmp_path):
    for number in range(1, 6):
        records = np.column_stack([np.arange(10, dtype=np.uint8), PIXELS])
        records.tofile(tmp_path / f"data_batch_{number}.bin")
    assert_cats_and_dogs(cifar10(tmp_path, ["dog", "cat"], "unused"))
    (tmp_path / "data_batch_4.bin").write_bytes(b"cut")
    with pytest.raises(InputError, match=r"data_batch_4\.bin is missing or truncated"):
        cifar10(tmp_path, None, "unused")


def test_python_batches_open_only_with_the_official_checksums(tmp_path, monkeypatch):
    folder = tmp_path / "cifar-10-batches-py"
    folder.mkdir()
    content = pickle.dumps({"data": PIXELS, "labels": list(range(10)), "label_names": []})
    names = [f"data_batch_{number}" for number in range(1, 6)]
    for name in [*names, "batches.meta"]:
        (folder / name).write_bytes(content)
    with pytest.raises(InputError, match="were not opened"):
        cifar10(tmp_path, None, "unused")
    checksum = hashlib.md5(content).hexdigest()
    monkeypatch.setattr(CIFAR10, "train_list", [[name, checksum] for name in names])
    monkeypatch.setattr(CIFAR10, "test_list", [])
    monkeypatch.setitem(CIFAR10.meta, "md5", checksum)
    assert_cats_and_dogs(cifar10(tmp_path, ["dog", "cat"], "unused"))
    assert_cats_and_dogs(cifar10(None, ["dog", "cat"], tmp_path))  # as after a download


def test_no_network_names_the_two_keys(tmp_path, monkeypatch):
    def unreachable(*args, **kwargs):
        raise urllib.error.URLError("unreachable")

    monkeypatch.setattr(urllib.request, "urlopen", unreachable)
    with pytest.raises(InputError, match=r"dataset\.root.*backbone\.weights"):
        cifar10(None, None, tmp_path)


def test_the_split_is_by_class_and_seeded():
    labels = np.array(["a"] * 50 + ["b"] * 10)
    split = split_by_class(labels, [6, 2, 2], seed=0)
    assert [(labels[part] == "b").sum() for part in split] == [6, 2, 2]
    assert sorted(np.concatenate(split)) == list(range(60))
    assert list(split.test) == list(split_by_class(labels, [6, 2, 2], seed=0).test)
    assert list(split.test) != list(split_by_class(labels, [6, 2, 2], seed=1).test)
    assert len(split_by_class(labels, None, seed=0).train) == 60
