"""Replacing several files of a folder in one step.

Each name first becomes a symbolic link through one shared link, `current`, which points at the old
files. One rename turns `current` to the new files, and the names then become plain files again.
Wherever the process dies, all names show the old files, or all show the new ones.

Some file systems have no symbolic links, and Windows cannot rename over a link to a folder.
`current` is then an empty file that marks the turn. The names are replaced one by one, and
`Switch.locate` gives readers the new files in the meantime.
"""

import filecmp
import os
import shutil
from collections.abc import Iterable
from contextlib import suppress
from itertools import count
from pathlib import Path

from drss_dl._support.storage import files_below, sync, sync_tree
from drss_dl.runs.names import PREVIOUS, WORKSPACE


class Switch:
    """The caller holds the folder's lock for everything that writes."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.root = folder, folder / WORKSPACE / "switch"
        self.old, self.new, self.current = (self.root / name for name in ("old", "new", "current"))
        self._scratch, self._discard = self.root / "scratch", self.root / "discard"

    @property
    def has_turned(self) -> bool:
        """Whether the new files already count, although the switch has not been finished."""
        if not self.old.is_dir():
            return False
        if self.current.is_symlink():
            return str(self.current.readlink()) == self.new.name
        return self.current.is_file()

    def locate(self, name: str) -> Path:
        """Where to read the file that this name stands for now."""
        unlinked = self.has_turned and not self.current.is_symlink()
        return self.new / name if unlinked and name in self._names() else self.folder / name

    def is_link(self, name: str) -> bool:
        path = self.folder / name
        return path.is_symlink() and str(path.readlink()) == self._link_target(name)

    def turn(self, old_names: Iterable[str], archive: bool) -> None:
        """Show the files in `new` in place of the old ones. `finish` must follow."""
        self.old.mkdir()
        for name in old_names:
            duplicate(self.folder / name, self.old / name)
        if not archive:
            self._discard.touch()
        sync_tree(self.root)
        sync(self.root.parent)
        try:
            for link in (self.current, self._scratch):
                link.symlink_to(self.old.name, target_is_directory=True)
            self._scratch.replace(self.current)  # a rehearsal of the turn
        except (OSError, NotImplementedError):
            for link in (self.current, self._scratch):
                link.unlink(missing_ok=True)
            self._scratch.touch()
        else:
            sync(self.root)
            for name in self._names():
                (self.folder / name).parent.mkdir(exist_ok=True)
                self._scratch.symlink_to(self._link_target(name))
                self._scratch.replace(self.folder / name)
            self._sync_names()
            self._scratch.symlink_to(self.new.name, target_is_directory=True)
        self._scratch.replace(self.current)
        sync(self.root)

    def finish(self) -> Path | None:
        """Leave plain files: the new ones after the turn, and before it the old ones.

        Returns where the old files went, if they were replaced and archived.
        """
        if not self.root.exists():
            return None
        turned, place = self.has_turned, None
        for name in self._names():
            if self.is_link(name) or (turned and self._is_still_old(name)):
                self._settle((self.new if turned else self.old) / name, self.folder / name)
        self._sync_names()
        if turned and files_below(self.old) and not self._discard.exists():
            earlier = self.folder / PREVIOUS
            earlier.mkdir(exist_ok=True)
            place = next(p for n in count(1) if not os.path.lexists(p := earlier / str(n)))
            self.old.rename(place)
            sync(earlier)
            sync(self.folder)
        for name in (
            files_below(self.old) if turned else ()
        ):  # while a second try still knows its work
            (self.old / name).unlink()
        self.current.unlink(missing_ok=True)  # first, so that no remnant counts as a turned switch
        shutil.rmtree(self.root)
        return place

    def _names(self) -> list[str]:
        return sorted({*files_below(self.old), *files_below(self.new)})

    def _link_target(self, name: str) -> str:
        return os.path.relpath(self.current / name, (self.folder / name).parent)

    def _is_still_old(self, name: str) -> bool:
        path, old = self.folder / name, self.old / name
        return not os.path.lexists(path) or (old.is_file() and filecmp.cmp(path, old))

    def _settle(self, source: Path, path: Path) -> None:
        if source.is_file():
            self._scratch.unlink(missing_ok=True)
            duplicate(source, self._scratch)
            sync(self._scratch)
            path.parent.mkdir(exist_ok=True)
            self._scratch.replace(path)
            return
        path.unlink(missing_ok=True)
        if path.parent != self.folder:
            with suppress(OSError):  # it has other files
                path.parent.rmdir()

    def _sync_names(self) -> None:
        for parent in {(self.folder / name).parent for name in self._names()}:
            if parent.is_dir():
                sync(parent)


def duplicate(source: Path, target: Path) -> None:
    """A hard link needs no room on a full disk, but not every file system has them."""
    target.parent.mkdir(parents=True, exist_ok=True)
    try:
        target.hardlink_to(source.resolve())
    except (OSError, NotImplementedError):
        shutil.copy2(source, target)
