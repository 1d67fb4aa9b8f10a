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
from drss_dl.models.hub import HubModel, Reloading, library

PREPROCESSING, JOINT = "preprocessor_config.json", "processor_config.json"
# How those architectures classify that have no pooled output, or no weights for it.
CLASS_TOKEN = ("vit", "deit", "vit_msn", "vit_mae")
MEAN_OF_PATCHES = ("ijepa",)


class HubBackbone(Reloading):
    """With `legacy` it takes the first token of any such model, as versions before 0.4 did."""

    def __init__(
        self, model: HubModel, device: torch.device, precision: str, legacy: bool = False
    ) -> None:
        self.model, self.name, self.device, self.precision = model, model.name, device, precision
        self._dtype, self._legacy = precision_named(precision), legacy
        self._type = (model.settings("config.json") or {}).get("model_type")
        settings = next(filter(model.file, (PREPROCESSING, JOINT)), None)
        if settings is None:
            raise InputError(f"{model.name} has no {PREPROCESSING}, so it is not for images.")
        if legacy and self._type == "vit_mae":
            raise InputError(
                f"This model was trained on embeddings for which {model.name} hid patches at "
                "random, so they cannot be repeated. Train again."
            )
        self.identity = f"{model.digest(settings)} {precision}"
        is_new = not legacy and self._type in ("vit_mae", *MEAN_OF_PATCHES)
        self.cache_key = f"{self.identity} {device.type}" + " pooled" * is_new

    def probe(self) -> Tensor:
        """The features of one fixed picture. It refuses a model that cannot repeat them."""
        ramp = np.arange(64 * 64 * 3).reshape(64, 64, 3) * 7 % 251
        try:
            pixels = self.resize(Image.fromarray(ramp.astype(np.uint8)))
            first, second = (self.features([pixels])[0] for _ in range(2))
        except InputError:
            raise
        except (TypeError, ValueError, RuntimeError, AttributeError, LookupError) as error:
            cause = str(error).strip().splitlines()[0][:200]
            raise InputError(
                f"{self.name} cannot embed an image by its pixels alone: {cause}"
            ) from None
        if (first - second).norm() > 1e-4 * first.norm():
            raise InputError(f"{self.name} gives one image another embedding each time.")
        return first

    def resize(self, image: Image.Image) -> np.ndarray:
        pixels: np.ndarray = self.processor(image, return_tensors="pt")["pixel_values"][0].numpy()
        return pixels

    def features(self, resized: Sequence[np.ndarray]) -> Tensor:
        if len({pixels.shape for pixels in resized}) > 1:  # some models keep each image's shape
            return torch.cat([self.features([pixels]) for pixels in resized])
        batch = torch.from_numpy(np.stack(resized)).to(self.device, self._dtype)
        with torch.no_grad(), full_precision(self.device):
            return self.pooled(batch).cpu().float()

    def pooled(self, batch: Tensor) -> Tensor:
        network, more = self.network, {}
        if self._type == "vit_mae":  # which shuffles the patches by this noise
            order = torch.arange(
                network.embeddings.patch_embeddings.num_patches, device=batch.device
            )
            more["noise"] = order.float().expand(batch.shape[0], -1)
        found = getattr(network, "get_image_features", network)(pixel_values=batch, **more)
        if isinstance(found, Tensor):
            return found.flatten(1)
        if self._pools and (pooled := getattr(found, "pooler_output", None)) is not None:
            return torch.flatten(pooled, 1)
        states: Tensor = found.last_hidden_state
        if states.ndim != 3 or not (self._legacy or self._type in (*CLASS_TOKEN, *MEAN_OF_PATCHES)):
            raise InputError(
                f"It is not known how {self.name}, a {self._type}, gives one vector for an image. "
                "Embed the images yourself, and use dataset=embeddings."
            )
        return (
            states.mean(1) if self._type in MEAN_OF_PATCHES and not self._legacy else states[:, 0]
        )

    @cached_property
    def processor(self) -> Any:
        with self.model.loading():
            kind = library("transformers").AutoImageProcessor
            return kind.from_pretrained(self.model.folder, trust_remote_code=False)

    @cached_property
    def network(self) -> Any:
        with self.model.loading():
            kind = library("transformers").AutoModel
            network, self._pools = self.model.require_weights(kind, trust_remote_code=False)
        if self._type == "vit_mae":
            vars(network.config)["mask_ratio"] = 0
        return network.eval().requires_grad_(False).to(self.device, self._dtype)
