"""Any number of rows, drawn from one Gaussian for each of two classes of real embeddings."""

from pathlib import Path

import numpy as np

ROWS_AT_ONCE = 50_000


def write_gaussians(data: Path, n: int, path: Path) -> np.ndarray:
    """Write float16 rows like the DINOv2 airplanes and automobiles, and return their labels."""
    stored, random = np.load(data / "cifar10_dinov2.npz"), np.random.default_rng(0)
    classes = [stored["X"][stored["y"] == label].astype(np.float64) for label in (0, 1)]
    spreads = [np.linalg.qr((own - own.mean(0)) / (len(own) - 1) ** 0.5).R for own in classes]
    y, width = random.integers(2, size=n), classes[0].shape[1]
    rows = np.lib.format.open_memmap(path, "w+", np.float16, (n, width))
    for start in range(0, n, ROWS_AT_ONCE):
        labels = y[start : start + ROWS_AT_ONCE]
        drawn = random.standard_normal((len(labels), width), dtype=np.float32)
        for label, (own, spread) in enumerate(zip(classes, spreads, strict=True)):
            drawn[labels == label] = drawn[labels == label] @ spread.astype("f4") + own.mean(0)
        rows[start : start + ROWS_AT_ONCE] = drawn
    rows.flush()
    return y
