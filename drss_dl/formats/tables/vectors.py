"""Vectors that are written in a cell, as Python, NumPy, R and JSON print them."""

import re
from collections.abc import Sequence

import numpy as np

from drss_dl._support.memory import require_dense_fits
from drss_dl.formats.tables.cells import to_numbers
from drss_dl.formats.tables.decoding import line_error

VECTOR = re.compile(r"(?:array\(|tensor\(|c)?[\[(]([^\[\]]*)[\])](?:, dtype=[\w.]+)?\)?")
SCALAR_TYPE = re.compile(r"np\.\w+\(([^()]*)\)")


def holds_vectors(cells: Sequence[str]) -> bool:
    first = _entries(next((cell for cell in cells if cell), "")) or []
    return len(first) > 1 and re.fullmatch(r"[-+]?\.?\d[-+\d.eE]*", first[0]) is not None


def to_matrix(cells: Sequence[str], lines: Sequence[int], name: str) -> np.ndarray:
    width = len(_entries(next(cell for cell in cells if cell)) or ())
    require_dense_fits(len(cells), width, f"column {name!r}")
    matrix = np.empty((len(cells), width))
    for row, cell, line in zip(matrix, cells, lines, strict=True):
        entries = _entries(cell) or []
        if "..." in entries:
            raise line_error(
                line, f"the vector in {name!r} was shortened with '...' when it was saved."
            )
        if len(entries) != width:
            raise line_error(
                line, f"column {name!r} holds {len(entries)} numbers, and not {width}."
            )
        row[:] = to_numbers(entries, [line] * width, f"column {name!r}")
    return matrix


def _entries(cell: str) -> list[str] | None:
    found = VECTOR.fullmatch(SCALAR_TYPE.sub(r"\1", cell))
    if found is None:
        return None
    return [entry.strip() for entry in found[1].split(",")] if "," in found[1] else found[1].split()
