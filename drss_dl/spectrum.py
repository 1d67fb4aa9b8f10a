"""The eigendecomposition of a symmetric matrix, also where LAPACK gives up on it."""

import torch
from torch import Tensor


def eigh(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Ascending eigenvalues, and their vectors as columns."""
    try:
        values, vectors = torch.linalg.eigh(matrix)
    except torch.linalg.LinAlgError:
        # MKL can fail on a large matrix with many rows of zeros. Lifting the diagonal fills them,
        # and at most doubles the matrix's norm, and so the rounding error.
        lift = matrix.abs().max()
        values, vectors = torch.linalg.eigh(matrix + lift.expand(len(matrix)).diag())
        values = values - lift
    return values, vectors
