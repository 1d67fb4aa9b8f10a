"""From the settings of `dataset` to the layout with which a file is read."""

from collections.abc import Mapping, Sequence
from dataclasses import fields
from typing import Any

from drss_dl._support.errors import unknown_name
from drss_dl._support.storage import as_path
from drss_dl.formats.tables.schema import BY_NAME, Column, Dialect, Layout

LISTS = ("ignore", "include", "categorical")
LATER_KEYS = (  # of a file that is read for a model
    *("label", "labels", "text", "image", "weight", "group", "id", "split", "root", "na_classes"),
    *("header", "decimal", "encoding", "quotes", "sheet", "array", "check_shards"),
)


def training_layout(given: Mapping[str, Any], **more: Any) -> Layout:
    chosen: dict[str, Any] = {"label": BY_NAME} | _as_layout(given)
    for part in ("id", "split"):
        is_column = isinstance(column := given.get(part), str | int) and column is not False
        chosen[part] = BY_NAME if column == "auto" else column if is_column else None
    return Layout(**chosen | more)


def later_layout(
    stored: Mapping[str, Any] | None,
    classes: Sequence[str],
    given: Mapping[str, Any],
    labelled: bool,
) -> Layout:
    """As the training table was read, which is `stored`, except for what is `given`."""
    for key in set(given) - set(LATER_KEYS):
        raise unknown_name("setting of dataset", key, LATER_KEYS)
    first, given = Layout.unpack(stored or {"label": None}), _as_layout(given)
    trained = first.trained and first.trained._replace(classes=classes)

    def column(part: str) -> Column | None:
        """By its name, since a later file may have its columns in other places."""
        own: Column | None = getattr(first, part)
        return trained.parts.get(part, own) if trained and trained.columns else own

    parts = ["id", "weight", *["group", "split"] * labelled]
    layout: dict[str, Any] = {part: column(part) for part in parts}
    layout |= {"label": column("label"), "trained": trained, "found": first.found}
    if labelled and given.get("label", layout["label"]) != layout["label"]:  # so its columns differ
        layout = {part: getattr(first, part) for part in parts}
    if labelled and first.split is None and not _has_column(trained, "split"):
        layout["split"] = BY_NAME  # so that its test rows are never trained on
    same = "decimal", "sheet", "array", "na_classes", "raw_labels", "numeric"
    layout |= {key: getattr(first, key) for key in same}
    layout |= {"quotes": True if first.quotes is True else None} | given
    layout["code_page"] = first.encoding or (trained and trained.encoding) or first.code_page
    if not labelled:
        layout |= {"label": None, "labels": None}
    elif layout.get("label") is None:
        layout["label"] = BY_NAME
    layout |= {part: None for part in ("id", "split") if layout.get(part) is False}
    optional = [part for part in (*parts, "sheet", "array") if part not in given]
    return Layout(**layout, optional=optional, known_classes=classes, later=True)


def _has_column(dialect: Dialect | None, name: str) -> bool:
    return dialect is not None and name in map(str.casefold, dialect.columns)


def _as_layout(given: Mapping[str, Any]) -> dict[str, Any]:
    known = {own.name for own in fields(Layout)}
    chosen = {key: value for key, value in given.items() if value is not None and key in known}
    for key in ("text", "image"):
        if given.get(key) is not None:
            chosen["item"] = given[key]
    for key in (*LISTS, "na_classes"):
        if key in chosen and not isinstance(chosen[key], list | tuple):
            chosen[key] = [chosen[key]]
    if "na_classes" in chosen:  # the command line reads the word null as None
        chosen["na_classes"] = ["null" if own is None else str(own) for own in chosen["na_classes"]]
    return chosen | {
        k: str(as_path(chosen[k]).absolute()) for k in ("labels", "root") if k in chosen
    }
