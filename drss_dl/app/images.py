"""Images through the backbone."""

import hashlib
import logging
from typing import Any

import numpy as np
from omegaconf import DictConfig, OmegaConf

from drss_dl.app.loaded import Loaded
from drss_dl.app.settings import as_path, build, choose_device
from drss_dl.app.shifts import build_shift
from drss_dl.data.images import Images
from drss_dl.data.splits import split_by_class
from drss_dl.encoders.backbone import Backbone
from drss_dl.encoders.cache import Cache
from drss_dl.encoders.encoder import Encoder
from drss_dl.encoders.features import extract_features

log = logging.getLogger(__name__)


def load_images(cfg: DictConfig) -> Loaded:
    own, size = cfg.backbone, cfg.dataset.image_size
    backbone = Backbone(
        own.name, own.weights, size, choose_device(cfg.device), own.get("precision", "fp32")
    )
    images: Images = build(cfg.dataset.source)
    labels = np.asarray(images.labels)
    split = split_by_class(labels, cfg.dataset.split, cfg.seed)
    build_shift(cfg, labels[split.train])  # to fail before the long work
    cache = Cache(as_path(cfg.cache_dir) / "features")
    features = extract_features(
        images, backbone, cache, batch_size=own.batch_size, progress=cfg.progress
    )
    if features.n_computed:
        log.info("Backbone: ran on %d of %d images.", features.n_computed, len(images))
    else:
        log.info("Backbone: skipped, since all %d images are cached.", len(images))
    reader: Any = OmegaConf.to_container(cfg.dataset.source, resolve=True)
    reader |= {
        key: str(as_path(reader[key]).absolute())
        for key in ("root", "download_to")
        if reader.get(key)
    }
    weights = None if backbone.weights is None else str(backbone.weights)
    return Loaded(
        features.values,
        labels,
        images.ids,
        split,
        source_bytes=np.array([images.stored_bytes(row) for row in range(len(images))]),
        source={"images": reader, "sha256": images_digest(images)},
        key=features.key,
        encoder=Encoder(
            own.name,
            weights,
            size,
            backbone.identity,
            None,
            None,
            backbone.preprocessing,
            backbone.precision,
        ),
        picture=images.load,
    )


def images_digest(images: Images) -> str:
    digest = hashlib.sha256()
    for row, name in enumerate(images.ids):
        digest.update(repr((name, images.labels[row], images.digest(row))).encode())
    return digest.hexdigest()
