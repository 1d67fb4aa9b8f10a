"""Giving each column of a sheet its part, and reading its cells."""

import logging
import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from drss_dl._support.errors import InputError, raise_all, unknown_name
from drss_dl._support.inputs import CPU, check_matrix
from drss_dl._support.memory import require_dense_fits
from drss_dl.formats.tables.cells import (
    combined,
    find_decimal_mark,
    plain_numbers,
    to_ids,
    to_labels,
    to_numbers,
    without_thousands,
)
from drss_dl.formats.tables.csv_reader import require_known_quotes
from drss_dl.formats.tables.decoding import line_error
from drss_dl.formats.tables.kinds import (
    GAPS,
    holds_dates,
    holds_numbers,
    to_categories,
    why_no_feature,
)
from drss_dl.formats.tables.labelling import by_name, labelled_rows
from drss_dl.formats.tables.schema import BY_NAME, Column, Dialect, Layout, Table
from drss_dl.formats.tables.sheet import Cells, Sheet, chosen
from drss_dl.formats.tables.split_names import to_splits
from drss_dl.formats.tables.usual_names import NO_ID, holds_split, no_label, resolved
from drss_dl.formats.tables.vectors import holds_vectors, to_matrix

log = logging.getLogger(__name__)

DECIMAL_MARKS = {"point": ".", "comma": ",", ".": ".", ",": ","}
IMAGE_FILE = r"(?i)\.(jpe?g|png|bmp|gif|tiff?|webp)$"
PARTS = ("label", "weight", "group", "id", "split")


