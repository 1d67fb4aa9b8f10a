"""CSV files in which the user's text stays text."""

import csv
from collections.abc import Iterable, Sequence
from pathlib import Path

import pyarrow as pa

from drss_dl._support.storage import atomic_path
from drss_dl.formats.tables.cells import is_number

FORMULA_STARTS = tuple("=+-@＝＋－＠'")  # the quote, so that it can be undone


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    with (
        atomic_path(path) as partial,
        partial.open("w", newline="", encoding="utf-8", errors="backslashreplace") as file,
    ):
        writer = csv.writer(file)
        writer.writerow(map(as_text, header))
        writer.writerows(map(as_text, row) for row in rows)


def write_table(path: Path, table: pa.Table) -> None:
    write_csv(path, table.column_names, zip(*table.to_pydict().values(), strict=True))


def as_text(cell: object) -> object:
    """Put a quote before anything that a spreadsheet would evaluate."""
    if not isinstance(cell, str):
        return cell
    risky = cell.startswith(("\t", "\r", "\n")) or cell.lstrip().startswith(FORMULA_STARTS)
    return f"'{cell}" if risky and not is_number(cell) else cell


def from_text(cell: str) -> str:
    """Undo `as_text`."""
    return cell[1:] if as_text(cell[1:]) == cell else cell
