"""Recognising a batch of samples that a kept set has already taken in."""

import hashlib

from torch import Tensor


def digest_batch(X: Tensor, targets: Tensor) -> str:
    """The same for the same labelled rows in any order."""
    rows = (X.cpu().double() + 0.0).contiguous().numpy()  # turns -0.0 into 0.0
    digests = (
        hashlib.sha256(row.tobytes() + str(target).encode()).digest()
        for row, target in zip(rows, targets.tolist(), strict=True)
    )
    return hashlib.sha256(b"".join(sorted(digests))).hexdigest()
