"""The image data sets that are known by name: CIFAR-10 and scikit-learn's digits."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from filelock import FileLock
from torchvision.datasets import CIFAR10

from drss_dl._support.download import downloading
from drss_dl._support.errors import InputError
from drss_dl.formats.class_folders import choose_classes
from drss_dl.formats.images.folders import image_folder
from drss_dl.formats.images.pictures import ImageArray, Images

CIFAR_CLASSES = (
    *("airplane", "automobile", "bird", "cat", "deer"),
    *("dog", "frog", "horse", "ship", "truck"),
)
BINARY_RECORD = 1 + 3 * 32 * 32


def digits(classes: Sequence[object] | None = None) -> Images:
    """The 8 × 8 handwritten digits that scikit-learn ships (Alpaydin and Kaynak, UCI)."""
    from sklearn.datasets import load_digits  # slow to import

    data = load_digits()
    pixels = np.round(data.images * (255 / 16)).astype(np.uint8)
    names = [str(digit) for digit in range(10)]
    return _select(pixels, data.target, names, choose_classes(classes, names))


def cifar10(root: str | None, classes: Sequence[object] | None, download_to: str) -> Images:
    """CIFAR-10's training images, from `root`, or else downloaded."""
    wanted = choose_classes(classes, CIFAR_CLASSES)
    if root is None:
        folder = Path(download_to).expanduser()
        folder.mkdir(parents=True, exist_ok=True)
        with FileLock(folder / "download.lock"), downloading("CIFAR-10"):
            data = CIFAR10(folder, download=True)
        return _select(data.data, np.array(data.targets), CIFAR_CLASSES, wanted)
    folder = Path(root).expanduser()
    for place in (folder, folder / "cifar-10-batches-bin", folder / "cifar-10-batches-py"):
        if (place / "data_batch_1.bin").is_file():
            return _select(*_binary_batches(place), CIFAR_CLASSES, wanted)
        if (place / "data_batch_1").is_file():
            return _select(*_python_batches(place), CIFAR_CLASSES, wanted)
    return image_folder(root, wanted)


def _python_batches(folder: Path) -> tuple[np.ndarray, np.ndarray]:
    # These are pickles. torchvision opens them only once their checksums match the official ones.
    class InFolder(CIFAR10):
        base_folder = ""

    try:
        data = InFolder(folder)
    except RuntimeError:
        raise InputError(
            f"The batches in {folder} are incomplete or differ from the official CIFAR-10 files, "
            "so they were not opened."
        ) from None
    return data.data, np.array(data.targets)


def _binary_batches(folder: Path) -> tuple[np.ndarray, np.ndarray]:
    batches = []
    for path in (folder / f"data_batch_{number}.bin" for number in range(1, 6)):
        if not path.is_file() or path.stat().st_size % BINARY_RECORD or not path.stat().st_size:
            raise InputError(f"The CIFAR-10 batch {path} is missing or truncated.")
        batches.append(np.fromfile(path, dtype=np.uint8).reshape(-1, BINARY_RECORD))
    records = np.concatenate(batches)
    return records[:, 1:].reshape(-1, 3, 32, 32).transpose(0, 2, 3, 1), records[:, 0]


def _select(
    pixels: np.ndarray, targets: np.ndarray, names: Sequence[str], wanted: Sequence[str]
) -> Images:
    rows = np.flatnonzero(np.isin(targets, [names.index(name) for name in wanted]))
    return ImageArray(pixels[rows], [str(row) for row in rows], [names[t] for t in targets[rows]])
