"""A loop's validation samples, by which its run is scored and calibrated."""

from typing import Any

import numpy as np
from torch import Tensor
from torch.utils.data import DistributedSampler

from drss_dl._support.errors import InputError
from drss_dl.integrations.loops.distributed import Ranks
from drss_dl.integrations.loops.embed import Embedded, Embedder, join
from drss_dl.integrations.loops.loaders import check_loader
from drss_dl.integrations.loops.samplers import draw_rates
from drss_dl.runs.publishing import MOST_AT_HAND


def embed_held_out(embedder: Embedder, loader: Any, trained: Embedded) -> Embedded:
    """Those that its sampler draws, which may be a part of the dataset that training reads."""
    loader = check_loader(loader)
    positions = np.arange(len(loader.dataset))
    if not isinstance(loader.sampler, DistributedSampler):
        positions = np.flatnonzero(draw_rates(loader, Ranks()))
    batches = embedder.in_batches(positions[:: len(positions) // MOST_AT_HAND + 1].tolist())
    X, labels = join(embedder.embed(batches, loader=loader))
    if not embedder.is_regression and len(strangers := np.setdiff1d(labels, trained[1])):
        raise InputError(f"Its label {strangers[0].item()!r} is that of no training sample.")
    if not X.isfinite().all():
        raise InputError("Its embeddings are not all finite.")
    if loader.dataset is embedder.loader.dataset or _are_among(X, trained[0], embedder):
        raise InputError("Its samples are trained on.")
    return X, labels


def _are_among(X: Tensor, trained: Tensor, embedder: Embedder) -> bool:
    """Whether all of a few rows, spread over X, are training rows up to rounding."""
    tolerance = max(1e-5, embedder.rounding) * trained.abs().max()
    rows = X[:: len(X) // 16 + 1]
    return all((trained - row).abs().amax(1).min() <= tolerance for row in rows)
