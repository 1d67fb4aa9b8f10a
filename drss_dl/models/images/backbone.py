"""Frozen feature extractors: a torchvision or timm network without its last layer, or pixels."""

import hashlib
import warnings
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path

import numpy as np
import torch
from PIL import Image
from torch import Tensor, nn

from drss_dl._support.errors import InputError
from drss_dl._support.inputs import CPU
from drss_dl._support.precision import PRECISIONS, full_precision, precision_named
from drss_dl._support.storage import Stamp, digest_file
from drss_dl.models.images.networks import (
    PIXELS,
    RESCALING,
    Preprocessing,
    check_name,
    load_network,
    published,
)
from drss_dl.models.images.streamline import streamlined


class Backbone:
    """Turns images into features.

    This is not an `nn.Module`, on purpose: no optimiser can reach its weights, and no call of
    `train()` can wake its batch norm. The network is built on first use, so a run whose features
    are cached never loads it.
    """

    def __init__(
        self,
        name: str,
        weights: str | Path | None,
        image_size: int,
        device: torch.device = CPU,
        precision: str = "fp32",
        preprocessing: Preprocessing | None = None,  # by default, the weights' own
    ) -> None:
        check_name(name)
        if not isinstance(image_size, int) or image_size < 1:
            raise InputError(f"The image size must be a whole number above 0, not {image_size!r}.")
        precision_named(precision)
        self.name, self.image_size, self.device, self.precision = (
            name,
            image_size,
            device,
            precision,
        )
        self.weights = None if weights is None else Path(str(weights)).expanduser().absolute()
        if self.weights is not None and name == PIXELS:
            raise InputError("The pixels backbone has no weights. Did you mean backbone=resnet50?")
        if self.weights is not None and not self.weights.is_file():
            raise InputError(f"backbone.weights={weights} is not a file.")
        self._stamp = self.weights and Stamp(self.weights)
        self._file_hash = "" if self.weights is None else digest_file(self.weights)
        self._address, own = published(name, self._file_hash)
        self.preprocessing = preprocessing or own

    @property
    def identity(self) -> str:
        """A hash of all that decides the features: network, weights, preprocessing, precision."""
        steps = "rgb, bilinear resize to a square, imagenet statistics"  # as version 1 spelt it
        if self.preprocessing != first_preprocessing(self.name, self.weights is None):
            steps = repr(tuple(self.preprocessing))
        steps += "" if self.precision == "fp32" else f" {self.precision}"
        description = f"{self.name} {self._file_hash or self._address} {self.image_size} {steps}"
        return hashlib.sha256(description.encode()).hexdigest()

    @property
    def cache_key(self) -> str:
        """Kinds of device round differently, so they do not share features."""
        return self.identity + ("" if self.device.type == "cpu" else f" {self.device.type}")

    def __call__(self, images: Sequence[Image.Image]) -> Tensor:
        """(len(images), width) float32 features, on the CPU."""
        return self.features([self.resize(image) for image in images])

    def resize(self, image: Image.Image) -> np.ndarray:
        method = Image.Resampling[self.preprocessing.interpolation.upper()]
        return np.asarray(image.resize((self.image_size,) * 2, method))

    def features(self, resized: Sequence[np.ndarray]) -> Tensor:
        network = self.network
        batch = torch.from_numpy(np.stack(resized)).to(self.device).permute(0, 3, 1, 2) / 255
        mean, std = (batch.new_tensor(values).view(3, 1, 1) for values in self.preprocessing[:2])
        with torch.no_grad(), full_precision(self.device):
            features: Tensor = network(batch.sub_(mean).div_(std).to(PRECISIONS[self.precision]))
        return features.cpu().float()

    @cached_property
    def network(self) -> nn.Module:
        if self.name == PIXELS:
            return nn.Flatten()
        if self.precision == "bf16" and self.device.type == "cpu" and not cpu_has_bf16():
            warnings.warn(
                "torch has no fast bf16 kernels for this processor, so backbone.precision=bf16 "
                "can be many times slower than fp32.",
                stacklevel=2,
            )
        with torch.random.fork_rng(devices=[]):  # the random initial weights are all replaced
            network = load_network(self.name, self.weights, self.preprocessing.transform_input)
            probe = torch.randn(1, 3, self.image_size, self.image_size, device=CPU)
        if self._stamp:
            self._stamp.require_unchanged()
        try:
            network = streamlined(network.eval().requires_grad_(False), probe)
        except (AssertionError, RuntimeError) as error:
            raise InputError(
                f"{self.name} cannot take dataset.image_size={self.image_size}: {error}"
            ) from None
        return network.to(self.device, PRECISIONS[self.precision])


def cpu_has_bf16() -> bool:
    """Whether oneDNN takes bf16 here. Without it, torch falls back on reference loops."""
    built: bool = torch.backends.mkldnn.is_available()
    return built and torch.ops.mkldnn._is_mkldnn_bf16_supported()


def first_preprocessing(name: str, downloaded: bool) -> Preprocessing:
    """What a model of format version 1 was made with."""
    return Preprocessing(transform_input=downloaded and name in RESCALING)
