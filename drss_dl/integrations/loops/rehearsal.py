"""Trying a training step, to see how its loss weighs the samples."""

from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from copy import copy
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from drss_dl.integrations.loops.batches import Reached
from drss_dl.integrations.loops.losses import (
    BINARY,
    DISAGREE,
    DISTANCES,
    LOSSES,
    ClassWeights,
    agreed,
    on_host,
    proportional,
)
from drss_dl.integrations.loops.samplers import UnknownWeightsError, is_even


class LossCall(NamedTuple):
    binary: bool
    target: Tensor
    arguments: Mapping[str, Any]
    result: Tensor

    def weighs_classes(self) -> bool:
        """Whether its own arguments say all, since it reduces its terms itself."""
        return self.result.ndim == 0 and not (
            self.binary and self.arguments.get("weight") is not None
        )

    def classes(self) -> np.ndarray:
        target = on_host(self.target).reshape(len(self.target), -1)
        return target.argmax(1) if target.shape[1] > 1 else target[:, 0]

    def sample_weights(self, pull: Tensor | None, tolerance: float) -> np.ndarray:
        """`pull` is the gradient of the step's loss in this call's result."""
        if pull is None and self.result.ndim:
            raise UnknownWeightsError("the step could not be followed from its loss to its end")
        own = {**self.arguments, "weight": None} if self.binary else self.arguments
        weights = ClassWeights.given(own).of(self.classes())
        factors = np.ones(1) if pull is None else on_host(pull)
        if self.binary and (weight := self.arguments.get("weight")) is not None:
            factors = np.broadcast_to(factors * on_host(weight), self.target.shape)
        rows = factors.reshape(len(weights) if factors.size > 1 else 1, -1)
        if not all(is_even(row, tolerance) for row in rows) or (rows < 0).any():
            raise UnknownWeightsError("its loss does not give each sample one weight")
        return np.asarray(weights * rows[:, 0])


