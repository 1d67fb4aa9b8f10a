"""Embeddings are read as a table's numbers are, and may get a head."""

from collections.abc import Callable
from dataclasses import replace

from omegaconf import DictConfig

from drss_dl._support.storage import digest_tensors
from drss_dl.sources.dataset import Dataset
from drss_dl.sources.encoder import Encoder
from drss_dl.sources.source import Reading
from drss_dl.sources.tables import source as tables
from drss_dl.sources.tables.source import export, load_new

__all__ = ["export", "load", "load_new"]


def load(cfg: DictConfig, on_read: Callable[[Reading], None]) -> Dataset:
    data = tables.load(cfg, on_read)
    key = digest_tensors({"features": data.features})
    return replace(data, key=key, encoder=Encoder(None, None, 0, "", None, None))
