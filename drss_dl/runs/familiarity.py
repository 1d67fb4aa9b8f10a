"""Whether an input lies further from the kept samples than the run's own data does."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from drss_dl._support.memory import CHUNK_BYTES, batch_slices
from drss_dl.keeping.kept_set import KeptSet
from drss_dl.samples.archive import Archive
from drss_dl.samples.roster import TRAIN

FAMILIAR = 0.95  # the share of the held-out samples that count as familiar
LEAST, MOST = 20, 2000  # samples, by which that share's distance is measured


def with_reach(kept: KeptSet, known: Archive) -> KeptSet:
    """With too few held-out samples, all the training samples serve, or the reach stays."""
    roster, kernel = kept.roster, kept.model.kernel
    own = known.among(roster.is_live & (roster.split != TRAIN))
    if len(own) < LEAST:
        own = known.among(roster.is_live)
        if len(own) < roster.is_live.sum():
            return kept
    if len(kept) < 2 or (kernel and kernel.name == "precomputed"):
        return replace(kept, reach=None)
    own = own.only(np.random.default_rng(0).permutation(len(own)) < MOST)
    is_kept = np.isin(own.rows, kept.rows)  # and so its own nearest
    nearest = _distances(kept, own.X[:], 2)[np.arange(len(own)), is_kept.astype(int)]
    return replace(kept, reach=float(np.quantile(nearest, FAMILIAR)))


def is_unfamiliar(kept: KeptSet, X: Tensor) -> np.ndarray:
    assert kept.reach is not None
    slack = 1e-6 * kept.embeddings.double().std(0).norm().item()  # for a kept sample's own copy
    return _distances(kept, X, 1)[:, 0] > kept.reach + slack


def _distances(kept: KeptSet, X: Tensor, count: int) -> np.ndarray:
    """From each row to so many of the nearest kept samples."""
    rows = kept.embeddings.double()
    center = rows.mean(0)  # far from the origin, the quick formula would cancel
    rows, X = rows - center, X.cpu().double() - center
    parts = batch_slices(len(X), len(rows), 8 * CHUNK_BYTES)
    found = [torch.cdist(X[own], rows).topk(count, largest=False).values for own in parts]
    return torch.cat(found).numpy()
