"""Kernels. A Gram matrix is factorised into features, so the linear solver and rules serve."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from drss_dl._support.errors import InputError, unknown_name
from drss_dl._support.inputs import LARGEST_VALUE, check_number
from drss_dl._support.memory import MAX_KERNEL_SAMPLES
from drss_dl.arithmetic.rounding import rounding
from drss_dl.arithmetic.spectrum import eigh

KERNELS = ("linear", "rbf", "polynomial", "precomputed")
INDEFINITE = 1e-5  # a larger error of factorisation, over the trace, is not put down to rounding


class Factorisation(NamedTuple):
    features: Tensor  # (n, rank)
    error: float  # a bound on ‖K − features featuresᵀ‖₂


@dataclass(frozen=True)
class Kernel:
    """A kernel k(x, z), for at most 5,000 samples. Its name alone also serves.

    Args:
        name: "rbf" is exp(−γ‖x − z‖²), and "polynomial" is (γ x·z + coef0)^degree. With
            "precomputed", X is the Gram matrix itself. "linear" is no kernel.
        gamma: γ. The default is 1/d, which stays the same when samples are deleted, as a γ drawn
            from their variance would not.
        degree: of the polynomial.
        coef0: the polynomial's constant.

    Raises:
        InputError: for an unknown name, or a number out of range.
    """

    name: str
    gamma: float | None = None
    degree: int = 3
    coef0: float = 1.0

    def __post_init__(self) -> None:
        if self.name not in KERNELS:
            raise unknown_name("kernel", self.name, KERNELS)
        if self.gamma is not None:
            object.__setattr__(self, "gamma", check_number(self.gamma, "gamma", positive=True))
        object.__setattr__(self, "coef0", check_number(self.coef0, "coef0"))
        if not isinstance(self.degree, int) or self.degree < 1:
            raise InputError(f"degree must be a whole number above 0, not {self.degree!r}.")

    def __call__(self, rows: Tensor, basis: Tensor) -> Tensor:
        """k(row, z) for each row and each z in `basis`."""
        gamma = self.gamma or 1 / rows.shape[1]
        if self.name == "rbf":
            # The quicker ‖x‖² − 2x·z + ‖z‖² cancels on data far from the origin.
            distances = torch.cdist(rows, basis, compute_mode="donot_use_mm_for_euclid_dist")
            return distances.square_().mul_(-gamma).exp_()
        if self.name == "polynomial":
            return (rows @ basis.T).mul_(gamma).add_(self.coef0).pow_(self.degree)
        return rows if self.name == "precomputed" else rows @ basis.T

    def factorise(self, X: Tensor) -> Factorisation:
        n, d = X.shape
        if n > MAX_KERNEL_SAMPLES:
            raise InputError(
                f"A kernel takes at most {MAX_KERNEL_SAMPLES:,} samples, and there are {n:,}. "
                "Use the linear rules, on features that approximate the kernel if need be."
            )
        if self.name == "precomputed" and n != d:
            raise InputError(f"A precomputed kernel must be square, not {n} x {d}.")
        gram = self(X, X)
        if not gram.abs().max() < LARGEST_VALUE:
            raise InputError("The kernel's values overflow. Scale the features, or lower gamma.")
        features = _pivoted_cholesky(gram) if gram.is_cpu else _scaled_eigenvectors(gram)
        error = torch.addmm(gram, features, features.T, alpha=-1).norm().item()
        trace = gram.diagonal().abs().sum().item()
        if not error <= INDEFINITE * trace:
            raise InputError("The kernel matrix is not symmetric and positive semi-definite.")
        terms = features.shape[1] + (0 if self.name == "precomputed" else self.degree * d)
        return Factorisation(features, error + rounding(terms) * trace)


def _pivoted_cholesky(gram: Tensor) -> Tensor:
    from scipy.linalg.lapack import dpstrf  # torch has none

    lower, pivots, rank, _ = dpstrf(gram.numpy(), lower=1)
    order = torch.from_numpy(pivots.argsort())
    return torch.from_numpy(lower[:, : max(rank, 1)]).tril()[order] * (rank > 0)


def _scaled_eigenvectors(gram: Tensor) -> Tensor:
    """More work than a Cholesky factor, but it stays on an accelerator."""
    values, vectors = eigh(gram)
    rank = max(1, int((values > rounding(1) * values[-1]).sum()))
    return vectors[:, -rank:] * values[-rank:].relu().sqrt()


def check_kernel(kernel: Any) -> Kernel | None:
    """A `Kernel`, from one or from its name. The linear kernel is None."""
    if kernel is None:
        return None
    checked = kernel if isinstance(kernel, Kernel) else Kernel(kernel)
    return None if checked.name == "linear" else checked
