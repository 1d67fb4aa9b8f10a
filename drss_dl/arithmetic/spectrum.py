"""The eigendecomposition of a symmetric matrix, also where LAPACK gives up on it."""

import torch
from torch import Tensor

SMALL = 64  # rows


def eigh(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Ascending eigenvalues, and their vectors as columns."""
    try:
        values, vectors = torch.linalg.eigh(matrix)
    except torch.linalg.LinAlgError:
        # MKL can fail on a large matrix with many rows of zeros. Lifting the diagonal fills them,
        # and at most doubles the matrix's norm, and so the rounding error.
        lift = matrix.abs().max()
        values, vectors = torch.linalg.eigh(matrix + lift.expand(matrix.shape[-1]).diag())
        values = values - lift
    return values, vectors


def least_axes(matrices: Tensor, below: float) -> tuple[Tensor, Tensor, list[int]]:
    """For (B, d, d) matrices: (B, m) least eigenvalues, (B, m, d) axes, and how many are `below`.

    The counts must reach the host. A small matrix goes there whole, which is one wait and not two.
    """
    own = matrices.cpu() if matrices.shape[-1] <= SMALL else matrices
    values, vectors = eigh(own.nan_to_num(0, 0, 0))
    values = values - 1e-12 * values.abs().amax(1, keepdim=True)
    counts = (values < below).sum(1).tolist()
    axes = vectors.mT[:, : max(counts)].contiguous()
    return values[:, : max(counts)].to(matrices.device), axes.to(matrices.device), counts


def whitening(matrix: Tensor) -> Tensor | None:
    """A basis in which the matrix is the identity, or None unless it is positive definite."""
    own = matrix.cpu() if len(matrix) <= SMALL else matrix
    if not own.sum().isfinite():
        return None
    values, vectors = eigh(own)
    return (vectors / values.sqrt()).to(matrix.device) if values[0] > 0 else None