def read_cells(
    sheet: Sheet, layout: Layout, matrix: np.ndarray | None = None, skip: bool = False
) -> Table:
    """If there is a `matrix`, it is the features, and the sheet gives only the other parts.

    With `skip`, rows that have no label are left out.
    """
    whole, names, problems = sheet, sheet.names, list[str]()
    require_known_quotes(sheet, layout)
    chosen_layout = layout = with_columns_found(sheet, layout)
    if layout.label == BY_NAME:
        raise no_label(names) if sheet.has_header else _no_header(sheet, "label", "dataset.label")

    def attempt(read: Callable[..., Any], *arguments: Any, remedy: str = "") -> Any:
        try:
            return read(*arguments)
        except InputError as error:
            problems.append(f"{error} {remedy}".strip())

    def positions(listed: Sequence[Column], setting: str) -> set[int]:
        return {attempt(find_column, sheet, column, f"dataset.{setting}") for column in listed}

    several = layout.group if isinstance(layout.group, list) else []
    several = (
        several
        if "group" not in layout.optional or all(_has(sheet, own, layout) for own in several)
        else []
    )
    crossed = [attempt(find_column, sheet, own, "dataset.group") for own in several]
    given = {
        part: column
        for part in PARTS
        if isinstance(column := getattr(layout, part), str | int)
        and (part not in layout.optional or _has(sheet, column, layout))
    }
    parts = {
        part: attempt(find_column, sheet, column, f"dataset.{part}")
        for part, column in given.items()
    }
    ignored, included = positions(layout.ignore, "ignore"), positions(layout.include, "include")
    words = positions(layout.categorical if layout.features is None else (), "categorical")
    raise_all(problems)  # without the right columns, every other finding would mislead
    if "weight" in parts and parts["weight"] == parts.get("label"):
        raise InputError("the label and the weight cannot be the same column.")
    if layout.na_classes is None and "label" in parts:  # what the file declares is no gap
        declared = sheet.class_names.get(names[parts["label"]], ())
        layout = replace(layout, known_classes=[*layout.known_classes, *declared])
    skip = skip or (layout.na_classes == [] and layout.labels is None)
    sheet, class_names, has_label = _with_named_labels(sheet, parts.get("label"), layout, skip)
    matrix = matrix if matrix is None or has_label is None else matrix[has_label]
    lines, columns = sheet.lines, list(sheet.columns)
    left_out = {names[position]: "dataset.ignore names it" for position in sorted(ignored)}
    taken = {*parts.values(), *ignored, *crossed}
    if layout.revision and layout.features is None:
        unused = _unused_parts(sheet, taken | included | words)
        left_out |= {names[position]: reason for position, reason in unused.items()}
        taken = (taken | set(unused)) - ({parts.get("id")} & (included | words))
    if matrix is None and (vectors := _vector_column(sheet, layout, columns, taken)) is not None:
        matrix, taken = to_matrix(columns[vectors], lines, names[vectors]), taken | {vectors}
    if matrix is not None and layout.features is None:
        left_out |= {
            n: "the vectors are the features" for p, n in enumerate(names) if p not in taken
        }
    features = [] if matrix is not None else _feature_columns(sheet, layout, columns, taken)
    for position in features:
        columns[position] = (
            columns[position] if position in words else without_thousands(columns[position])
        )
    if layout.features is None:
        for position in [p for p in features if p not in included | words]:
            if reason := _why_not_a_cell(columns[position]):
                features.remove(position)
                left_out[names[position]] = reason
                log.warning("Left out the column %r: %s.", names[position], reason)
        words |= {p for p in features if names[p] in sheet.words or not holds_numbers(columns[p])}
    else:
        words = {
            p
            for p, name in zip(features, layout.features, strict=False)
            if name in layout.categorical
        }
    if sheet.doubtful and (0 not in features or 0 in words):
        raise line_error(
            sheet.doubtful[0],
            "it may be a comment, or a row whose first cell starts with '#'. "
            "Quote that cell, or delete the line.",
        )
    require_dense_fits(len(lines), len(features), "it")
    numeric = [p for p in (*features, parts.get("weight")) if p is not None and p not in words]
    for position in numeric:
        columns[position] = plain_numbers(columns[position])
    mark = _decimal_mark(sheet, layout, [columns[position] for position in numeric], lines)

    X, kept_names, categories = np.empty((len(lines), len(features))), list[str](), {}
    for place, position in enumerate(features):
        name = names[position] if layout.features is None else layout.features[place]
        if position in words:
            found, categories[name] = to_categories(columns[position])
        else:
            remedy = f"Correct it, or set dataset.categorical=[{name}] or dataset.ignore=[{name}]."
            found = attempt(
                _numbers_and_gaps,
                columns[position],
                lines,
                name,
                mark,
                remedy=remedy * (layout.features is None),
            )
        if found is None:
            continue
        why = (
            None
            if layout.features is not None or position in included
            else why_no_feature(name, found, position in words, layout.revision)
        )
        if why or (
            position == 0 and name == "" and position not in included and layout.features is None
        ):
            left_out[name] = why or "with no name, it is taken for a row index"
            log.warning("Left out the column %r: %s. See dataset.include.", name, left_out[name])
        else:
            X[:, len(kept_names)] = found
            kept_names.append(name)

    def part(name: str, read: Callable[..., Any], *more: Any) -> Any:
        return attempt(read, columns[parts[name]], lines, *more) if name in parts else None

    labels, groups = (
        part("label", to_labels, "the label", layout, False, mark),
        part("group", to_labels, "the group", layout, True, mark),
    )
    values = [
        attempt(to_labels, columns[place], lines, "the group", layout, True, mark)
        for place in crossed
    ]
    groups = combined(values) if values and not problems else groups
    if "weight" in layout.optional and layout.weight is not None and "weight" not in parts:
        log.info("It has no column %r, so its rows have no weights.", layout.weight)
    weights = part("weight", _weights, mark)
    ids = part("id", to_ids, NO_ID * ("id" in layout.found))
    splits = part("split", lambda cells, _: to_splits(*cells.distinct()))
    raise_all(problems)
    if matrix is not None:
        X, kept_names = check_matrix(matrix, CPU).numpy(), [str(j) for j in range(matrix.shape[1])]
    elif kept_names or layout.features == []:
        X = np.ascontiguousarray(X[:, : len(kept_names)])
    else:
        free = {names[p]: columns[p] for p in range(len(names)) if p not in taken}
        raise _no_features(sheet, free)
    categories = {name: found for name, found in categories.items() if name in kept_names}
    return Table(
        X,
        kept_names,
        labels,
        weights,
        groups,
        ids,
        lines,
        sheet.last_lines,
        categories,
        left_out,
        matrix is None,
        Dialect(
            names,
            sheet.has_header,
            sheet.delimiter,
            sheet.encoding,
            mark,
            {part: names[position] for part, position in parts.items()}
            | ({"group": [names[place] for place in crossed]} if crossed else {}),
            quotes=sheet.quotes,
            class_names=class_names,
        ),
        layout=chosen_layout,
        sheet=whole,
        splits=splits,
        rows=None if has_label is None else np.flatnonzero(has_label),
    )


def with_columns_found(sheet: Sheet, layout: Layout, taken: Sequence[int] = ()) -> Layout:
    def values(place: int) -> list[str]:
        return sheet.columns[place].distinct()[0]

    return resolved(layout, sheet.names, values, len(sheet.lines), taken)


def _unused_parts(sheet: Sheet, taken: set[int]) -> dict[int, str]:
    """An id or a split is no feature, even where the user has turned it down for its part."""
    free = {place: name.casefold() for place, name in enumerate(sheet.names) if place not in taken}
    return {
        place: f"it holds the {name}"
        for place, name in free.items()
        if name == "id" or (name == "split" and holds_split(sheet.columns[place].distinct()[0]))
    }


def _with_named_labels(
    sheet: Sheet, label: int | None, layout: Layout, skip: bool
) -> tuple[Sheet, Sequence[str], np.ndarray | None]:
    """The rows that have a label, the names of numbered classes, and which rows those are."""
    if label is None or layout.legacy:
        return sheet, (), None
    own, columns = sheet.class_names.get(sheet.names[label], ()), list(sheet.columns)
    if names := own or (layout.trained.class_names if layout.trained else ()):
        columns[label] = by_name(columns[label], names)
    sheet = sheet._replace(columns=columns)
    if not (skip or own) or (has_label := labelled_rows(columns[label], sheet.lines, layout)).all():
        return sheet, names, None
    return sheet.where(has_label), names, has_label


