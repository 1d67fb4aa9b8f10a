"""Finding the samples in a folder that has one subfolder for each class."""

import logging
import os
import re
from collections.abc import Callable, Sequence
from pathlib import Path

from drss_dl._support.errors import InputError, unknown_name

log = logging.getLogger(__name__)

TRAINING = re.compile(r"(?i)(\w+[_-])?train(ing)?([ _-]?(set|data|images))?")
HELD_OUT = re.compile(r"(?i)(\w+[_-])?(test(ing)?|val(id(ation)?)?)([ _-]?(set|data|images))?")
SYSTEM_NAMES = frozenset({"__macosx", "__pycache__", "@eadir", "thumbs.db", "desktop.ini"})


def class_files(folder: Path, is_sample: Callable[[str], bool]) -> tuple[list[str], list[str]]:
    """Their paths from the folder, and their classes."""
    base = training_folder(folder, is_sample) if folder.is_dir() else folder
    pairs = [
        (f"{(base / name).relative_to(folder).as_posix()}/{path}", name)
        for name in (subfolders(base) if base.is_dir() else ())
        for path in find_files(base / name, is_sample)
    ]
    return [path for path, _ in pairs], [name for _, name in pairs]


def find_files(folder: Path, is_sample: Callable[[str], bool]) -> list[str]:
    """The paths from `folder` of all samples below it, sorted. Hidden entries do not count."""
    paths = _walk(folder, frozenset())
    if others := [path for path in paths if not is_sample(path)]:
        log.warning("Left out %d other files in %s, such as %s.", len(others), folder, others[0])
    return [path for path in paths if is_sample(path)]


def real_folders(root: Path) -> set[Path]:
    """Where `root` and each folder below it lie, once symbolic links have been followed."""
    found, waiting = set(), [root]
    while waiting:
        if (folder := waiting.pop().resolve()) not in found:
            found.add(folder)
            waiting += [folder / name for name in subfolders(folder)]
    return found


def _walk(folder: Path, ancestors: frozenset[Path]) -> list[str]:
    resolved = folder.resolve()
    if resolved in ancestors:  # a link that leads back up
        return []
    paths = []
    for entry in visible(folder):
        if entry.is_dir():
            below = _walk(Path(entry.path), ancestors | {resolved})
            paths += [f"{entry.name}/{path}" for path in below]
        else:
            paths.append(entry.name)
    return paths


def training_folder(folder: Path, is_sample: Callable[[str], bool]) -> Path:
    """A `train` folder is a split if it holds class folders, and else a class of trains."""
    names = subfolders(folder)
    for name in names:
        own = folder / name
        if (
            TRAINING.fullmatch(name)
            and subfolders(own)
            and not any(is_sample(e.name) for e in visible(own))
        ):
            if others := [other for other in names if other != name]:
                log.info("Only %s/ is certified. Left as they are: %s.", name, ", ".join(others))
            return own
    below = {tuple(subfolders(folder / name)) for name in names}
    if len(names) > 1 and all(TRAINING.fullmatch(n) or HELD_OUT.fullmatch(n) for n in names):
        raise InputError(
            f"The folders in {folder} ({', '.join(names)}) look like splits, but hold no classes."
        )
    if len(names) > 1 and len(below) == 1 and len(inner := below.pop()) > 1:
        log.warning(
            "The classes are taken to be %s, though each holds the same folders (%s). If those are "
            "the classes, name the folder one level down.",
            ", ".join(names[:5]),
            ", ".join(inner[:5]),
        )
    return folder


def subfolders(folder: Path) -> list[str]:
    return [entry.name for entry in visible(folder) if entry.is_dir()]


def visible(folder: Path) -> list[os.DirEntry[str]]:
    try:
        with os.scandir(folder) as listing:
            entries = sorted(listing, key=lambda entry: entry.name)
    except OSError as error:
        raise InputError(f"Cannot list {folder}: {error.strerror}.") from None
    return [e for e in entries if not e.name.startswith(".") and e.name.lower() not in SYSTEM_NAMES]


def choose_classes(wanted: Sequence[object] | None, available: Sequence[str]) -> list[str]:
    """The wanted class names, or all of them, sorted."""
    if wanted is not None and (isinstance(wanted, str) or not isinstance(wanted, Sequence)):
        raise InputError(f"dataset.classes must be a list such as [cat,dog], not {wanted!r}.")
    names = sorted(set(available if wanted is None else map(str, wanted)))
    for name in names:
        if name not in available:
            raise unknown_name("class", name, available)
    if len(names) < 2:
        raise InputError(f"At least two classes are needed, but there is only {names}.")
    return names
