"""Waiting for another process, and saying so."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import BaseFileLock, Timeout

log = logging.getLogger(__name__)
PATIENCE = 1.0  # seconds, after which a wait is announced


@contextmanager
def holding(lock: BaseFileLock, other: str) -> Iterator[None]:
    """`other` says what a process that has the lock is doing."""
    try:
        lock.acquire(timeout=PATIENCE)
    except Timeout:
        log.warning(
            "Waiting for another run, which is %s in %s.", other, Path(lock.lock_file).parent
        )
        lock.acquire()
    try:
        yield
    finally:
        lock.release()
