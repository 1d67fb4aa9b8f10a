"""Each network gets the preprocessing that its weights were trained with."""

import re

import numpy as np
import pytest
import torch
import torchvision
from PIL import Image

from drss_dl.models.encoder import Encoder
from drss_dl.models.images.backbone import Backbone, cpu_has_bf16, first_preprocessing

IMAGE = Image.fromarray(np.random.default_rng(0).integers(0, 256, (20, 20, 3), dtype=np.uint8))


def test_every_torchvision_classifier_has_its_weights_own_settings():
    seen = set()
    for name in torchvision.models.list_models(torchvision.models):
        theirs = torchvision.models.get_model_weights(name).DEFAULT.transforms(
            crop_size=32, resize_size=32
        )
        backbone = Backbone(name, None, 32)
        backbone.network = torch.nn.Flatten()
        torch.testing.assert_close(backbone([IMAGE])[0], theirs(IMAGE).flatten(), msg=name)
        seen.add(backbone.preprocessing)
    assert len(seen) >= 4


@pytest.mark.parametrize(
    ("name", "auxiliary"), [("googlenet", False), ("googlenet", True), ("inception_v3", True)]
)
@pytest.mark.thorough
def test_local_inception_weights_keep_their_input_transform(name, auxiliary, tmp_path):
    network = torchvision.models.get_model(
        name, aux_logits=auxiliary, init_weights=False, transform_input=True
    ).eval()
    first = next(network.parameters())
    for parameter in network.parameters():  # or the input would fade out on its way through
        if parameter.ndim == 4:
            torch.nn.init.kaiming_normal_(parameter)
    torch.save(network.state_dict(), tmp_path / "weights")
    network.fc = torch.nn.Identity()
    steps = torchvision.models.get_model_weights(name).DEFAULT.transforms(
        crop_size=80, resize_size=80
    )
    expected = network(steps(IMAGE)[None].to(first))
    backbone = Backbone(name, tmp_path / "weights", 80)
    torch.testing.assert_close(
        backbone([IMAGE]), expected, atol=1e-3 * expected.max().item(), rtol=0
    )

    old = Backbone(name, tmp_path / "weights", 80, preprocessing=first_preprocessing(name, False))
    stored = Encoder(name, str(tmp_path / "weights"), 80, old.identity, None, None)
    assert torch.equal(stored.embed([IMAGE]), old([IMAGE]))
    assert (old([IMAGE]) - expected).abs().max() > 0.01 * expected.max()


def test_densenets_published_keys(tmp_path):
    state = torchvision.models.densenet121().state_dict()
    dotted = {
        re.sub(r"(layer\d+\.(norm|conv))(\d)", r"\1.\3", key): value
        for key, value in state.items()
        if "num_batches" not in key
    }
    assert "features.denseblock1.denselayer1.norm.1.weight" in dotted
    torch.save(dotted, tmp_path / "weights")
    assert Backbone("densenet121", tmp_path / "weights", 32)([IMAGE]).shape == (1, 1024)


def test_the_device_and_the_precision_are_in_the_cache_key():
    settings = [("cpu", "fp32"), ("cuda", "fp32"), ("cpu", "bf16")]
    backbones = [
        Backbone("pixels", None, 4, torch.device(device), precision)
        for device, precision in settings
    ]
    assert len({backbone.cache_key for backbone in backbones}) == 3
    exact, rough = backbones[0]([IMAGE]), backbones[2]([IMAGE])
    assert 0 < (exact - rough).abs().max() < 0.02


@pytest.mark.parametrize(
    ("precision", "fast", "warned"), [("bf16", False, 1), ("bf16", True, 0), ("fp32", False, 0)]
)
def test_bf16_warns_once_on_a_processor_that_lacks_it(
    tmp_path, monkeypatch, recwarn, precision, fast, warned
):
    assert isinstance(cpu_has_bf16(), bool)
    monkeypatch.setattr("drss_dl.models.images.backbone.cpu_has_bf16", lambda: fast)
    torch.save(torchvision.models.resnet18().state_dict(), tmp_path / "weights")
    backbone = Backbone("resnet18", tmp_path / "weights", 32, precision=precision)
    assert backbone([IMAGE]).equal(backbone([IMAGE]))
    assert sum("slower than fp32" in str(each.message) for each in recwarn) == warned
