"""Images through a backbone: the functions of `EncoderKind`."""

import logging
from collections.abc import Sequence
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from drss_dl._support.errors import InputError
from drss_dl.formats.images.pictures import ChosenImages, Images, read_image, to_rgb
from drss_dl.models.encoder import Encoder, Fitted, probed
from drss_dl.models.encoding_terms import Recipe, Work
from drss_dl.models.hub import HubModel
from drss_dl.models.images.backbone import Backbone, first_preprocessing
from drss_dl.models.images.features import Features, extract_features
from drss_dl.models.images.hub_backbone import HubBackbone
from drss_dl.models.images.networks import Preprocessing, is_hub_name
from drss_dl.samples.samples import Samples

log = logging.getLogger(__name__)
PIXEL_BYTES = 2**33
BATCH_SIZE = 64


def fit(samples: Samples, recipe: Recipe, work: Work) -> Fitted:
    backbone: Backbone | HubBackbone
    if is_hub_name(recipe.name):
        model = HubModel(str(work.weights or recipe.name))
        backbone = HubBackbone(model, work.device, recipe.precision)
        hub = {"revision": model.revision, "probe": probed(backbone)}
        encoder = Encoder(
            model.name, None, 0, backbone.identity, precision=recipe.precision, hub=hub
        )
    else:
        backbone = Backbone(
            recipe.name, work.weights, recipe.image_size, work.device, recipe.precision
        )
        if recipe.name == "pixels" and 12 * len(samples) * recipe.image_size**2 > PIXEL_BYTES:
            raise InputError(
                "These images' pixels are over the limit of 8 GiB. Lower dataset.image_size."
            )
        terms = (
            recipe.name,
            str(backbone.weights) if backbone.weights else None,
            recipe.image_size,
            backbone.identity,
        )
        encoder = Encoder(*terms, preprocessing=backbone.preprocessing, precision=recipe.precision)
    found = _extracted(backbone, samples.inputs, work)
    if found.n_computed:
        log.info("Backbone: ran on %d of %d images.", found.n_computed, len(samples))
    else:
        log.info("Backbone: skipped, since all %d images are cached.", len(samples))
    return Fitted(encoder, found.values)


def restore(encoder: Encoder, location: str | None, device: torch.device) -> Backbone | HubBackbone:
    assert encoder.backbone is not None
    if (hub := encoder.hub) is not None:
        model = HubModel(location or encoder.backbone, hub["revision"])
        return HubBackbone(model, device, encoder.precision, legacy="probe" not in hub)
    steps = first_preprocessing(encoder.backbone, encoder.weights is None)
    if encoder.preprocessing is not None:
        mean, std, *others = encoder.preprocessing
        steps = Preprocessing(tuple(mean), tuple(std), *others)
    return Backbone(
        encoder.backbone, location, encoder.image_size, device, encoder.precision, steps
    )


def features(backbone: Any, inputs: Any, rows: np.ndarray, work: Work) -> Tensor:
    return _extracted(backbone, ChosenImages(inputs, rows.tolist()), work).values


def features_of(backbone: Any, images: Sequence[Any]) -> Tensor:
    """Of paths or PIL images."""
    stream = iter([images] if isinstance(images, str | Path) else images)
    opened = (read_image(Path(i)) if isinstance(i, str | Path) else to_rgb(i) for i in stream)
    parts = []
    while batch := [backbone.resize(image) for image in islice(opened, BATCH_SIZE)]:
        parts.append(backbone.features(batch))
    if not parts:
        raise InputError("There are no images to embed.")
    return torch.cat(parts)


def _extracted(backbone: Backbone | HubBackbone, images: Images, work: Work) -> Features:
    options: Any = {name: getattr(work, name) for name in ("batch_size", "progress", "n_jobs")}
    return extract_features(images, backbone, work.cache, **options)
