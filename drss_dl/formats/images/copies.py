"""Copying the images that stay into a new tree of class folders."""

import os
import shutil
from collections.abc import Mapping, Sequence
from itertools import product
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

import numpy as np

from drss_dl._support.draft import drafted
from drss_dl._support.errors import InputError
from drss_dl.formats.class_folders import TRAINING, real_folders
from drss_dl.formats.images import folders
from drss_dl.formats.images.pictures import ImageFiles, Images


class Chosen(NamedTuple):
    images: Images
    stays: np.ndarray
    labels: Mapping[int, Any]  # of those that were corrected


def copy_images(pieces: Sequence[Chosen], target: Path) -> None:
    """The tree is laid out as the first is, and has that one's other splits and classes too."""
    first, base = pieces[0].images, PurePosixPath()
    for root in (piece.images.root for piece in pieces if isinstance(piece.images, ImageFiles)):
        if any(map(target.resolve().is_relative_to, real_folders(root))):
            raise InputError(
                f"{target} is inside the source, where the copies would become samples."
            )
    with drafted(target) as draft:
        if isinstance(first, ImageFiles):
            base = _around_class(first, 0)[0]
            for name in set(folders.find_images(first.root)) - set(first.ids):
                shutil.copy2(first.root / name, _made_room(draft / name))
        # An image that was not relabelled keeps its path, which is its id, so those go first.
        for moves, (number, (images, stays, labels)) in product((False, True), enumerate(pieces)):
            for row in (row for row in np.flatnonzero(stays).tolist() if (row in labels) == moves):
                label = str(labels.get(row, images.labels[row]))
                if label in ("..", ".") or set(label) & set("/\\"):
                    raise InputError(f"The label {label!r} cannot be the name of a folder.")
                path = draft / base / label / _around_class(images, row)[1]
                while os.path.lexists(path):  # a later batch, or another class, has such a name
                    path = path.with_stem(f"{path.stem}-{number}")
                if isinstance(images, ImageFiles):
                    _made_room(path).write_bytes(images.content(row))
                    shutil.copystat(images.root / images.ids[row], path)
                else:
                    images.load(row).save(_made_room(path))


def _around_class(images: Images, row: int) -> tuple[PurePosixPath, PurePosixPath]:
    """An image's path before its class's folder, and after it."""
    if not isinstance(images, ImageFiles):
        return PurePosixPath(), PurePosixPath(f"{images.ids[row]}.png")
    parts = PurePosixPath(images.ids[row]).parts
    is_split = len(parts) > 2 and parts[1] == images.labels[row] and TRAINING.fullmatch(parts[0])
    depth = int(bool(is_split))
    return PurePosixPath(*parts[:depth]), PurePosixPath(*parts[depth + 1 :])


def _made_room(path: Path) -> Path:
    path.parent.mkdir(parents=True, exist_ok=True)
    return path
