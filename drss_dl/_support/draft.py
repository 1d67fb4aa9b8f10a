"""A new file or folder that appears whole, and never in place of anything."""

import hashlib
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from drss_dl._support.errors import InputError
from drss_dl._support.storage import make_folder, sync, sync_tree


def require_free(target: Path) -> None:
    if os.path.lexists(target):
        raise InputError(
            f"{target} exists, and export never overwrites. Name a new file or folder."
        )


@contextmanager
def drafted(target: Path) -> Iterator[Path]:
    """Yield a path to write, which becomes `target`, on the disk, if the block succeeds."""
    require_free(target)
    # The same target gives the same name, so that a second try clears what a killed one left.
    digest = hashlib.sha256(os.fsencode(target.name)).hexdigest()[:16]
    scratch = target.with_name(f".export-{digest}")
    created = [parent for parent in target.parents if not parent.exists()]
    make_folder(scratch)
    try:
        lock = FileLock(scratch / "lock").acquire(blocking=False)
    except Timeout:
        raise InputError(f"Another export is writing {target}.") from None
    try:
        with lock:
            shutil.rmtree(scratch / "draft", ignore_errors=True)
            (draft := scratch / "draft" / target.name).parent.mkdir()
            yield draft
            sync_tree(draft.parent)
            require_free(target)
            draft.rename(target)
            sync(target.parent)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
        for parent in created:
            with suppress(OSError):  # it holds the target
                parent.rmdir()
