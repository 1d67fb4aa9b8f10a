"""From a sheet's cells to a table of samples."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from drss_dl._support.errors import raise_all
from drss_dl.formats.tables.cells import combined, plain_numbers, to_ids, to_labels, to_numbers
from drss_dl.formats.tables.column_roles import Problems, roles_of, with_columns_found
from drss_dl.formats.tables.csv_reader import require_known_quotes
from drss_dl.formats.tables.decoding import line_error
from drss_dl.formats.tables.features import read_features
from drss_dl.formats.tables.labelling import by_name, labelled_rows
from drss_dl.formats.tables.schema import Dialect, Layout, Table
from drss_dl.formats.tables.sheet import Cells, Sheet
from drss_dl.formats.tables.split_names import to_splits
from drss_dl.formats.tables.usual_names import NO_ID

log = logging.getLogger(__name__)


def read_cells(
    whole: Sheet, layout: Layout, matrix: np.ndarray | None = None, skip: bool = False
) -> Table:
    """If there is a `matrix`, it is the features, and the sheet gives only the other parts.

    With `skip`, rows that have no label are left out.
    """
    require_known_quotes(whole, layout)
    used = layout = with_columns_found(whole, layout)
    roles, names, problems = roles_of(whole, layout), whole.names, Problems()
    if layout.na_classes is None and "label" in roles.parts:  # what the file declares is no gap
        declared = whole.class_names.get(names[roles.parts["label"]], ())
        layout = replace(layout, known_classes=[*layout.known_classes, *declared])
    skip = skip or (layout.na_classes == [] and layout.labels is None)
    sheet, class_names, has_label = _with_named_labels(
        whole, roles.parts.get("label"), layout, skip
    )
    if matrix is not None and has_label is not None:
        matrix = matrix[has_label]
    features = read_features(sheet, layout, roles, matrix, problems)
    mark = features.mark

    def column(place: int | None, read: Callable[..., Any], *more: Any) -> Any:
        if place is None:
            return None
        return problems.attempt(read, sheet.columns[place], sheet.lines, *more)

    labels = column(roles.parts.get("label"), to_labels, "the label", layout, False, mark)
    grouping: Sequence[int | None] = roles.crossed or [roles.parts.get("group")]
    groups = [column(place, to_labels, "the group", layout, True, mark) for place in grouping]
    if "weight" in layout.optional and layout.weight is not None and "weight" not in roles.parts:
        log.info("It has no column %r, so its rows have no weights.", layout.weight)
    weights = column(roles.parts.get("weight"), _weights, mark)
    ids = column(roles.parts.get("id"), to_ids, NO_ID if "id" in layout.found else "")
    splits = column(roles.parts.get("split"), lambda cells, _: to_splits(*cells.distinct()))
    raise_all(problems)
    parts: dict[str, Any] = {part: names[place] for part, place in roles.parts.items()}
    if roles.crossed:
        parts["group"] = [names[place] for place in roles.crossed]
    form = sheet.has_header, sheet.delimiter, sheet.encoding, mark
    return Table(
        features.X,
        features.names,
        labels,
        weights,
        combined(groups) if roles.crossed else groups[0],
        ids,
        sheet.lines,
        sheet.last_lines,
        features.categories,
        features.left_out,
        features.has_cells,
        Dialect(names, *form, parts, quotes=sheet.quotes, class_names=class_names),
        layout=used,
        sheet=whole,
        splits=splits,
        rows=None if has_label is None else np.flatnonzero(has_label),
    )


def _with_named_labels(
    sheet: Sheet, label: int | None, layout: Layout, skip: bool
) -> tuple[Sheet, Sequence[str], np.ndarray | None]:
    """The rows that have a label, the names of numbered classes, and which rows those are."""
    if label is None or layout.raw_labels:
        return sheet, (), None
    own, columns = sheet.class_names.get(sheet.names[label], ()), list(sheet.columns)
    if names := own or (layout.trained.class_names if layout.trained else ()):
        columns[label] = by_name(columns[label], names)
    sheet = sheet._replace(columns=columns)
    if not (skip or own) or (has_label := labelled_rows(columns[label], sheet.lines, layout)).all():
        return sheet, names, None
    return sheet.where(has_label), names, has_label


def _weights(cells: Cells, lines: Sequence[int], mark: str) -> np.ndarray:
    weights = to_numbers(plain_numbers(cells), lines, "the weight", mark)
    if (weights < 0).any():
        raise line_error(lines[int((weights < 0).argmax())], "the weight is negative.")
    return weights