def find_column(sheet: Sheet, column: Column, setting: str) -> int:
    """A column by its position, its name, or its name in another case."""
    names = sheet.names
    if isinstance(column, int):
        if not -len(names) <= column < len(names):
            raise InputError(f"{setting}={column}, but there are only {len(names)} columns.")
        return column % len(names)
    found = [i for i, name in enumerate(names) if name == column]
    found = found or [
        i for i, name in enumerate(names) if name.casefold() == str(column).casefold()
    ]
    if len(found) > 1:
        raise InputError(f"its header has {len(found)} columns called {column!r}.")
    if not found and not sheet.has_header:
        raise _no_header(sheet, column, setting)
    if not found:
        raise InputError(f"{unknown_name('column', column, names)} (This is for {setting}.)")
    return found[0]


def _no_header(sheet: Sheet, column: Column, setting: str) -> InputError:
    return line_error(
        sheet.lines[0],
        f"it is no header, so no column is called {column!r}. "
        f"Give a position from 0, or -1 for the last, as in {setting}=-1.",
    )


def _vector_column(
    sheet: Sheet, layout: Layout, columns: list[Cells], taken: set[int]
) -> int | None:
    """The column whose cells are the features, if there is one."""
    if layout.features is not None and all(name in sheet.names for name in layout.features):
        return None
    if layout.array is not None:
        place = find_column(sheet, layout.array, "dataset.array")
        if not holds_vectors(columns[place]):
            raise InputError(f"the column {layout.array!r} holds no vectors.")
        return place
    free = [place for place in range(len(columns)) if place not in taken]
    found = [place for place in free if holds_vectors(columns[place])]
    others = [p for p in free if p not in found and holds_numbers(columns[p]) and sheet.names[p]]
    if others and not (layout.prefers_vectors or sheet.prefers_vectors or layout.features):
        return None
    if found[1:]:
        listed = ", ".join(sheet.names[place] for place in found)
        raise InputError(f"it has several columns of vectors. Choose with dataset.array: {listed}")
    return found[0] if found else None


def _why_not_a_cell(cells: Cells) -> str:
    if holds_dates(cells):
        return "it holds dates, which later data would not share. Give them as numbers to use them"
    return "it holds vectors: see dataset.array" if holds_vectors(cells) else ""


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


def _has(sheet: Sheet, column: Column, layout: Layout) -> bool:
    if isinstance(column, int):
        return len(sheet.names) > len(layout.features or ())
    return column.casefold() in map(str.casefold, sheet.names)


def _decimal_mark(sheet: Sheet, layout: Layout, numeric: list[Cells], lines: Sequence[int]) -> str:
    if layout.decimal is not None and layout.decimal not in DECIMAL_MARKS:
        raise unknown_name("dataset.decimal", layout.decimal, ["point", "comma"])
    usual = "," if sheet.delimiter == ";" else "."
    if layout.trained and sheet.delimiter and sheet.delimiter == layout.trained.delimiter:
        usual = layout.trained.decimal
    return (
        DECIMAL_MARKS[layout.decimal]
        if layout.decimal and sheet.delimiter
        else find_decimal_mark(numeric, lines, usual)
    )


def _numbers_and_gaps(cells: Cells, lines: Sequence[int], name: str, mark: str) -> np.ndarray:
    values, present = np.full(len(cells), np.nan), ~cells.among(GAPS)
    values[present] = to_numbers(
        cells.where(present), chosen(lines, present), f"column {name!r}", mark
    )
    return values


def _weights(cells: Sequence[str], lines: Sequence[int], mark: str) -> np.ndarray:
    weights = to_numbers(cells, lines, "the weight", mark)
    if (weights < 0).any():
        raise line_error(lines[int((weights < 0).argmax())], "the weight is negative.")
    return weights


def _feature_columns(
    sheet: Sheet, layout: Layout, columns: list[Cells], taken: set[int]
) -> list[int]:
    if layout.features is not None:
        free = [position for position in range(len(sheet.names)) if position not in taken]
        if not sheet.has_header and len(free) == len(layout.features):
            return free
        return [find_column(sheet, name, "the model's features") for name in layout.features]
    features = []
    for position, name in enumerate(sheet.names):
        if position in taken or not (any(columns[position]) or (name and sheet.has_header)):
            continue  # the second is what a delimiter at the end of every line leaves
        if name.casefold() in (*PARTS[:3], "split"):
            log.warning("The column %r counts as a feature. See dataset.%s.", name, name.casefold())
        features.append(position)
    if not features:
        raise _no_features(sheet, {})
    name, count = Counter(sheet.names[position] for position in features).most_common(1)[0]
    if count > 1:
        raise InputError(f"its header has {count} columns called {name!r}.")
    return features
