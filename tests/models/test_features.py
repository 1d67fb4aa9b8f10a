import argparse
import urllib.error
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
import torchvision
from torchvision.transforms import v2

from drss_dl import InputError
from drss_dl._support.precision import full_precision
from drss_dl.formats.images.pictures import ImageArray
from drss_dl.models.cache import Cache
from drss_dl.models.images import features
from drss_dl.models.images.backbone import Backbone
from drss_dl.models.images.features import extract_features
from drss_dl.models.images.networks import Preprocessing
from drss_dl.models.images.streamline import streamlined

PIXELS = Backbone("pixels", None, 8)


@pytest.fixture
def images(monkeypatch):
    monkeypatch.setattr(features, "SHARD_SIZE", 4)
    pixels = np.random.default_rng(0).integers(0, 256, (10, 12, 9, 3), dtype=np.uint8)
    return ImageArray(pixels, list("abcdefghij"), ["x", "y"] * 5)


@pytest.mark.parametrize("name", ["resnet18", "mobilenet_v3_small", "squeezenet1_1"])
def test_features_are_those_of_torchvision_in_eval_mode(name, images, tmp_path):
    torch.manual_seed(0)
    network = torchvision.models.get_model(name)
    for _ in range(20):  # gives batch norm some statistics
        network(torch.randn(4, 3, 32, 32))
    torch.save(network.state_dict(), tmp_path / "weights.pth")
    last = {"resnet18": "fc", "mobilenet_v3_small": "classifier.3", "squeezenet1_1": "classifier"}
    seen = []
    network.get_submodule(last[name]).register_forward_pre_hook(lambda _, x: seen.append(x[0]))
    prepare = v2.Compose([v2.Resize((32, 32)), v2.ToImage(), v2.ToDtype(torch.float32, True)])
    batch = torch.stack([prepare(images.load(i)) for i in range(10)])
    network.eval()(v2.Normalize(*Preprocessing()[:2])(batch))
    expected = seen[0].mean((2, 3)) if seen[0].ndim == 4 else seen[0]
    found = extract_features(images, Backbone(name, tmp_path / "weights.pth", 32), batch_size=3)
    torch.testing.assert_close(found.values, expected, atol=1e-4, rtol=1e-4)


def test_the_cache_key_follows_images_weights_and_size(images, tmp_path):
    cache = Cache(tmp_path)
    assert [extract_features(images, PIXELS, cache).n_computed for _ in range(2)] == [10, 0]
    assert extract_features(images, Backbone("pixels", None, 6), cache).n_computed == 10
    images.pixels[9, 0, 0, 0] ^= 1
    assert extract_features(images, PIXELS, cache).n_computed == 1
    fewer = ImageArray(images.pixels[:0:-1], images.ids[1:], images.labels[1:])
    found = extract_features(fewer, PIXELS, cache)
    assert found.n_computed == 0
    assert torch.equal(found.values, extract_features(fewer, PIXELS).values)
    identities = set()
    for content in (b"one", b"two"):
        (tmp_path / "weights").write_bytes(content)
        identities.add(Backbone("resnet18", tmp_path / "weights", 32).identity)
    assert len(identities) == 2


def test_an_interrupted_pass_resumes(images, tmp_path, monkeypatch):
    def load(index):
        if index == 6:
            raise KeyboardInterrupt
        return ImageArray.load(images, index)

    with monkeypatch.context() as patch:
        patch.setattr(images, "load", load)
        with pytest.raises(KeyboardInterrupt):
            extract_features(images, PIXELS, Cache(tmp_path))
    resumed = extract_features(images, PIXELS, Cache(tmp_path))
    assert resumed.n_computed == 6
    assert torch.equal(resumed.values, extract_features(images, PIXELS).values)


