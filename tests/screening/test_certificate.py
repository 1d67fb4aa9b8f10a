import dataclasses

import pytest
import torch

from drss_dl import InputError, L2Ball, load_certificate, screen_samples
from drss_dl._support import storage
from tests.datasets import blobs


@pytest.fixture
def certificate():
    return screen_samples(*blobs(), 20, L2Ball(0.5), rule="sphere")


@pytest.fixture
def path(certificate, tmp_path):
    certificate.save(tmp_path / "certificate")
    return tmp_path / "certificate"


def test_a_saved_certificate_comes_back_whole(certificate, path):
    loaded = load_certificate(path)
    assert loaded.rate > 0
    for field in dataclasses.fields(certificate):
        before, after = getattr(certificate, field.name), getattr(loaded, field.name)
        assert torch.equal(before, after) if torch.is_tensor(before) else before == after


def test_every_truncation_is_refused(path):
    content = path.read_bytes()
    for length in range(0, len(content), 97):
        path.write_bytes(content[:length])
        with pytest.raises(InputError, match="truncated"):
            load_certificate(path)


def test_a_flipped_verdict_is_refused(path):
    content = path.read_bytes()
    path.write_bytes(content[:-1] + bytes([content[-1] ^ 1]))
    with pytest.raises(InputError, match="checksum"):
        load_certificate(path)


def test_a_newer_version_is_refused(certificate, path):
    dataclasses.replace(certificate.FORMAT, version=certificate.FORMAT.version + 1).write(
        path, *certificate.pack()
    )
    with pytest.raises(InputError, match="newer drss-dl"):
        load_certificate(path)


def test_a_failed_save_leaves_the_old_file(certificate, path, monkeypatch):
    def full_disk(_):
        raise OSError("disk full")

    before = path.read_bytes()
    monkeypatch.setattr(storage.os, "fsync", full_disk)
    with pytest.raises(OSError, match="disk full"):
        dataclasses.replace(certificate, lam=1.0).save(path)
    assert [file.read_bytes() for file in path.parent.iterdir()] == [before]


def test_the_fingerprint_notices_any_change(certificate):
    X, y = blobs()
    certificate.verify(X, y)
    for other in ((X + 1e-12, y), (X, -y), (X[::-1], y[::-1])):
        with pytest.raises(InputError, match="fingerprint"):
            certificate.verify(*other)


def test_it_states_its_scope(certificate):
    assert "last layer only" in repr(certificate)
