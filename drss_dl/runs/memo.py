"""What one job of a sweep can hand to the next in the same process."""

from collections.abc import Callable
from typing import Any


class Memo:
    """The latest result. Its owner takes the input files to be unchanged while it lives."""

    def __init__(self) -> None:
        self._latest: dict[str, Any] = {}

    def fetch(self, key: str, compute: Callable[[], Any]) -> Any:
        if key not in self._latest:
            self._latest.clear()  # before the next is computed, so that only one is in memory
            self._latest[key] = compute()
        return self._latest[key]
