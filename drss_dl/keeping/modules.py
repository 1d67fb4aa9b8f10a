"""A fitted last layer as torch modules, for serving."""

import torch
from torch import Tensor, nn

from drss_dl.svm.fit import LastLayer
from drss_dl.svm.kernels import Kernel
from drss_dl.svm.voting import VotingLayer


class KernelValues(nn.Module):
    """From rows to their kernel's values with each of the training rows."""

    basis: Tensor

    def __init__(self, kernel: Kernel, basis: Tensor) -> None:
        super().__init__()
        self.kernel = kernel
        self.register_buffer("basis", basis.to(torch.float32, copy=True))

    def forward(self, rows: Tensor) -> Tensor:
        if self.kernel.name != "rbf":
            return self.kernel(rows, self.basis)
        # ONNX has no distances. Around the mean, their expansion does not cancel.
        rows, basis = (own - self.basis.mean(0) for own in (rows, self.basis))
        squares = rows.square().sum(1, keepdim=True) - 2 * rows @ basis.T + basis.square().sum(1)
        return (-(self.kernel.gamma or 1 / basis.shape[1]) * squares.relu()).exp()


def linear(weight: Tensor, bias: Tensor) -> nn.Module:
    return _filled(nn.Linear(weight.shape[1], len(weight), device="meta"), weight, bias)


def class_scorer(layer: LastLayer) -> nn.Module:
    """The greatest of its outputs is that of the predicted class."""
    weight, bias = torch.atleast_2d(layer.coef), torch.atleast_1d(layer.intercept)
    if len(layer.classes) == 2:
        last = linear(torch.cat([-weight, weight]), torch.cat([-bias, bias]))
    elif layer.multi_class == "ovo":
        last = _filled(VotingLayer(weight.shape[1], len(layer.classes)), weight, bias)
    else:
        last = linear(weight, bias)
    return with_kernel(layer, last)


def with_kernel(layer: LastLayer, last: nn.Module) -> nn.Module:
    if layer.kernel is None or layer.basis is None:
        return last.eval()
    return nn.Sequential(KernelValues(layer.kernel, layer.basis), last).eval()


def _filled(module: nn.Module, weight: Tensor, bias: Tensor) -> nn.Module:
    module.weight, module.bias = (
        nn.Parameter(values.to(torch.float32, copy=True), requires_grad=False)
        for values in (weight, bias)
    )
    return module
