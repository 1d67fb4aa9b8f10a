"""Images that a table lists by their paths, or holds as bytes."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from drss_dl._support.errors import InputError
from drss_dl.formats.images.folders import is_image
from drss_dl.formats.images.pictures import ImageBytes, ImageFiles, Images
from drss_dl.formats.tables.items import Wanted
from drss_dl.formats.tables.schema import Table

IMAGE = Wanted("image", ("image", "path", "file", "filename", "file_name", "image_path"), is_image)


def listed_images(table: Table, folder: Path) -> Images:
    """Relative paths start at `folder`."""
    cells = table.items
    labels: Sequence[Any] = () if table.labels is None else table.labels.tolist()
    if all(isinstance(cell, bytes) for cell in cells):
        return ImageBytes(cells, table.ids or list(map(str, range(len(cells)))), labels)
    seen: set[str] = set()
    for cell, line in zip(cells, table.lines or (), strict=True):
        if not isinstance(cell, str) or not (folder / cell).is_file():
            raise InputError(
                f"Line {line} of the table: there is no image {str(cell)[:200]!r} in {folder}. "
                "dataset.root says where relative paths start."
            )
        if cell in seen:
            raise InputError(f"Line {line} of the table lists {cell!r} a second time.")
        seen.add(cell)
    return ImageFiles(folder, list(cells), labels)
