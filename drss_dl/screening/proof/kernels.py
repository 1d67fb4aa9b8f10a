"""How far the error of a kernel's factorisation can move a margin: docs/proofs/kernels.md."""

from torch import Tensor

from drss_dl.svm.losses import Loss


def kernel_slack(norms: Tensor, error: float, high: Tensor, lam: float, loss: Loss) -> Tensor:
    """For rows of these norms, and any weights up to `high`. It is proportional to `high`."""
    mass = high.norm() if loss.dual_is_capped else 2 * (high.max() * high.sum()).sqrt()
    return (norms * (2 * error) ** 0.5 + error) * mass / lam
