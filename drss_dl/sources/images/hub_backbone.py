"""A frozen image model of the hub, with its own preprocessing and pooling."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from drss_dl._support.errors import InputError
from drss_dl._support.precision import full_precision, precision_named
from drss_dl.sources.hub import HubModel

PREPROCESSING = "preprocessor_config.json"


class HubBackbone:
    def __init__(self, model: HubModel, device: torch.device, precision: str) -> None:
        self.model, self.name, self.device, self.precision = model, model.name, device, precision
        self._dtype = precision_named(precision)
        if model.file(PREPROCESSING) is None:
            raise InputError(f"{model.name} has no {PREPROCESSING}, so it is not for images.")
        self.identity = f"{model.digest(PREPROCESSING)} {precision}"
        self.cache_key = f"{self.identity} {device.type}"

    def resize(self, image: Image.Image) -> np.ndarray:
        pixels: np.ndarray = self._processor(image, return_tensors="pt")["pixel_values"][0].numpy()
        return pixels

    def features(self, resized: Sequence[np.ndarray]) -> Tensor:
        if len({pixels.shape for pixels in resized}) > 1:  # some models keep each image's shape
            return torch.cat([self.features([pixels]) for pixels in resized])
        network, pools = self._network
        batch = torch.from_numpy(np.stack(resized)).to(self.device, self._dtype)
        with torch.no_grad(), full_precision(self.device):
            found = getattr(network, "get_image_features", network)(pixel_values=batch)
        if not isinstance(found, Tensor):
            pooled = getattr(found, "pooler_output", None) if pools else None
            if pooled is None and found.last_hidden_state.ndim != 3:
                raise InputError(f"{self.name} gives no one vector for an image.")
            found = found.last_hidden_state[:, 0] if pooled is None else pooled  # the class token
        features: Tensor = found.flatten(1).cpu().float()
        return features

    @cached_property
    def _processor(self) -> Any:
        return self.model.load("AutoImageProcessor")

    @cached_property
    def _network(self) -> tuple[Any, bool]:
        network, pools = self.model.network()
        return network.to(self.device, self._dtype), pools
