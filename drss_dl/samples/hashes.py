"""The hashes by which a roster recognises ids, rows and batches that it does not hold."""

import hashlib
import zlib
from collections.abc import Iterable

import numpy as np
from torch import Tensor


def id_hashes(names: Iterable[str]) -> np.ndarray:
    return _hashed(name.encode(errors="backslashreplace") for name in names)


def short_id_hashes(names: Iterable[str]) -> np.ndarray:
    """Of 32 bits, which is all that a kept set before version 4 has of its deleted samples."""
    encoded = (name.encode(errors="backslashreplace") for name in names)
    return np.array([zlib.crc32(name) - 2**31 for name in encoded], np.int64)


def buried(hashes: np.ndarray) -> np.ndarray:
    """What stays of a forgotten sample's hash, so that it is known if it comes again."""
    return _hashed(own.tobytes() for own in hashes.astype("<i8")) * (hashes != 0)


def content_keys(digests: Iterable[bytes]) -> np.ndarray:
    """The start of each, so that the cache's entries can be told by their keys."""
    return np.frombuffer(b"".join(own[:8] for own in digests), "<i8").astype(np.int64)


def digest_batch(X: Tensor, targets: np.ndarray) -> str:
    """The same for the same labelled rows in any order."""
    rows = (X.cpu().double() + 0.0).contiguous().numpy()  # turns -0.0 into 0.0
    digests = (
        hashlib.sha256(row.tobytes() + str(target).encode()).digest()
        for row, target in zip(rows, targets.tolist(), strict=True)
    )
    return hashlib.sha256(b"".join(sorted(digests))).hexdigest()


def _hashed(contents: Iterable[bytes]) -> np.ndarray:
    digests = b"".join(hashlib.blake2b(own, digest_size=8).digest() for own in contents)
    return np.frombuffer(digests, ">i8").astype(np.int64)
