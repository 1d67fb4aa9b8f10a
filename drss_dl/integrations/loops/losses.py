"""The classification losses of torch, and the class weights that they are given."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.overrides import TorchFunctionMode

from drss_dl.integrations.loops.batches import IGNORE_INDEX, Reached
from drss_dl.integrations.loops.samplers import UnknownWeightsError, is_even

BINARY = (functional.binary_cross_entropy, functional.binary_cross_entropy_with_logits)
LOSSES = (functional.cross_entropy, functional.nll_loss, functional.multi_margin_loss, *BINARY)
DISTANCES = (
    functional.mse_loss,
    functional.l1_loss,
    functional.smooth_l1_loss,
    functional.huber_loss,
)
MODULES = (nn.CrossEntropyLoss, nn.NLLLoss, nn.MultiMarginLoss, nn.BCELoss, nn.BCEWithLogitsLoss)
DISAGREE = "it has several losses, whose weights differ"


class ClassWeights(NamedTuple):
    """By class number. None are listed if they are equal."""

    listed: tuple[float, ...] = ()
    ignored: int = IGNORE_INDEX

    @classmethod
    def given(cls, arguments: Mapping[str, Any]) -> "ClassWeights":
        weight, positive = arguments.get("weight"), arguments.get("pos_weight")
        values = np.ones(1) if weight is None else on_host(weight).ravel()
        factors = np.ones(1) if positive is None else on_host(positive).ravel()
        if (factors != 1).any():
            if len(factors) > 1 or not is_even(values):
                raise UnknownWeightsError("its loss weighs a sample differently for each output")
            values = np.array([1, factors[0]])
        listed = () if is_even(values) else tuple(values.tolist())
        return cls(listed, arguments.get("ignore_index", IGNORE_INDEX))

    def of(self, labels: np.ndarray) -> np.ndarray:
        weights = np.ones(len(labels)) * (labels != self.ignored)
        counted = labels[weights > 0]
        if self.listed:
            if not np.isin(counted, range(len(self.listed))).all():
                raise UnknownWeightsError(
                    f"its loss has {len(self.listed)} weights, and the labels are not their numbers"
                )
            weights[weights > 0] = np.array(self.listed)[counted.astype(int)]
        return weights

    def agrees_with(self, other: "ClassWeights") -> bool:
        if self.ignored != other.ignored or len(self.listed) != len(other.listed):
            return False
        return not self.listed or proportional(np.array(self.listed), np.array(other.listed), 1e-6)


def proportional(first: np.ndarray, second: np.ndarray, tolerance: float) -> bool:
    return np.allclose(first * second.sum(), second * first.sum(), rtol=tolerance, atol=0)


def held_weights(model: nn.Module) -> ClassWeights:
    """Of the classification losses among the model's submodules."""
    found = []
    for module in model.modules():
        if isinstance(module, nn.modules.loss._Loss) or type(module).__name__.endswith("Loss"):
            own = vars(module) | module._buffers
            weights = ClassWeights.given(own)
            if weights.listed or isinstance(module, MODULES):
                found.append(weights)
            weight = (
                module.weight if isinstance(module, nn.BCELoss | nn.BCEWithLogitsLoss) else None
            )
            if weight is not None and not is_even(on_host(weight)):
                raise UnknownWeightsError("its loss weighs a batch's places or its outputs")
    return agreed(found) if found else ClassWeights()


class LossTrap(TorchFunctionMode):
    """Stops a training step at its first loss of torch's own, and notes that loss's target."""

    target: Any = None
    is_regression = False
    stop_at_any_scalar = False  # a loss that is not known here, or a metric that would be updated

    def __torch_function__(
        self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        if func in (DISTANCES if self.is_regression else LOSSES):
            self.target = args[1] if args[1:] else kwargs["target"]
            raise Reached
        result = func(*args, **kwargs)
        if self.stop_at_any_scalar and isinstance(result, Tensor) and result.ndim == 0:
            raise Reached
        return result


def agreed(found: Sequence[ClassWeights]) -> ClassWeights:
    if not all(found[0].agrees_with(other) for other in found[1:]):
        raise UnknownWeightsError(DISAGREE)
    return found[0]


def on_host(values: Any) -> np.ndarray:
    return torch.as_tensor(values).detach().cpu().double().numpy()
