"""Finding a model's last layer, and catching its input on the way through."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import torch
from torch import Tensor, nn

from drss_dl._support.errors import InputError
from drss_dl.integrations.loops.batches import Reached
from drss_dl.svm.voting import VotingLayer

NEVER_LAST = ("original_module", "lora_")  # PEFT's frozen copy of a head, and its adapters


def only_candidate(model: nn.Module, n_classes: int | None) -> str:
    """The name of the one linear layer that has an output for each class. None is a regression."""
    layers = {
        name: layer.out_features
        for name, layer in model.named_modules()
        if isinstance(layer, nn.Linear | VotingLayer) and not any(n in name for n in NEVER_LAST)
    }
    fitting = [
        name
        for name, size in layers.items()
        if size == n_classes or (size == 1 and n_classes in (2, None))
    ]
    if len(fitting) != 1:
        each = f" for each of the {n_classes} classes" if n_classes else ""
        raise InputError(
            f"{len(fitting)} linear layers have one output{each}, so "
            f"name the one whose input is the embedding, as last_layer=: "
            f"{', '.join((fitting or list(layers))[::-1][:10])}."
        )
    return fitting[0]


def inner_hint(name: str, layer: nn.Module) -> str:
    """For a head of several layers, such as RoBERTa's."""
    inner = [key for key, own in layer.named_modules() if key and isinstance(own, nn.Linear)]
    return f" It has layers of its own, so try last_layer='{name}.{inner[-1]}'." if inner else ""


@contextmanager
def capturing(model: nn.Module, layer: nn.Module) -> Iterator[list[Tensor]]:
    """The pass ends once the layer's input is in the list.

    A decoder applies the layer to every token, and then takes one token's output. To learn which,
    each token's output is replaced by a code, and the pass goes on until one code is left.
    """
    seen: list[Tensor] = []

    def capture(_: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        seen[:] = [(*args, *kwargs.values())[0]]
        if seen[0].ndim != 3 or 1 in seen[0].shape[1:]:
            raise Reached

    def encode(_: nn.Module, args: Any, output: Any) -> Any:
        if (
            not isinstance(output, Tensor)
            or output.shape[:2] != seen[0].shape[:2]
            or output.ndim != 3
        ):
            raise Reached
        return _codes(output.shape[1], output.shape[2], output.device).expand(output.shape)

    def decode(_: nn.Module, args: Any, output: Any) -> None:
        logits = getattr(output, "logits", output[0] if isinstance(output, tuple) else output)
        if seen and isinstance(logits, Tensor) and logits.ndim == 2 and len(logits) == len(seen[0]):
            codes = _codes(seen[0].shape[1], logits.shape[1], logits.device)
            chosen = (logits[:, None] == codes).all(2)
            if (chosen.sum(1) == 1).all():
                seen[0] = seen[0][chosen]
            raise Reached

    with ExitStack() as stack, suppress(Reached):
        stack.enter_context(layer.register_forward_pre_hook(capture, with_kwargs=True))
        stack.enter_context(layer.register_forward_hook(encode))
        for owner in _owners(model, layer):
            stack.enter_context(owner.register_forward_hook(decode))
        yield seen


def _codes(tokens: int, outputs: int, device: torch.device) -> Tensor:
    """In no order, so that neither a mean nor a maximum over the tokens passes for one of them."""
    draws = torch.rand(tokens, outputs, generator=torch.Generator().manual_seed(0), device="cpu")
    return (1 + draws).to(device)


def _owners(model: nn.Module, layer: nn.Module) -> list[nn.Module]:
    name = next(name for name, module in model.named_modules() if module is layer).split(".")
    return [model.get_submodule(".".join(name[:depth])) for depth in range(len(name))]
