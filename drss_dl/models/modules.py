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
        self.register_buffer("basis", basis.clone())

    def forward(self, rows: Tensor) -> Tensor:
        if self.kernel.name != "rbf":
            return self.kernel(rows, self.basis)
        # ONNX has no distances. Around the mean, their expansion does not cancel.
        rows, basis = (own - self.basis.mean(0) for own in (rows, self.basis))
        squares = rows.square().sum(1, keepdim=True) - 2 * rows @ basis.T + basis.square().sum(1)
        return (-(self.kernel.gamma or 1 / basis.shape[1]) * squares.relu()).exp()


def linear(weight: Tensor, bias: Tensor, dtype: torch.dtype = torch.float32) -> nn.Module:
    return _filled(nn.Linear(weight.shape[1], len(weight), device="meta"), weight, bias, dtype)


def class_scorer(layer: LastLayer, dtype: torch.dtype) -> nn.Module:
    """The greatest of its outputs is that of the predicted class. A regression has one output."""
    weight, bias = torch.atleast_2d(layer.coef), torch.atleast_1d(layer.intercept)
    if target := layer.target:
        last = linear(weight * target.scale, bias * target.scale + target.center, dtype)
    elif len(layer.classes) == 2:
        last = linear(torch.cat([-weight, weight]), torch.cat([-bias, bias]), dtype)
    elif layer.multi_class == "ovo":
        last = _filled(VotingLayer(weight.shape[1], len(layer.classes)), weight, bias, dtype)
    else:
        last = linear(weight, bias, dtype)
    return with_kernel(layer, last, dtype)


def with_kernel(layer: LastLayer, last: nn.Module, dtype: torch.dtype) -> nn.Module:
    if layer.kernel is None or layer.basis is None:
        return last.eval()
    return nn.Sequential(KernelValues(layer.kernel, layer.basis.to(dtype)), last).eval()


def float32_error(layer: LastLayer, rows: Tensor) -> float:
    """How far the scores of rows like these can move if the rows are rounded to float32."""
    rows, coef = rows.cpu().double(), layer.coef.cpu().double()
    if layer.kernel is None or layer.basis is None:
        return (coef.abs() @ rows.abs().T).max().item() * 2**-24
    basis = layer.basis.cpu().double()
    change = layer.kernel(rows.float().double(), basis) - layer.kernel(rows, basis)
    return (coef @ change.T).abs().max().item()


def _filled(module: nn.Module, weight: Tensor, bias: Tensor, dtype: torch.dtype) -> nn.Module:
    module.weight, module.bias = (
        nn.Parameter(values.to(dtype, copy=True), requires_grad=False) for values in (weight, bias)
    )
    return module
