"""What a column holds: numbers, words, or something that is no feature, such as an id."""

import re
import unicodedata

import numpy as np

from drss_dl.formats.tables.cells import MISSING, is_number, tidy
from drss_dl.formats.tables.schema import Table
from drss_dl.formats.tables.sheet import Cells

GAPS = MISSING | {"none", "nil", "-", "--", "."}  # among numbers. Among words these may be meant
NUMBER_LIKE = re.compile(r"[-+−(]?[$€£¥]?\s?[-+]?\d[\d\s.,'’]*\s?[%$€£¥]?\)?")
ID_NAME = re.compile(
    r"(?i:(^|[\W_])(id|uid|idx|index|key|no|nr|number)\.?$|^id[\W_]|^unnamed)|[a-z]I[dD]$|^__index"
)
DATE = re.compile(
    r"(\d{4}([-/.])\d\d?\2\d\d?|\d\d?([-/.])\d\d?\3\d{4}|\d\d?/\d\d?/\d\d"
    r"|\d\d?[- ][A-Za-z]{3,9}[- ]\d{2,4}|[A-Za-z]{3,9}\.? \d\d?, \d{4})([T ]\d\d?:\d\d.*)?"
)
LEAST_ROWS = 10  # with fewer, any column may look like a counter
MAX_CATEGORIES = 1000


def holds_numbers(cells: Cells) -> bool:
    """Whether most cells are meant as numbers. The others are then faults, and not categories."""
    if cells.is_typed:
        return True
    present = [cell for cell in cells.some() if cell.lower() not in GAPS]
    numbers = sum(is_number(cell) or NUMBER_LIKE.fullmatch(cell) is not None for cell in present)
    whole = sum(map(str.isdecimal, present))
    words = {cell for cell in present if not cell.isdecimal()}
    are_codes = whole == numbers and len(words) > max(4, len(present) / 20)  # too many to be slips
    return 2 * numbers >= len(present) and not (are_codes and 2 * len(set(present)) > len(present))


def holds_dates(cells: Cells) -> bool:
    present = [cell for cell in cells.some() if cell.lower() not in GAPS]
    return sum(DATE.fullmatch(cell) is not None for cell in present) > 0.9 * len(present)


def label_copies(table: Table) -> list[str]:
    """The columns whose values stand one for one for the classes."""
    assert table.labels is not None
    classes, targets = np.unique(table.labels, return_inverse=True)
    # Where labels occur once, as a regression's do, any column of distinct values would match.
    if not table.has_cells or len(targets) < max(LEAST_ROWS, 2 * len(classes)):
        return []
    firsts = np.unique(targets, return_index=True)[1]
    follows = (table.X[firsts][targets] == table.X).all(0)
    return [
        table.feature_names[place]
        for place in np.flatnonzero(follows).tolist()
        if len(np.unique(table.X[firsts, place])) == len(classes)
    ]


def to_categories(cells: Cells) -> tuple[np.ndarray, list[str]]:
    """Each cell's position among the sorted words. Case, width and spacing do not count."""
    distinct, codes = cells.distinct()
    words = {cell: tidy(unicodedata.normalize("NFKC", cell)).casefold() for cell in distinct}
    words = {cell: _plain_number(word) for cell, word in words.items() if word not in MISSING}
    places = {word: place for place, word in enumerate(sorted(set(words.values())))}
    found = np.array([places[words[c]] if c in words else np.nan for c in distinct], dtype=float)
    return found[codes], list(places)


def why_no_feature(name: str, values: np.ndarray, are_words: bool) -> str | None:
    present = values[~np.isnan(values)]
    count, distinct = len(present), np.unique(present)
    if not count:
        return "it is empty"
    if are_words:
        unique = len(distinct) > max(20, count / 2) or len(distinct) == count >= LEAST_ROWS
        if unique or len(distinct) > MAX_CATEGORIES:
            return f"it has {len(distinct):,} different words, like free text or ids"
        return None
    if (present != present.round()).any():
        return None
    rarely_repeats = len(distinct) > max(2, 0.9 * count)
    if ID_NAME.search(name) and (rarely_repeats or name.startswith("Unnamed: ")):
        return "it looks like an id"
    steps = np.diff(present)
    counts = distinct[-1] - distinct[0] == count - 1 or (steps > 0).all() or (steps < 0).all()
    if counts and len(distinct) == count >= LEAST_ROWS:
        return "it only counts, like a row counter"
    return None


def may_be_an_id(values: np.ndarray) -> bool:
    """Whole numbers that never repeat. They may as well be prices, so they stay."""
    return (
        len(values) >= 2 * LEAST_ROWS
        and bool((values == values.round()).all())
        and len(np.unique(values)) == len(values)
    )


def _plain_number(word: str) -> str:
    return word.removesuffix(".0") if is_number(word) else word
