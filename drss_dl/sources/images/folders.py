"""Finding the images in a folder that has one subfolder for each class."""

import logging
import os
import re
from collections.abc import Sequence
from pathlib import Path

from drss_dl._support.errors import InputError
from drss_dl.sources.images.pictures import ImageFiles
from drss_dl.sources.splits import choose_classes

log = logging.getLogger(__name__)

SUFFIXES = frozenset(
    f".{name}"
    for name in "jpg jpeg jpe jfif png bmp gif tif tiff webp avif ppm pgm pbm pnm jp2".split()  # noqa: SIM905
)
TRAINING = re.compile(r"(?i)(\w+[_-])?train(ing)?([ _-]?(set|data|images))?")
HELD_OUT = re.compile(r"(?i)(\w+[_-])?(test(ing)?|val(id(ation)?)?)([ _-]?(set|data|images))?")
SYSTEM_NAMES = frozenset({"__macosx", "__pycache__", "@eadir", "thumbs.db", "desktop.ini"})


def image_folder(root: str, classes: Sequence[object] | None = None) -> ImageFiles:
    """The images under `root/<class>/`, or under `root/train/<class>/`, however that is spelt."""
    folder = Path(root).expanduser()
    if not folder.is_dir():
        raise InputError(f"dataset.root={root} is not a folder.")
    base = _training_folder(folder)
    names = _subfolders(base)
    if not names:
        raise InputError(f"{base} has no class folders. Put the images in {base}/<class>/.")
    if loose := [entry.name for entry in _visible(base) if is_image(entry.name)]:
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
    folder = Path(root)
    base = _training_folder(folder) if folder.is_dir() else folder
    names = _subfolders(base) if base.is_dir() else []
    pairs = [
        (f"{(base / name).relative_to(folder).as_posix()}/{path}", name)
        for name in names
        for path in find_images(base / name)
    ]
    if not pairs:
        raise InputError(f"{folder} has no images in class folders. Put them in {folder}/<class>/.")
    return ImageFiles(folder, [path for path, _ in pairs], [name for _, name in pairs])


def find_images(folder: Path) -> list[str]:
    """The paths from `folder` of all images below it, sorted. Hidden entries do not count."""
    paths = _walk(folder, frozenset())
    if others := [path for path in paths if not is_image(path)]:
        log.warning("Left out %d other files in %s, such as %s.", len(others), folder, others[0])
    return [path for path in paths if is_image(path)]


def real_folders(root: Path) -> set[Path]:
    """Where `root` and each folder below it lie, once symbolic links have been followed."""
    found, waiting = set(), [root]
    while waiting:
        if (folder := waiting.pop().resolve()) not in found:
            found.add(folder)
            waiting += [folder / name for name in _subfolders(folder)]
    return found


def _walk(folder: Path, ancestors: frozenset[Path]) -> list[str]:
    resolved = folder.resolve()
    if resolved in ancestors:  # a link that leads back up
        return []
    paths = []
    for entry in _visible(folder):
        if entry.is_dir():
            below = _walk(Path(entry.path), ancestors | {resolved})
            paths += [f"{entry.name}/{path}" for path in below]
        else:
            paths.append(entry.name)
    return paths


def _training_folder(folder: Path) -> Path:
    """A `train` folder is a split if it holds class folders, and else a class of trains."""
    names = _subfolders(folder)
    for name in names:
        own = folder / name
        if (
            TRAINING.fullmatch(name)
            and _subfolders(own)
            and not any(is_image(e.name) for e in _visible(own))
        ):
            if others := [other for other in names if other != name]:
                log.info("Only %s/ is certified. Left as they are: %s.", name, ", ".join(others))
            return own
    below = {tuple(_subfolders(folder / name)) for name in names}
    if len(names) > 1 and all(TRAINING.fullmatch(n) or HELD_OUT.fullmatch(n) for n in names):
        raise InputError(
            f"The folders in {folder} ({', '.join(names)}) look like splits, but hold no classes."
        )
    if len(names) > 1 and len(below) == 1 and len(inner := below.pop()) > 1:
        log.warning(
            "The classes are taken to be %s, though each holds the same folders (%s). If those are "
            "the classes, set dataset.root one level down.",
            ", ".join(names[:5]),
            ", ".join(inner[:5]),
        )
    return folder


def _subfolders(folder: Path) -> list[str]:
    return [entry.name for entry in _visible(folder) if entry.is_dir()]


def _visible(folder: Path) -> list[os.DirEntry[str]]:
    try:
        with os.scandir(folder) as listing:
            entries = sorted(listing, key=lambda entry: entry.name)
    except OSError as error:
        raise InputError(f"Cannot list {folder}: {error.strerror}.") from None
    return [e for e in entries if not e.name.startswith(".") and e.name.lower() not in SYSTEM_NAMES]


def is_image(name: str) -> bool:
    return name[name.rfind(".") :].lower() in SUFFIXES
