"""The backbone's one pass over the images, cached shard by shard."""

import hashlib
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from drss_dl._support.errors import InputError
from drss_dl._support.parallel import Workers
from drss_dl.sources.cache import Cache, Tensors
from drss_dl.sources.encoding import InputShard, Tick, encode_shards
from drss_dl.sources.images.backbone import Backbone
from drss_dl.sources.images.hub_backbone import HubBackbone
from drss_dl.sources.images.pictures import Images

SHARD_SIZE = 256  # an interruption, or a changed image, costs at most this many forward passes


class Features(NamedTuple):
    values: Tensor  # (n, width)
    key: str  # a hash of the images, the weights and the preprocessing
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
    shards = []
    for start in range(0, len(images), SHARD_SIZE):
        rows = range(len(images))[start : start + SHARD_SIZE]
        key = _key(backbone, [images.digest(row) for row in rows])
        encode = partial(_encode, images, rows, backbone, batch_size)
        shards.append(InputShard(key, len(rows), encode))
    parts, computed = encode_shards(shards, cache, n_jobs, "image", progress)
    key = _key(backbone, [shard.key.encode() for shard in shards])
    return Features(torch.cat([part["features"] for part in parts]), key, computed)


def _encode(
    images: Images, rows: range, backbone: Backbone | HubBackbone, batch_size: int, tick: Tick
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
