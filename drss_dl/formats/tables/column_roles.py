"""Which of a sheet's columns plays which part."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from drss_dl._support.errors import InputError, raise_all, unknown_name
from drss_dl.formats.tables.decoding import line_error
from drss_dl.formats.tables.schema import BY_NAME, Column, Layout
from drss_dl.formats.tables.sheet import Sheet
from drss_dl.formats.tables.usual_names import no_label, resolved

PARTS = ("label", "weight", "group", "id", "split")


class Problems(list[str]):
    """Faults are gathered, so that one message names them all."""

    def attempt(self, read: Callable[..., Any], *arguments: Any, remedy: str = "") -> Any:
        try:
            return read(*arguments)
        except InputError as error:
            self.append(f"{error} {remedy}".strip())


class Roles(NamedTuple):
    """Columns, by their positions."""

    parts: dict[str, int]
    crossed: list[int]  # each combination of their values is a group
    ignored: set[int]
    included: set[int]
    words: set[int]  # categories, as the user says


def roles_of(sheet: Sheet, layout: Layout) -> Roles:
    if layout.label == BY_NAME:
        if sheet.has_header:
            raise no_label(sheet.names)
        raise _no_header(sheet, "label", "dataset.label")
    problems = Problems()

    def place(column: Column, setting: str) -> Any:
        return problems.attempt(find_column, sheet, column, f"dataset.{setting}")

    def is_needed(part: str, columns: Sequence[Column]) -> bool:
        return part not in layout.optional or all(_has(sheet, own, layout) for own in columns)

    crossed, parts = [], {}
    if isinstance(layout.group, list) and is_needed("group", layout.group):
        crossed = [place(column, "group") for column in layout.group]
    for part in PARTS:
        if isinstance(column := getattr(layout, part), str | int) and is_needed(part, [column]):
            parts[part] = place(column, part)
    ignored = {place(column, "ignore") for column in layout.ignore}
    included = {place(column, "include") for column in layout.include}
    categorical = layout.categorical if layout.features is None else ()
    words = {place(column, "categorical") for column in categorical}
    raise_all(problems)  # without the right columns, every other finding would mislead
    if "weight" in parts and parts["weight"] == parts.get("label"):
        raise InputError("the label and the weight cannot be the same column.")
    return Roles(parts, crossed, ignored, included, words)


def with_columns_found(sheet: Sheet, layout: Layout, taken: Sequence[int] = ()) -> Layout:
    def values(place: int) -> list[str]:
        return sheet.columns[place].distinct()[0]

    return resolved(layout, sheet.names, values, len(sheet.lines), taken)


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


def _has(sheet: Sheet, column: Column, layout: Layout) -> bool:
    if isinstance(column, int):
        return len(sheet.names) > len(layout.features or ())
    return column.casefold() in map(str.casefold, sheet.names)