class Rehearsal(TorchFunctionMode):
    """Runs a training step on one batch, as far as its loss, and leaves the model as it was.

    The last layer's outputs are replaced by zeros. All samples then fit equally well, so whatever
    tells their gradients apart is a weight. A regression's outputs are its `numbers`, all moved
    equally far.
    """

    def __init__(
        self, model: nn.Module, layer: nn.Module, numbers: np.ndarray | None = None
    ) -> None:
        super().__init__()
        self.model, self.layer, self.numbers = model, layer, numbers
        self.outputs: list[Tensor] = []
        self.calls: list[LossCall] = []
        self.loss: Any = None
        self.failure: Exception | None = None
        self._parameters = {_storage(parameter) for parameter in model.parameters()}

    def run(self, step: Callable[[Any], Any], batch: Any) -> None:
        hook = self.layer.register_forward_hook(self._replace)
        with hook, _restored(self.model), torch.no_grad(), self, suppress(Reached):
            try:
                loss = step(batch)
                self.loss = loss.get("loss") if isinstance(loss, Mapping) else loss
            except Exception as error:
                self.failure = error

    @property
    def tolerance(self) -> float:
        return max([1e-5, *(4 * torch.finfo(output.dtype).eps for output in self.outputs)])

    def weights(self, labels: np.ndarray) -> tuple[np.ndarray, ClassWeights | None]:
        """Of the batch's samples, and of the classes too if the losses state those."""
        used = [(call, _gradient(self.loss, call.result)) for call in self.calls]
        followed = isinstance(self.loss, Tensor) and self.loss.requires_grad
        used = [
            (call, pull)
            for call, pull in used
            if any(_gradient(call.result, output) is not None for output in self.outputs)
            and (not followed or (pull is not None and pull.any()))
        ]
        if (
            self.numbers is not None
            or not used
            or any(call.target.shape[:1] != labels.shape for call, _ in used)
        ):
            self._check_even()
            return np.ones(len(labels)), None
        if all(call.weighs_classes() for call, _ in used):
            stated = agreed([ClassWeights.given(call.arguments) for call, _ in used])
            targets = [call.classes() for call, _ in used]
            mixed = any((on_host(call.target) % 1).any() for call, _ in used)
            plain = not stated.listed and not any(stated.ignored in own for own in targets)
            if plain or mixed or any(np.array_equal(own, labels) for own in targets):
                return stated.of(labels), stated
        first, *others = (call.sample_weights(pull, self.tolerance) for call, pull in used)
        if not all(proportional(first, other, self.tolerance) for other in others):
            raise UnknownWeightsError(DISAGREE)
        return first, None

    def __torch_function__(
        self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        if func in (Tensor.backward, torch.autograd.backward):
            self.loss = args[0]
            raise Reached
        if self.outputs and args and self._writes_to_a_parameter(func, args[0]):
            raise Reached
        if self.numbers is not None and func in DISTANCES and len(args) == 2:
            # The step may have rescaled the labels, so that the outputs miss them unequally.
            output = args[0] if args[0].requires_grad else args[1]
            args = output - output.detach() + 1, torch.zeros_like(output)
        result = func(*args, **kwargs)
        if func in LOSSES:
            target = args[1] if args[1:] else kwargs["target"]
            self.calls.append(LossCall(func in BINARY, target, kwargs, result))
        return result

    def _replace(self, _: nn.Module, args: Any, output: Any) -> Any:
        if not isinstance(output, Tensor):
            raise TypeError("last_layer does not return one tensor")
        torch.set_grad_enabled(True)  # from here on, so the embedding needs no graph
        values = torch.zeros_like(output)
        if self.numbers is not None and len(self.numbers) == output.numel():
            moved = self.numbers + 1 + np.abs(self.numbers).max()
            values = torch.as_tensor(moved).to(output).view_as(output)
        self.outputs.append(values.requires_grad_())
        return self.outputs[-1].clone()

    def _check_even(self) -> None:
        """A loss that is not torch's own can only be told to be unweighted."""
        if not isinstance(self.loss, Tensor):
            raise UnknownWeightsError(f"its step gave no loss ({self.failure or 'None'})")
        for output in self.outputs:
            if (pull := _gradient(self.loss, output)) is not None and not is_even(
                np.abs(on_host(pull)).reshape(len(pull), -1).sum(1), self.tolerance
            ):
                raise UnknownWeightsError("its own loss treats the samples unevenly")

    def _writes_to_a_parameter(self, func: Any, written: Any) -> bool:
        """As a step does that updates a moving average."""
        name = getattr(func, "__name__", "")
        in_place = name.endswith("_") and not name.endswith("__")
        if not (in_place or name in ("__set__", "__setitem__", "__iadd__", "__isub__", "__imul__")):
            return False
        tensors = written if isinstance(written, list | tuple) else [written]
        return any(isinstance(own, Tensor) and _storage(own) in self._parameters for own in tensors)


def _gradient(result: Any, source: Tensor) -> Tensor | None:
    if not (isinstance(result, Tensor) and result.requires_grad and source.requires_grad):
        return None
    ones = torch.ones_like(result)
    return torch.autograd.grad(result, source, ones, retain_graph=True, allow_unused=True)[0]


def _storage(tensor: Tensor) -> int:
    try:
        return tensor.untyped_storage().data_ptr() or id(tensor)
    except RuntimeError:  # sparse tensors and wrappers have none
        return id(tensor)


@contextmanager
def _restored(model: nn.Module) -> Iterator[None]:
    """Counters, lists and metrics forget the step: the modules' own, and their helpers'."""
    owners: list[Any] = list(model.modules())
    owners += [
        value
        for module in owners
        for name, value in vars(module).items()
        if hasattr(value, "__dict__") and not callable(value) and not name.startswith("_")
    ]
    states = [vars(owner) for owner in owners]
    values = [value for state in states for value in state.values()]
    values += [own for value in values if type(value) is dict for own in value.values()]
    held = [own for own in states + values if isinstance(own, list | dict | deque | set)]
    containers = [(own, copy(own)) for own in held]
    tensors = [(own, own.clone()) for own in values if type(own) is Tensor and own.numel() < 2**20]
    try:
        yield
    finally:
        for own, before in containers:
            if len(own) != len(before) or _differ(own, before):
                own.clear()
                own.update(before) if isinstance(own, dict | set) else own.extend(before)
        for tensor, copied in tensors:
            if tensor.layout == torch.strided and not torch.equal(tensor, copied):
                tensor.data.copy_(copied)


def _differ(first: Any, second: Any) -> bool:
    if isinstance(first, dict):
        first, second = first.values(), second.values()
    return any(one is not other for one, other in zip(first, second, strict=True))
