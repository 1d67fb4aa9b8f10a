"""Putting a batch where its model is."""

from collections.abc import Sequence
from typing import Any, Protocol, runtime_checkable

import torch
from lightning_utilities.core.apply_func import apply_to_collection
from torch.overrides import TorchFunctionMode

LENGTHS_OFF_THE_CPU = "'lengths' argument should be a 1D CPU"  # how torch refuses them


@runtime_checkable
class Movable(Protocol):
    """A tensor, or an object such as a graph or a packed sequence, which knows what to move."""

    def to(self, device: torch.device) -> Any: ...


def move_batch(batch: Any, device: torch.device) -> Any:
    def move(part: Movable) -> Any:
        result = part.to(device)
        return part if result is None else result  # some move in place

    return apply_to_collection(batch, Movable, move)


class LengthsOnHost(TorchFunctionMode):
    """A user's loop leaves the lengths of sequences on the CPU, where packing needs them."""

    def __torch_function__(
        self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        if func is torch._pack_padded_sequence:
            args = args[0], args[1].cpu(), *args[2:]
        return func(*args, **kwargs or {})
