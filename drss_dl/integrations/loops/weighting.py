"""Noticing that training weighs its samples, or leaves some out, where a certificate would not."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.overrides import TorchFunctionMode

from drss_dl.integrations.loops.batches import Reached
from drss_dl.integrations.loops.loaders import listed_draws, samplers_of

LOSSES = (
    *(functional.cross_entropy, functional.nll_loss, functional.multi_margin_loss),
    *(functional.binary_cross_entropy, functional.binary_cross_entropy_with_logits),
)
UNWEIGHTED = (
    "Training weighs its samples unevenly, through {cause}, but the certificate is for equal "
    "sample weights, and samples that it calls removable may matter to the weighted model. Pass "
    "them as sample_weight= or class_weight=,"
    " or all ones to confirm that you want them equal."
)


WEIGHTED_LOSS = "a loss that has weights, or that leaves its terms to be weighted"


class LossTrap(TorchFunctionMode):
    """Stops a training step at its first classification loss, and notes what that was given."""

    target: Any = None
    is_weighted = False
    passes_plain_losses = False  # a model may compute a loss of its own, which training ignores
    stop_at_any_scalar = False  # a loss that is not known here, or a metric that would be updated

    def __torch_function__(
        self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        if func in LOSSES:
            self.target = args[1] if args[1:] else kwargs["target"]
            self.is_weighted = _has_weights(kwargs) or kwargs.get("reduction") == "none"
            if self.is_weighted or not self.passes_plain_losses:
                raise Reached
        result = func(*args, **kwargs)
        if self.stop_at_any_scalar and isinstance(result, Tensor) and result.ndim == 0:
            raise Reached
        return result


def weighting_by_sampler(loader: Any) -> Iterator[str]:
    for sampler in samplers_of(loader):
        name, drawn = type(sampler).__name__, getattr(sampler, "indices", sampler)
        if isinstance(weights := getattr(sampler, "weights", None), Tensor | np.ndarray | list):
            uneven = _is_uneven(weights)
        elif isinstance(drawn, Sequence | np.ndarray | Tensor) and len(drawn):
            uneven = _is_uneven(np.bincount(listed_draws(drawn)))
        else:
            uneven = "balanc" in name.lower()
        if uneven:
            yield f"its sampler ({name})"


def weighting_by_loss(model: nn.Module) -> Iterator[str]:
    for module in model.modules():
        if isinstance(module, nn.modules.loss._Loss) and _has_weights(module._buffers):
            yield f"its loss ({type(module).__name__})"


def _has_weights(arguments: dict[str, Any]) -> bool:
    weight, positive = arguments.get("weight"), arguments.get("pos_weight")
    return (weight is not None and _is_uneven(weight)) or (
        positive is not None and bool((positive != 1).any())
    )


def _is_uneven(weights: Any) -> bool:
    return len(torch.as_tensor(weights).unique()) > 1
