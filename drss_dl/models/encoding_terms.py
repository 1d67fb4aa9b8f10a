"""Which backbone to use, and how to run it."""

from pathlib import Path
from typing import Any, NamedTuple

import torch

from drss_dl._support.inputs import CPU
from drss_dl._support.parallel import Workers
from drss_dl.models.cache import Cache


class Recipe(NamedTuple):
    """What decides the features."""

    name: str
    precision: str = "fp32"
    prompt: str | None = None
    image_size: Any = None
    max_length: int | None = None


class Work(NamedTuple):
    """What leaves them as they are."""

    device: torch.device = CPU
    weights: Any = None  # where the backbone's file or folder is
    cache_dir: Path | None = None  # only samples to train on are cached
    batch_size: int = 64
    n_jobs: Workers = None
    progress: bool = False

    @property
    def cache(self) -> Cache | None:
        return Cache(self.cache_dir / "features") if self.cache_dir else None
