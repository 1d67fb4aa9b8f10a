"""Choosing the columns that are features, and reading them."""

import logging
import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from drss_dl._support.errors import InputError, unknown_name
from drss_dl._support.inputs import CPU, check_matrix
from drss_dl._support.memory import require_dense_fits
from drss_dl.formats.tables.cells import (
    find_decimal_mark,
    plain_numbers,
    to_numbers,
    without_thousands,
)
from drss_dl.formats.tables.column_roles import Problems, Roles, find_column
from drss_dl.formats.tables.decoding import line_error
from drss_dl.formats.tables.kinds import (
    GAPS,
    holds_dates,
    holds_numbers,
    to_categories,
    why_no_feature,
)
from drss_dl.formats.tables.schema import Layout
from drss_dl.formats.tables.sheet import Cells, Sheet, chosen, positions
from drss_dl.formats.tables.usual_names import holds_split
from drss_dl.formats.tables.vectors import holds_vectors, to_matrix

log = logging.getLogger(__name__)

DECIMAL_MARKS = {"point": ".", "comma": ",", ".": ".", ",": ","}
IMAGE_FILE = r"(?i)\.(jpe?g|png|bmp|gif|tiff?|webp)$"
DATES = "it holds dates, which later data would not share. Give them as numbers to use them"


class Features(NamedTuple):
    X: np.ndarray
    names: list[str]
    categories: dict[str, list[str]]
    left_out: dict[str, str]
    has_cells: bool
    mark: str  # of decimals


class Candidate(NamedTuple):
    place: int
    name: str
    cells: Cells
    are_words: bool


def read_features(
    sheet: Sheet, layout: Layout, roles: Roles, matrix: np.ndarray | None, problems: Problems
) -> Features:
    """If there is a `matrix`, it is the features."""
    free, left_out = _free_columns(sheet, layout, roles)
    if matrix is None and (place := _vector_column(sheet, layout, free)) is not None:
        matrix = to_matrix(sheet.columns[place], sheet.lines, sheet.names[place])
        free = [other for other in free if other != place]
    if matrix is not None:
        candidates = []
    elif layout.features is not None:
        candidates = _of_model(sheet, layout, free)
    else:
        candidates = _candidates(sheet, roles, free, left_out)
    if sheet.doubtful and not any(own.place == 0 and not own.are_words for own in candidates):
        raise line_error(
            sheet.doubtful[0],
            "it may be a comment, or a row whose first cell starts with '#'. "
            "Quote that cell, or delete the line.",
        )
    require_dense_fits(len(sheet.lines), len(candidates), "it")
    numeric = [own.cells for own in candidates if not own.are_words]
    for part in ("weight", "label")[: 1 + layout.numeric]:
        if part in roles.parts:
            numeric.append(plain_numbers(sheet.columns[roles.parts[part]]))
    mark = _decimal_mark(sheet, layout, numeric)
    if matrix is not None:
        if layout.features is None:
            left_out |= {sheet.names[place]: "the vectors are the features" for place in free}
        X = check_matrix(matrix, CPU).numpy()
        return Features(X, positions(X.shape[1]), {}, left_out, False, mark)

    X, names, categories = np.empty((len(sheet.lines), len(candidates))), list[str](), {}
    for place, name, cells, are_words in candidates:
        if are_words:
            values, words = to_categories(cells)
        else:
            remedy = f"Correct it, or set dataset.categorical=[{name}] or dataset.ignore=[{name}]."
            remedy = remedy if layout.features is None else ""
            values = problems.attempt(
                numbers_and_gaps, cells, sheet.lines, name, mark, remedy=remedy
            )
        if values is None:
            continue
        if layout.features is None and place not in roles.included:
            reason = why_no_feature(name, values, are_words)
            if reason or (place == 0 and not name):
                left_out[name] = reason or "with no name, it is taken for a row index"
                log.warning(
                    "Left out the column %r: %s. See dataset.include.", name, left_out[name]
                )
                continue
        X[:, len(names)] = values
        names.append(name)
        if are_words:
            categories[name] = words
    if not (names or problems or layout.features == []):
        raise _no_features(sheet, {sheet.names[place]: sheet.columns[place] for place in free})
    return Features(
        np.ascontiguousarray(X[:, : len(names)]), names, categories, left_out, True, mark
    )


def numbers_and_gaps(cells: Cells, lines: Sequence[int], name: str, mark: str) -> np.ndarray:
    values = np.full(len(cells), np.nan)
    gaps = (
        np.asarray(cells.values.is_null(nan_is_null=True)) if cells.is_typed else cells.among(GAPS)
    )
    values[~gaps] = to_numbers(cells.where(~gaps), chosen(lines, ~gaps), f"column {name!r}", mark)
    return values


