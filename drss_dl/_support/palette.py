"""Storing a long column of few different values in a byte for each, or in none."""

from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor

MOST = 256


def pack_column(name: str, values: np.ndarray | None) -> dict[str, Tensor]:
    if values is None:
        return {}
    if len(np.unique(values[: 16 * MOST])) <= MOST and len(palette := np.unique(values)) <= MOST:
        codes = torch.from_numpy(palette.searchsorted(values).astype(np.uint8))
        return {f"{name}.palette": torch.from_numpy(palette)} | (
            {name: codes} if len(palette) > 1 else {}
        )
    return {name: torch.from_numpy(np.array(values))}


def unpack_column(name: str, tensors: Mapping[str, Tensor], count: int) -> np.ndarray | None:
    values, palette = (tensors.get(own) for own in (name, f"{name}.palette"))
    if palette is None:
        return None if values is None else values.numpy()
    return np.array(palette.numpy()[np.zeros(count, int) if values is None else values.numpy()])
