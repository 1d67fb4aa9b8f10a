"""The backbone's one pass over the images, cached image by image."""

import hashlib
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from drss_dl._support.errors import InputError
from drss_dl._support.parallel import Workers
from drss_dl.formats.images.pictures import Images
from drss_dl.models.cache import Cache, Tensors, read_entry
from drss_dl.models.encoding import Pass, Tick, encode_samples
from drss_dl.models.images.backbone import Backbone
from drss_dl.models.images.hub_backbone import HubBackbone
from drss_dl.models.sample_cache import KEY_BYTES, SampleCache

SHARD_SIZE = 256


class Features(NamedTuple):
    values: Tensor  # (n, width)
    n_computed: int  # how many images were not in the cache


def extract_features(
    images: Images,
    backbone: Backbone | HubBackbone,
    cache: Cache | None = None,
    *,
    batch_size: int = 64,
    progress: bool = True,
    n_jobs: Workers = None,
) -> Features:
    """Stream the images through the backbone. One batch of them is in memory at a time."""
    digests, keys = list(map(images.digest, range(len(images)))), image_keys(images)
    starts, own = range(0, len(images), SHARD_SIZE), None
    shard_keys = [_key(backbone, digests[start : start + SHARD_SIZE]) for start in starts]
    if cache is not None:
        own = SampleCache.of(cache, backbone.cache_key)
        for start, key in zip(starts, shard_keys, strict=True):  # as versions before 0.4 stored it
            if earlier := read_entry(path := cache.folder / f"{key}.safetensors", key):
                with own.locked():
                    own.add(keys[start : start + SHARD_SIZE], earlier)
                path.unlink(missing_ok=True)
    encode = partial(_encode, images, backbone, batch_size)
    work = Pass(keys, lambda rows: partial(encode, rows), SHARD_SIZE, "image", backbone.device)
    found, computed = encode_samples(work, own, n_jobs, progress)
    return Features(found["features"], computed)


def image_keys(images: Images) -> list[bytes]:
    return [images.digest(row)[:KEY_BYTES] for row in range(len(images))]


def _encode(
    images: Images,
    backbone: Backbone | HubBackbone,
    batch_size: int,
    rows: Sequence[int],
    tick: Tick,
) -> Tensors:
    parts = []
    for start in range(0, len(rows), batch_size):
        batch = rows[start : start + batch_size]
        parts.append(backbone.features([backbone.resize(images.load(row)) for row in batch]))
        if not parts[-1].isfinite().all():
            raise InputError(f"{backbone.name} gives NaN or infinity: check backbone.weights.")
        tick(len(batch))
    return {"features": torch.cat(parts)}


def _key(backbone: Backbone | HubBackbone, digests: list[bytes]) -> str:
    return hashlib.sha256(backbone.cache_key.encode() + b"".join(digests)).hexdigest()
