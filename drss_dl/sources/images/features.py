"""The backbone's one pass over the images, cached shard by shard."""

import hashlib
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from tqdm.auto import tqdm

from drss_dl._support.errors import InputError
from drss_dl._support.progress import progress_bar
from drss_dl.sources.cache import Cache, Tensors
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
) -> Features:
    """Stream the images through the backbone. One batch of them is in memory at a time."""
    shards = [range(len(images))[i : i + SHARD_SIZE] for i in range(0, len(images), SHARD_SIZE)]
    keys = [_key(backbone, [images.digest(index) for index in shard]) for shard in shards]
    computed = 0

    def compute(shard: range, bar: tqdm) -> Tensors:
        nonlocal computed
        parts = []
        for start in range(0, len(shard), batch_size):
            batch = shard[start : start + batch_size]
            parts.append(backbone.features([backbone.resize(images.load(i)) for i in batch]))
            if not parts[-1].isfinite().all():
                raise InputError(f"{backbone.name} gives NaN or infinity: check backbone.weights.")
            bar.update(len(batch))
        computed += len(shard)
        return {"features": torch.cat(parts)}

    parts = []
    with progress_bar("Backbone", len(images), progress, unit="image") as bar:
        for shard, key in zip(shards, keys, strict=True):
            job = partial(compute, shard, bar)
            parts.append((cache.fetch(key, job) if cache else job())["features"])
            bar.update(shard.stop - bar.n)
    return Features(torch.cat(parts), _key(backbone, [key.encode() for key in keys]), computed)


def _key(backbone: Backbone | HubBackbone, digests: list[bytes]) -> str:
    return hashlib.sha256(backbone.cache_key.encode() + b"".join(digests)).hexdigest()
