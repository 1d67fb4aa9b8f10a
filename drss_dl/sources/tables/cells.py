"""Turning cells of text into numbers and labels, and refusing to guess."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence

import numpy as np

from drss_dl._support.errors import InputError
from drss_dl._support.inputs import LARGEST_VALUE
from drss_dl.sources.tables.decoding import line_error

NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?", re.ASCII)
FOREIGN = re.compile(r"[^0-9eE+\-.]")
INVISIBLE = re.compile("[\u200b\u2060\ufeff]")
MISSING = frozenset({"", "na", "n/a", "#n/a", "nan", "null", "?", "#na", "<na>", "n.a.", "\\n"})


def is_number(cell: str) -> bool:
    return NUMBER.fullmatch(cell) is not None


def tidy(cell: str) -> str:
    """One spelling for accents, and for spaces of any kind or number."""
    return " ".join(INVISIBLE.sub("", unicodedata.normalize("NFC", cell)).split())


def without_thousands(cells: tuple[str, ...]) -> tuple[str, ...]:
    """Without the marks between thousands, if some cell shows which those are and all agree."""
    for group, point in (",.", ".,"):
        grouped = re.compile(rf"[+-]?[1-9]\d{{0,2}}(\{group}\d{{3}})+(\{point}\d*)?")
        marked = [cell for cell in cells if group in cell and any(map(str.isdigit, cell))]
        certain = any(point in cell or cell.count(group) > 1 for cell in marked)
        if certain and all(map(grouped.fullmatch, marked)):
            return tuple(c.replace(group, "") if grouped.fullmatch(c) else c for c in cells)
    return cells


def find_decimal_mark(columns: Sequence[Sequence[str]], lines: Sequence[int], usual: str) -> str:
    """The mark that the numbers use. `usual` is the one that goes with the file's delimiter."""
    first: dict[str, tuple[int, str]] = {}
    certain = False
    for cells in columns:
        joined = "".join(cells)
        for mark in (mark for mark in ".," if mark in joined):
            grouped = re.compile(rf"[+-]?[1-9]\d{{0,2}}\{mark}\d{{3}}")
            for line, cell in zip(lines, cells, strict=True):
                if mark in cell and is_number(cell):
                    first.setdefault(mark, (line, cell))
                    if not grouped.fullmatch(cell):
                        certain = True
                        break
    if len(first) == 2:
        (line, cell), (other_line, other) = sorted(first.values(), reverse=True)
        raise line_error(
            line, f"{cell!r} and {other!r} (line {other_line}) differ in decimal mark."
        )
    mark, (line, cell) = next(iter(first.items()), (usual, (0, "")))
    if mark != usual and not certain:
        raise line_error(
            line,
            f"the {mark!r} in {cell!r} may mark decimals or thousands. "
            "Set dataset.decimal=point or dataset.decimal=comma if it marks decimals.",
        )
    return mark


def to_numbers(
    cells: Sequence[str], lines: Sequence[int], what: str, mark: str = "."
) -> np.ndarray:
    swap = str.maketrans(",.", ".,")
    plain = cells if mark == "." else [cell.translate(swap) for cell in cells]
    try:
        if not FOREIGN.search("".join(plain)):  # float() alone would take "nan" and "1_0"
            values = np.array(plain, dtype=np.float64)
            if (np.abs(values) < LARGEST_VALUE).all():
                return values
    except ValueError:
        pass
    for line, cell, text in zip(lines, cells, plain, strict=True):
        if not cell:
            raise line_error(line, f"{what} is empty.")
        if "," in text or not is_number(text) or not abs(float(text)) < LARGEST_VALUE:
            raise line_error(line, f"{what} holds {cell[:40]!r}, which is not a finite number.")
    raise AssertionError("one of the cells was refused above")


def to_labels(
    cells: Sequence[str], lines: Sequence[int], what: str, mixed: bool = False, mark: str = "."
) -> np.ndarray:
    """Numbers if all cells are, so that 1, +1 and 1.0 agree. Otherwise words."""
    tidied = {cell: tidy(cell) for cell in set(cells)}
    cells = [tidied[cell] for cell in cells]
    counts = Counter(cells)

    def refuse(cell: str, cause: str) -> InputError:
        return line_error(lines[cells.index(cell)], f"{what} {cause}")

    for cell in counts:
        if cell.lower() in MISSING:
            raise refuse(cell, f"is missing ({cell!r})." if cell else "is empty.")
    numbers = [cell for cell in counts if is_number(cell)]
    for cell in numbers if not mixed else ():
        if "," in cell and (mark != "," or cell.partition(",")[2].strip("0")):
            raise refuse(
                cell, f"holds {cell!r}, which looks like several labels. Give each row one class."
            )
    if len(numbers) == len(counts) and not (mixed and mark != "," and "," in "".join(numbers)):
        if all(cell.lstrip("+-").isdecimal() and len(cell) < 19 for cell in counts):
            return np.array([int(cell) for cell in cells])  # a float would merge long ids
        values = to_numbers([cell.replace(",", ".") for cell in cells], lines, what)
        whole = (values == values.round()).all() and np.abs(values).max() < 2**53
        return values.astype(np.int64) if whole else values
    if numbers and not mixed:
        words = [cell for cell in counts if cell not in numbers]
        fewer, more = sorted([numbers, words], key=lambda kind: sum(counts[cell] for cell in kind))
        raise refuse(fewer[0], f"mixes numbers and words: {fewer[0]!r} beside {more[0]!r}.")
    unspaced: dict[str, str] = {}
    for cell, _ in counts.most_common():
        unspaced.setdefault(cell.replace(" ", ""), cell)
    cells = [unspaced[cell.replace(" ", "")] for cell in cells]
    counts, spellings = Counter(cells), dict[str, str]()
    for cell, _ in counts.most_common():
        if (
            other := spellings.setdefault(cell.casefold().rstrip(".,;") or cell, cell)
        ) != cell and len(cell) > 1:
            how = "case" if other.casefold() == cell.casefold() else "its last mark"
            raise refuse(cell, f"holds {cell!r}, which differs from {other!r} only in {how}.")
    return np.array(cells)


def tidied_labels(
    values: np.ndarray, what: str, files: Sequence[tuple[str, int]] = ()
) -> np.ndarray:
    """An array's words, as `to_labels` takes cells. `files` has the name and size of each part."""
    if values.dtype.kind != "U":
        return values
    words, firsts, places, counts = np.unique(values, True, True, True)
    order = np.argsort(-counts, kind="stable")  # of two spellings, the commoner prevails
    try:
        found = to_labels(
            words[order].tolist(), firsts[order].tolist(), f"the {what}", what == "group"
        )
    except InputError as error:
        place, _, cause = str(error).removeprefix("line ").partition(": ")
        row, name = int(place), ""
        for name, size in files:  # noqa: B007 (it names the file after the loop)
            if row < size:
                break
            row -= size
        raise InputError(f"{name and f'{name}, '}row {row + 1}: {cause}") from None
    tidied: np.ndarray = found[order.argsort()][places]
    return tidied


def to_ids(cells: Sequence[str], lines: Sequence[int]) -> Sequence[str]:
    seen: dict[str, int] = {}
    for line, cell in zip(lines, cells, strict=True):
        if not cell:
            raise line_error(line, "the id is empty.")
        if seen.setdefault(cell, line) != line:
            raise line_error(line, f"the id {cell!r} is also that of line {seen[cell]}.")
    return cells
