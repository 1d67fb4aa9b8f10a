"""Frozen feature extractors: any torchvision classifier without its last layer, or raw pixels."""

import hashlib
import pickle
from collections.abc import Mapping, Sequence
from functools import cached_property
from pathlib import Path

import numpy as np
import torch
import torchvision
from PIL import Image
from safetensors import SafetensorError
from safetensors.torch import load_file
from torch import Tensor, nn

from drss_dl.data.download import downloading
from drss_dl.encoders.streamline import streamlined
from drss_dl.errors import InputError, unknown_name
from drss_dl.inputs import CPU

PIXELS = "pixels"
IMAGENET_MEAN = (0.485, 0.456, 0.406)
IMAGENET_STD = (0.229, 0.224, 0.225)
PREPROCESSING = "rgb, bilinear resize to a square, imagenet statistics"  # part of every cache key


class Backbone:
    """Turns images into features.

    This is not an `nn.Module`, on purpose: no optimiser can reach its weights, and no call of
    `train()` can wake its batch norm. The network is built on first use, so a run whose features
    are cached never loads it.
    """

    def __init__(
        self, name: str, weights: str | None, image_size: int, device: torch.device = CPU
    ) -> None:
        known = [PIXELS, *torchvision.models.list_models(torchvision.models)]
        if name not in known:
            raise unknown_name("backbone", name, known)
        if not isinstance(image_size, int) or image_size < 1:
            raise InputError(f"The image size must be a whole number above 0, not {image_size!r}.")
        self.name, self.image_size, self.device = name, image_size, device
        self.weights = None if weights is None else Path(str(weights)).expanduser().absolute()
        if self.weights is not None and name == PIXELS:
            raise InputError("The pixels backbone has no weights. Did you mean backbone=resnet50?")
        if self.weights is not None and not self.weights.is_file():
            raise InputError(f"backbone.weights={weights} is not a file.")

    @cached_property
    def identity(self) -> str:
        """A hash of all that decides the features: network, weights and preprocessing."""
        if self.weights is not None:
            with self.weights.open("rb") as file:
                weights = hashlib.file_digest(file, "sha256").hexdigest()
        else:
            weights = "" if self.name == PIXELS else self._published_weights().url
        description = f"{self.name} {weights} {self.image_size} {PREPROCESSING}"
        return hashlib.sha256(description.encode()).hexdigest()

    def __call__(self, images: Sequence[Image.Image]) -> Tensor:
        """(len(images), width) float32 features, on the CPU."""
        return self.features([self.resize(image) for image in images])

    def resize(self, image: Image.Image) -> np.ndarray:
        return np.asarray(image.resize((self.image_size,) * 2, Image.Resampling.BILINEAR))

    def features(self, resized: Sequence[np.ndarray]) -> Tensor:
        network = self._network
        batch = torch.from_numpy(np.stack(resized)).to(self.device).permute(0, 3, 1, 2) / 255
        mean, std = (batch.new_tensor(v).view(3, 1, 1) for v in (IMAGENET_MEAN, IMAGENET_STD))
        with torch.no_grad():
            features: Tensor = network(batch.sub_(mean).div_(std))
        return features.cpu()

    @cached_property
    def _network(self) -> nn.Module:
        if self.name == PIXELS:
            return nn.Flatten()
        with torch.random.fork_rng(devices=[]):  # the random initial weights are all replaced
            network = self._load().eval().requires_grad_(False)
            probe = torch.randn(1, 3, self.image_size, self.image_size, device=CPU)
        try:
            network(probe)
        except (AssertionError, RuntimeError) as error:
            raise InputError(
                f"{self.name} cannot take dataset.image_size={self.image_size}: {error}"
            ) from None
        return streamlined(network, probe).to(self.device)

    def _published_weights(self) -> torchvision.models.WeightsEnum:
        return torchvision.models.get_model_weights(self.name).DEFAULT

    def _load(self) -> nn.Module:
        network: nn.Module
        if self.weights is None:
            with downloading(f"the ImageNet weights of {self.name}"):
                network = torchvision.models.get_model(self.name, weights=self._published_weights())
            _remove_last_layer(network)
            return network
        network = torchvision.models.get_model(self.name, weights=None)
        removed = _remove_last_layer(network)
        state = _read_state_dict(self.weights)
        try:
            network.load_state_dict({k: v for k, v in state.items() if not k.startswith(removed)})
        except RuntimeError as error:
            cause = str(error).splitlines()[1].strip()[:200]
            raise InputError(f"{self.weights} does not fit {self.name}. {cause}") from None
        return network


def _remove_last_layer(network: nn.Module) -> str:
    """Make the network return its features. Returns the prefix of the keys that went."""
    linear = [name for name, module in network.named_modules() if isinstance(module, nn.Linear)]
    if not linear:  # SqueezeNet classifies with a convolution
        network.classifier = nn.AdaptiveAvgPool2d(1)
        return "classifier."
    parent, _, leaf = linear[-1].rpartition(".")
    setattr(network.get_submodule(parent), leaf, nn.Identity())
    return linear[-1] + "."


def _read_state_dict(path: Path) -> Mapping[str, Tensor]:
    try:
        if path.suffix == ".safetensors":
            return load_file(path)
        state = torch.load(path, map_location="cpu", weights_only=True)
    except (pickle.UnpicklingError, SafetensorError, RuntimeError, EOFError, LookupError, OSError):
        raise InputError(
            f"{path} is damaged, or holds more than tensors. "
            "Save the weights with torch.save(model.state_dict(), path)."
        ) from None
    if not isinstance(state, Mapping) or not all(isinstance(v, Tensor) for v in state.values()):
        raise InputError(f"{path} is not a state dict: a mapping from names to tensors.")
    return state