def _free_columns(sheet: Sheet, layout: Layout, roles: Roles) -> tuple[list[int], dict[str, str]]:
    """Those that may be features, and why some others are not."""
    left_out = {sheet.names[place]: "dataset.ignore names it" for place in sorted(roles.ignored)}
    taken = {*roles.parts.values(), *roles.ignored, *roles.crossed}
    if layout.features is None:
        wanted = roles.included | roles.words
        for place, name in enumerate(sheet.names):
            # An id or a split is no feature, even where the user has turned it down for its part.
            if place not in taken | wanted and _is_id_or_split(name, sheet.columns[place]):
                left_out[name] = f"it holds the {name.casefold()}"
                taken.add(place)
        taken -= wanted & {roles.parts.get("id")}
    return [place for place in range(len(sheet.names)) if place not in taken], left_out


def _is_id_or_split(name: str, cells: Cells) -> bool:
    name = name.casefold()
    return name == "id" or (name == "split" and holds_split(cells.distinct()[0]))


def _of_model(sheet: Sheet, layout: Layout, free: list[int]) -> list[Candidate]:
    names = layout.features or ()
    if sheet.has_header or len(free) != len(names):
        free = [find_column(sheet, name, "the model's features") for name in names]
    found = []
    for place, name in zip(free, names, strict=True):
        cells, are_words = sheet.columns[place], name in layout.categorical
        cells = cells if are_words else plain_numbers(without_thousands(cells))
        found.append(Candidate(place, name, cells, are_words))
    return found


def _candidates(
    sheet: Sheet, roles: Roles, free: list[int], left_out: dict[str, str]
) -> list[Candidate]:
    # A delimiter at the end of every line leaves a column with no name and no cells.
    free = [p for p in free if (sheet.names[p] and sheet.has_header) or any(sheet.columns[p])]
    if not free:
        raise _no_features(sheet, {})
    name, count = Counter(sheet.names[place] for place in free).most_common(1)[0]
    if count > 1:
        raise InputError(f"its header has {count} columns called {name!r}.")
    found = []
    for place in free:
        name, cells = sheet.names[place], sheet.columns[place]
        if name.casefold() in ("label", "weight", "group", "split"):
            log.warning("The column %r counts as a feature. See dataset.%s.", name, name.casefold())
        if place in roles.words:
            found.append(Candidate(place, name, cells, True))
            continue
        cells = without_thousands(cells)
        if place not in roles.included and (reason := _why_not_a_cell(cells)):
            left_out[name] = reason
            log.warning("Left out the column %r: %s.", name, reason)
            continue
        are_words = name in sheet.words or not holds_numbers(cells)
        found.append(
            Candidate(place, name, cells if are_words else plain_numbers(cells), are_words)
        )
    return found


def _why_not_a_cell(cells: Cells) -> str:
    if cells.is_typed:
        return ""
    if holds_dates(cells):
        return DATES
    return "it holds vectors: see dataset.array" if holds_vectors(cells) else ""


def _vector_column(sheet: Sheet, layout: Layout, free: list[int]) -> int | None:
    """The column whose cells are the features, if there is one."""
    columns = sheet.columns
    if layout.features is not None and all(name in sheet.names for name in layout.features):
        return None
    if layout.array is not None:
        place = find_column(sheet, layout.array, "dataset.array")
        if not holds_vectors(columns[place]):
            raise InputError(f"the column {layout.array!r} holds no vectors.")
        return place
    found = [
        place for place in free if not columns[place].is_typed and holds_vectors(columns[place])
    ]
    if not found:
        return None
    others = [p for p in free if p not in found and holds_numbers(columns[p]) and sheet.names[p]]
    if others and not (layout.prefers_vectors or sheet.prefers_vectors or layout.features):
        return None
    if found[1:]:
        listed = ", ".join(sheet.names[place] for place in found)
        raise InputError(f"it has several columns of vectors. Choose with dataset.array: {listed}")
    return found[0]


def _decimal_mark(sheet: Sheet, layout: Layout, numeric: list[Cells]) -> str:
    if layout.decimal is not None and layout.decimal not in DECIMAL_MARKS:
        raise unknown_name("dataset.decimal", layout.decimal, ["point", "comma"])
    usual = "," if sheet.delimiter == ";" else "."
    if layout.trained and sheet.delimiter and sheet.delimiter == layout.trained.delimiter:
        usual = layout.trained.decimal
    if layout.decimal and sheet.delimiter:
        return DECIMAL_MARKS[layout.decimal]
    return find_decimal_mark(numeric, sheet.lines, usual)


def _no_features(sheet: Sheet, columns: dict[str, Cells]) -> InputError:
    paths = [name for name, cells in columns.items() if re.search(IMAGE_FILE, cells[0])]
    texts = [name for name, cells in columns.items() if 2 * cells.matching(" ").sum() > len(cells)]
    advice = ""
    if images := [*paths, *sheet.unread]:
        advice = (
            f" If {images[0]!r} holds images, use dataset=image_folder, with this dataset.path."
        )
    elif texts:
        advice = f" If {texts[0]!r} holds texts, use dataset=text."
    elif columns:
        advice = " To use one that was left out, name it in dataset.include."
    return InputError(f"it has no feature columns.{advice}")
