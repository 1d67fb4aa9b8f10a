"""Labelled images that are read one at a time, from files or from an array."""

import hashlib
import io
from abc import ABC, abstractmethod
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from PIL import ExifTags, Image

from drss_dl._support.errors import InputError

MOVES = "FLIP_LEFT_RIGHT ROTATE_180 FLIP_TOP_BOTTOM TRANSPOSE ROTATE_270 TRANSVERSE ROTATE_90"
TURNS = {tag: Image.Transpose[move] for tag, move in enumerate(MOVES.split(), 2)}


class Images(ABC):
    ids: Sequence[str]  # how the user knows each image
    labels: Sequence[str]

    def __len__(self) -> int:
        return len(self.ids)

    @abstractmethod
    def load(self, index: int) -> Image.Image:
        """The image, upright and in 8-bit RGB."""

    @abstractmethod
    def digest(self, index: int) -> bytes:
        """A hash of the image's content."""

    @abstractmethod
    def stored_bytes(self, index: int) -> int:
        """What the image takes in storage."""


class ImageArray(Images):
    def __init__(self, pixels: np.ndarray, ids: Sequence[str], labels: Sequence[str]) -> None:
        self.pixels, self.ids, self.labels = pixels, ids, labels

    def load(self, index: int) -> Image.Image:
        return Image.fromarray(self.pixels[index]).convert("RGB")

    def digest(self, index: int) -> bytes:
        pixels = self.pixels[index]
        return hashlib.sha256(repr(pixels.shape).encode() + pixels.tobytes()).digest()

    def stored_bytes(self, index: int) -> int:
        return int(self.pixels[index].nbytes)


class ImageBytes(Images):
    """The contents of image files."""

    def __init__(
        self, contents: Sequence[bytes], ids: Sequence[str], labels: Sequence[str]
    ) -> None:
        self.contents, self.ids, self.labels = contents, ids, labels

    def load(self, index: int) -> Image.Image:
        return read_image(io.BytesIO(self.contents[index]), f"with the id {self.ids[index]}")

    def digest(self, index: int) -> bytes:
        return hashlib.sha256(self.contents[index]).digest()

    def stored_bytes(self, index: int) -> int:
        return len(self.contents[index])


class ImageFiles(Images):
    """Image files, whose ids are their paths from `root`."""

    def __init__(self, root: Path, ids: Sequence[str], labels: Sequence[str] = ()) -> None:
        self.root, self.ids, self.labels = root.absolute(), ids, labels  # for other processes too
        self._digests: dict[int, bytes] = {}

    def load(self, index: int) -> Image.Image:
        return read_image(io.BytesIO(self.content(index)), str(self.root / self.ids[index]))

    def digest(self, index: int) -> bytes:
        if index not in self._digests:
            self.content(index)
        return self._digests[index]

    def content(self, index: int) -> bytes:
        """The file's bytes, which must be those that were first read."""
        path = self.root / self.ids[index]
        try:
            content = path.read_bytes()
        except OSError as error:
            raise InputError(f"Cannot read the image {path}: {error.strerror}.") from None
        digest = hashlib.sha256(content).digest()
        if self._digests.setdefault(index, digest) != digest:
            raise InputError(f"The image {path} has changed since it was first read.")
        return content

    def stored_bytes(self, index: int) -> int:
        return (self.root / self.ids[index]).stat().st_size


class ChosenImages(Images):
    def __init__(self, images: Images, rows: Sequence[int]) -> None:
        self.images, self.rows, self.ids = images, rows, [images.ids[row] for row in rows]

    def load(self, index: int) -> Image.Image:
        return self.images.load(self.rows[index])

    def digest(self, index: int) -> bytes:
        return self.images.digest(self.rows[index])

    def stored_bytes(self, index: int) -> int:
        return self.images.stored_bytes(self.rows[index])


def read_image(path: Path | io.BytesIO, name: str = "") -> Image.Image:
    try:
        with Image.open(path) as image:
            return to_rgb(image)
    except (OSError, ValueError, SyntaxError, EOFError, Image.DecompressionBombError) as error:
        raise InputError(f"Cannot read the image {name or path}: {error}") from None


def to_rgb(image: Image.Image) -> Image.Image:
    """The picture that a viewer shows: upright, over white, with 16 bits scaled to 8."""
    image.load()  # which turns a TIFF by itself
    if (turn := TURNS.get(image.getexif().get(ExifTags.Base.Orientation, 1))) is not None:
        # Pillow's own function also rewrites the other tags, and can fail.
        image = image.transpose(turn)
        image.getexif().pop(ExifTags.Base.Orientation, None)
    if image.mode.startswith("I") or image.mode == "F":
        # Pillow's own conversion clips at 255, which turns a 16-bit image white.
        values, white = np.asarray(image), 1 if image.mode == "F" else 65535
        if not (values.min() >= 0 and values.max() <= white):
            raise ValueError(f"its values leave the range 0 to {white}, so their scale is unknown")
        image = Image.fromarray(np.round(values * (255 / white)).astype(np.uint8))
    if image.has_transparency_data:
        image = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA"))
    return image.convert("RGB")