def test_only_a_run_on_the_same_samples_waits(images, tmp_path, monkeypatch):
    cache, twins = Cache(tmp_path), []
    other, same = (
        ImageArray(own, images.ids, images.labels) for own in (~images.pixels, images.pixels)
    )

    def load(index):
        if index == 6:  # in the middle of a pass
            assert pool.submit(extract_features, other, PIXELS, cache).result(60).n_computed == 10
            twins.append(pool.submit(extract_features, same, PIXELS, cache))
        return ImageArray.load(images, index)

    monkeypatch.setattr(images, "load", load)
    with ThreadPoolExecutor(1) as pool:
        assert extract_features(images, PIXELS, cache).n_computed == 10
    assert twins[0].result().n_computed == 0


def test_full_precision_lasts_until_its_last_user_leaves():
    if not hasattr(torch.backends, "fp32_precision"):
        pytest.skip("needs a later torch")
    before = torch.backends.fp32_precision
    with ThreadPoolExecutor(1) as pool:
        theirs = full_precision(torch.device("cpu"))
        pool.submit(theirs.__enter__).result()
        with full_precision(torch.device("cpu")):
            pool.submit(theirs.__exit__, None, None, None).result()
            assert torch.backends.fp32_precision == "ieee"
    assert torch.backends.fp32_precision == before != "ieee"


def test_the_shards_of_an_earlier_version_move_into_the_cache(images, tmp_path):
    cache, values = Cache(tmp_path), extract_features(images, PIXELS).values
    key = features._key(PIXELS, [images.digest(row) for row in range(4)])
    cache.fetch(key, lambda: {"features": values[:4]})
    found = extract_features(images, PIXELS, cache)
    assert (found.n_computed, list(tmp_path.glob("*.safetensors"))) == (6, [])
    assert torch.equal(found.values, values)


def test_a_damaged_cache_is_rebuilt(images, tmp_path):
    first = extract_features(images, PIXELS, Cache(tmp_path))
    cut, flipped, swapped = sorted(tmp_path.glob("*/*.safetensors"))
    swapped.write_bytes(cut.read_bytes())
    cut.write_bytes(cut.read_bytes()[:-5])
    flipped.write_bytes(flipped.read_bytes()[:-4] + b"oops")
    second = extract_features(images, PIXELS, Cache(tmp_path))
    assert second.n_computed == 10
    assert torch.equal(first.values, second.values)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ({"conv1.weight": torch.zeros(64, 3, 7, 7)}, "does not fit resnet18. Missing key"),
        ({"args": argparse.Namespace()}, "holds more than tensors"),
        ([torch.zeros(1)], "not a state dict"),
    ],
)
def test_unusable_weights_are_never_replaced_by_random_ones(content, message, images, tmp_path):
    torch.save(content, tmp_path / "weights.pth")
    with pytest.raises(InputError, match=message):
        extract_features(images, Backbone("resnet18", tmp_path / "weights.pth", 32))


def test_no_network_names_the_two_keys(images, tmp_path, monkeypatch):
    def unreachable(*args, **kwargs):
        raise urllib.error.URLError("unreachable")

    monkeypatch.setenv("TORCH_HOME", str(tmp_path))
    monkeypatch.setattr(torch.hub, "urlopen", unreachable)
    with pytest.raises(InputError, match=r"dataset\.root.*backbone\.weights"):
        extract_features(images, Backbone("resnet18", None, 32))


@pytest.mark.parametrize("name", ["resnet18", "mobilenet_v3_small", "shufflenet_v2_x0_5"])
def test_streamlining_keeps_the_features(name):
    network = torchvision.models.get_model(name)
    network(torch.randn(4, 3, 32, 32))  # in training mode, to give batch norm some statistics
    network.eval().requires_grad_(False)
    fast, images = streamlined(network, torch.randn(1, 3, 32, 32)), torch.randn(3, 3, 32, 32)
    assert not any(isinstance(module, torch.nn.BatchNorm2d) for module in fast.modules())
    torch.testing.assert_close(fast(images), network(images), atol=1e-5, rtol=1e-4)
