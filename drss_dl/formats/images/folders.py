"""The images in a folder that has one subfolder for each class."""

import logging
from collections.abc import Sequence
from pathlib import Path

from drss_dl._support.errors import InputError
from drss_dl.formats.class_folders import (
    choose_classes,
    class_files,
    find_files,
    subfolders,
    training_folder,
    visible,
)
from drss_dl.formats.images.pictures import ImageFiles

log = logging.getLogger(__name__)

SUFFIXES = frozenset(
    f".{name}"
    for name in "jpg jpeg jpe jfif png bmp gif tif tiff webp avif ppm pgm pbm pnm jp2".split()  # noqa: SIM905
)


def image_folder(root: str, classes: Sequence[object] | None = None) -> ImageFiles:
    """The images under `root/<class>/`, or under `root/train/<class>/`, however that is spelt."""
    folder = Path(root).expanduser()
    if not folder.is_dir():
        raise InputError(f"dataset.root={root} is not a folder.")
    base = training_folder(folder, is_image)
    names = subfolders(base)
    if not names:
        raise InputError(f"{base} has no class folders. Put the images in {base}/<class>/.")
    if loose := [entry.name for entry in visible(base) if is_image(entry.name)]:
        log.warning("Left out %d images in no class folder, such as %s.", len(loose), loose[0])
    ids, labels = [], []
    for name in choose_classes(classes, names):
        found = find_images(base / name)
        if not found:
            raise InputError(
                f"The class folder {base / name} holds no images. "
                "Name the classes to use with dataset.classes=[...]."
            )
        prefix = (base / name).relative_to(folder).as_posix()
        ids += [f"{prefix}/{path}" for path in found]
        labels += [name] * len(found)
    return ImageFiles(folder, ids, labels)


def class_images(root: str) -> ImageFiles:
    """A batch of new images, which need not have every class."""
    ids, labels = class_files(Path(root), is_image)
    if not ids:
        raise InputError(f"{root} has no images in class folders. Put them in {root}/<class>/.")
    return ImageFiles(Path(root), ids, labels)


def find_images(folder: Path) -> list[str]:
    return find_files(folder, is_image)


def is_image(name: str) -> bool:
    return name[name.rfind(".") :].lower() in SUFFIXES
