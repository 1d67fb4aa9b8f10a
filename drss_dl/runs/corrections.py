"""What `relabel` takes: ids with their labels, or the suspects that a person has been through."""

import logging
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from drss_dl._support.errors import InputError
from drss_dl._support.inputs import Label, column_names, position_of
from drss_dl._support.names import fixes_of, labels_by_id
from drss_dl.formats.in_memory import as_source
from drss_dl.formats.spreadsheet import from_text
from drss_dl.formats.tables.content import Source
from drss_dl.formats.tables.reader import read_table
from drss_dl.formats.tables.schema import Layout, Table
from drss_dl.runs.requests import explained, is_path
from drss_dl.runs.stored import Stored
from drss_dl.runs.suspects import SUGGESTED
from drss_dl.samples.roster import Roster

log = logging.getLogger(__name__)
LISTED = {"id", "label", SUGGESTED, "probability", "", "index", "unnamed: 0"}  # with pandas's own
ROUNDED = 0.01  # of the way to its suggestion: a spreadsheet saves only the digits that it shows


def labels_from(given: Any, layout: Layout, stored: Stored) -> dict[str, Label]:
    if not is_path(given) and column_names(given) is None:
        return {} if given is None else labels_by_id(given)
    table = _read(source := as_source(given), layout)
    names = [name.casefold() for name in table.sheet.names] if table.sheet else []
    path = table.contents[0].path
    if SUGGESTED not in names:
        return _fixes(table)
    if stored.suspects and table.sha256 == stored.suspects.sha256:
        raise InputError(
            f"{path} is as the run wrote it, and many of its suggestions may be wrong. Delete the "
            "rows that you reject or, to accept them all, delete the column label."
        )
    suggested = _fixes(
        explained(SUGGESTED, lambda: read_table(source, replace(layout, label=SUGGESTED)))
    )
    labels, roster = _fixes(table) if "label" in names else {}, stored.kept.roster
    present = dict(
        zip(suggested, roster.labels(roster.rows_of(list(suggested))).tolist(), strict=True)
    )
    is_rewritten = any(_is_same(own, suggested[name], roster) for name, own in labels.items())
    if not is_rewritten:  # since no run lists a label beside itself
        if others := [name for name in names if name not in LISTED]:
            raise InputError(
                f"{path}: every row's suggestion would be taken, whatever {others[0]!r} says. "
                "Delete the rows that you reject, and then that column."
            )
        _require_untouched(labels, suggested, present, roster)
    log.info("The new labels are those of the column %s.", "label" if is_rewritten else SUGGESTED)
    chosen = labels if is_rewritten else suggested
    return {name: own for name, own in chosen.items() if not _is_same(own, present[name], roster)}


def _require_untouched(
    labels: Mapping[str, Any],
    suggested: Mapping[str, Any],
    present: Mapping[str, Any],
    roster: Roster,
) -> None:
    for name, label in labels.items():
        slack = 0 if roster.values is None else ROUNDED * abs(label - suggested[name])
        if not any(_is_same(own, present[name], roster, slack) for own in (label, suggested[name])):
            raise InputError(
                f"The run labels {name!r} as {present[name]!r}, and the list of suspects says "
                f"{label!r}. If that is your correction, write it under {SUGGESTED}, or delete "
                "that column. If the list is out of date, delete the row."
            )


def _is_same(one: Any, other: Any, roster: Roster, slack: float = 0) -> bool:
    if roster.values is not None:
        return bool(np.isclose(one, other, 1e-9, slack))
    return position_of(one, roster.classes) == position_of(other, roster.classes)


def _read(source: Source, layout: Layout) -> Table:
    """With the column of labels or, if it has only that, the column of suggestions."""
    try:
        return read_table(source, layout)
    except InputError:
        with suppress(InputError):
            table = read_table(source, replace(layout, label=SUGGESTED))
            if "label" not in map(str.casefold, table.sheet.names):
                return table
        raise


def _fixes(table: Table) -> dict[str, Label]:
    path, labels = table.contents[0].path, np.asarray(table.labels).tolist()
    ids = explained(path, lambda: table.sheet.column("id", "the ids of relabel"))
    labels = [from_text(own) if isinstance(own, str) else own for own in labels]
    return dict(explained(path, lambda: fixes_of(list(map(from_text, ids)), labels)))
