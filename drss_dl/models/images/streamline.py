"""Making a frozen network faster without changing what it computes."""

import logging
import operator

import torch
from torch import Tensor, fx, nn
from torch.fx.experimental.optimization import fuse

log = logging.getLogger(__name__)

AGREEMENT = 1e-5  # relative to the largest feature


def streamlined(network: nn.Module, probe: Tensor) -> nn.Module:
    """Fold batch norm into the convolutions, add residuals in place, and store channels last.

    The result is used only if it gives the network's own output on `probe`.
    """
    expected = network(probe)
    try:
        fast = fuse(network)
        _add_in_place(fast)
        fast = fast.to(memory_format=torch.channels_last)
        error = (fast(probe.contiguous(memory_format=torch.channels_last)) - expected).abs().max()
    except Exception as cause:  # tracing someone else's code can fail in any way
        log.debug("The backbone runs as it is, since it cannot be traced: %s", cause)
        return network
    return fast if error <= AGREEMENT * expected.abs().max() else network


def _add_in_place(network: nn.Module) -> None:
    """A convolution's output that nothing else reads can hold the sum."""
    assert isinstance(network, fx.GraphModule)
    for node in network.graph.nodes:
        first = node.args[0] if node.target is operator.add else None
        if not isinstance(first, fx.Node) or first.op != "call_module" or len(first.users) > 1:
            continue
        if isinstance(network.get_submodule(str(first.target)), nn.Conv2d):
            node.op, node.target = "call_method", "add_"
    network.recompile()
