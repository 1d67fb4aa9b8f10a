"""Using someone's model and random state for a moment, and leaving no trace."""

import random
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import numpy as np
import torch
from torch import nn

from drss_dl._support.precision import full_precision, without_mixed_precision


@contextmanager
def seeded(seed: int, device: torch.device) -> Iterator[None]:
    """Seed every global generator that code on this device can draw from."""
    python_state, numpy_state = random.getstate(), np.random.get_state()
    accelerated = device.type in ("cuda", "mps", "xpu")
    kind = device.type if accelerated else "cuda"
    try:
        with torch.random.fork_rng(devices=[device] if accelerated else [], device_type=kind):
            random.seed(seed)
            np.random.seed(seed)
            torch.default_generator.manual_seed(seed)
            if accelerated:
                state = torch.Generator(device).manual_seed(seed).get_state()
                getattr(torch, kind).set_rng_state(state, device)
            yield
    finally:
        random.setstate(python_state)
        np.random.set_state(numpy_state)


def folding_layers(model: nn.Module) -> dict[str, nn.Module]:
    """Those with their own train(), which may fold one weight into another and back, as in LoRA."""
    named = model.named_modules()
    return {name: layer for name, layer in named if type(layer).train is not nn.Module.train}


@contextmanager
def evaluating(model: nn.Module) -> Iterator[None]:
    """Eval mode. Afterwards each module has its own mode, and each tensor its value, again."""
    modes = [(module, module.training) for module in model.modules()]
    gradients = [(parameter, parameter.requires_grad) for parameter in model.parameters()]
    folding = folding_layers(model).values()
    exposed = [*model.buffers(), *(p for m in folding for p in m.parameters(recurse=False))]
    saved = [(tensor, tensor.detach().clone()) for tensor in exposed]
    try:
        model.eval()
        yield
    finally:
        for module, training in modes:  # parents come first, so a child has the last word
            if module.training != training:
                module.train(training)
                module.training = training
        for parameter, wanted in gradients:
            if parameter.requires_grad != wanted:
                parameter.requires_grad_(wanted)
        for tensor, values in saved:
            if tensor.shape == values.shape and not torch.equal(tensor, values):
                tensor.data.copy_(values)


@contextmanager
def borrowed(model: nn.Module, device: torch.device, seed: int) -> Iterator[None]:
    """All of the above, in full precision, with no gradients.

    Compiled code runs eagerly, so that hooks fire.
    """
    with ExitStack() as stack:
        if "torch._dynamo" in sys.modules:  # or nothing can have been compiled
            stack.enter_context(torch.compiler.set_stance("force_eager"))
        stack.enter_context(without_mixed_precision(model))
        with seeded(seed, device), full_precision(device), torch.no_grad(), evaluating(model):
            yield
