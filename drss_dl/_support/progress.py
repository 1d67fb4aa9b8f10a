"""Progress bars, which appear only on a terminal or in a notebook, and only for long work."""

from typing import Any

from tqdm.auto import tqdm

LAYOUT = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}, about {remaining} left"


def progress_bar(name: str, total: float, wanted: bool, **options: Any) -> tqdm:
    options = options or {"bar_format": LAYOUT}
    disable = None if wanted else True  # None means: unless stderr is a terminal
    return tqdm(total=total, desc=name, disable=disable, delay=1, leave=False, **options)
