"""All that turns an image into an embedding: the backbone by name and hash, and the head."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any, Self

import torch
from torch import Tensor

from drss_dl.errors import InputError
from drss_dl.inputs import CPU
from drss_dl.storage import PathLike

BATCH_SIZE = 64


@dataclass(frozen=True, eq=False)
class Encoder:
    backbone: str
    weights: str | None  # where the backbone's state dict was; None for torchvision's own
    image_size: int
    identity: str  # `Backbone.identity`
    head_weight: Tensor
    head_bias: Tensor

    def __post_init__(self) -> None:
        for name in ("head_weight", "head_bias"):  # the head's owner may go on training it
            object.__setattr__(self, name, getattr(self, name).detach().clone())

    def embed(
        self, images: Iterable[Any], weights: PathLike | None = None, device: torch.device = CPU
    ) -> Tensor:
        """Embed paths or PIL images. `weights` says where the backbone's file is, if it moved."""
        from drss_dl.data.images import read_image, to_rgb
        from drss_dl.encoders.backbone import Backbone  # torchvision is slow to import

        location = self.weights if weights is None else str(weights)
        backbone = Backbone(self.backbone, location, self.image_size, device)
        if backbone.identity != self.identity:
            raise InputError(
                f"The {self.backbone} weights at {location} are not the ones that were certified, "
                "so their embeddings would not match the fingerprint."
            )
        stream = iter([images] if isinstance(images, str | Path) else images)
        opened = (read_image(Path(i)) if isinstance(i, str | Path) else to_rgb(i) for i in stream)
        parts = []
        while batch := [backbone.resize(image) for image in islice(opened, BATCH_SIZE)]:
            features = backbone.features(batch)
            parts.append(torch.nn.functional.linear(features, self.head_weight, self.head_bias))
        if not parts:
            raise InputError("There are no images to embed.")
        return torch.cat(parts)

    def pack(self) -> tuple[dict[str, Tensor], dict[str, Any]]:
        fields = {key: value for key, value in vars(self).items() if not key.startswith("head_")}
        return {"head_weight": self.head_weight, "head_bias": self.head_bias}, fields

    @classmethod
    def unpack(cls, tensors: dict[str, Tensor], fields: dict[str, Any]) -> Self:
        return cls(**fields, head_weight=tensors["head_weight"], head_bias=tensors["head_bias"])
