"""JSON Lines, and JSON that holds one table, as cells of text."""

import json
import re
from typing import Any

import numpy as np

from drss_dl._support.errors import InputError
from drss_dl.sources.tables.csv_reader import Record, Sheet
from drss_dl.sources.tables.decoding import line_error

SPACE = re.compile(r"[\s,:\ufeff]*")  # between the values of JSON that is known to be valid


class _Number(str):
    """As it was written, so that a long id loses no digit."""


def read_json_table(lines: list[str]) -> Sheet:
    whole = _whole_table(lines)
    rows = dict(enumerate(whole, 1)) if whole is not None else _by_line(lines)
    names = list(dict.fromkeys(name for row in rows.values() for name in row))
    if not names:
        raise InputError("it holds no rows.")
    if len(names) * len(rows) > 100 * sum(map(len, rows.values())) + 10**6:
        raise InputError(f"its rows share few of their {len(names):,} keys, so it is not a table.")
    records = [
        Record(line, [_cell(row.get(name), line) for name in names], False, line)
        for line, row in rows.items()
    ]
    return Sheet(names, True, records, [], "", prefers_vectors=True)


def reduced_json(text: str, stays: np.ndarray) -> str | None:
    """One JSON table with only these rows. None for JSON Lines, whose lines are simply dropped."""
    if _whole_table(text.removeprefix("\ufeff").split("\n")) is None:
        return None
    start = SPACE.match(text).end()  # type: ignore[union-attr]
    if text[start] == "[":
        return _cut(text, [start], stays)
    return _cut(text, [value for _, value, _ in _members(text, start)], stays)


def _cut(text: str, containers: list[int], stays: np.ndarray) -> str:
    """The rest is copied as it stands, since parsing and writing would respell numbers."""
    parts, done = [], 0
    for members in (_members(text, start) for start in containers):
        comma = text[members[0][2] : members[1][0]] if members[1:] else ""
        staying = (text[a:b] for (a, _, b), stay in zip(members, stays, strict=True) if stay)
        parts += [text[done : members[0][0]], comma.join(staying)]
        done = members[-1][2]
    return "".join([*parts, text[done:]])


def _members(text: str, start: int) -> list[tuple[int, int, int]]:
    """Where each member of the array or object at `start` begins, has its value, and ends."""
    decoder, members = json.JSONDecoder(parse_int=str), []

    def skip(place: int) -> int:
        return SPACE.match(text, place).end()  # type: ignore[union-attr]

    place = skip(start + 1)
    while text[place] not in "]}":
        value = place if text[start] == "[" else skip(decoder.raw_decode(text, place)[1])
        members.append((place, value, end := decoder.raw_decode(text, value)[1]))
        place = skip(end)
    return members


def _by_line(lines: list[str]) -> dict[int, dict[str, Any]]:
    rows = {}
    for number, line in enumerate(lines, 1):
        if line.strip():
            try:
                rows[number] = _parse(line)
            except (ValueError, RecursionError) as error:
                raise line_error(
                    number, f"it is not JSON ({getattr(error, 'msg', error)})."
                ) from None
            if not isinstance(rows[number], dict):
                raise line_error(
                    number, "it is JSON, but not an object with a key for each column."
                )
    return rows


def _whole_table(lines: list[str]) -> list[dict[str, Any]] | None:
    """A list of rows, or an object of columns as pandas writes it. None for JSON Lines."""
    text = "\n".join(lines).strip()
    try:
        content = _parse(text)
    except (ValueError, RecursionError) as error:
        if not text.startswith("["):
            return None
        raise InputError(f"it is not valid JSON, or not one object a line ({error}).") from None
    if isinstance(content, list):
        if not all(isinstance(row, dict) for row in content):
            raise InputError("it is JSON, but not a list of objects with a key for each column.")
        return content
    columns = list(content.values())
    if not columns or not all(isinstance(column, dict | list) for column in columns):
        if "\n" in text:
            raise InputError("it is JSON, but not a table. Write one object a line.")
        return None
    if len({tuple(c) if isinstance(c, dict) else len(c) for c in columns}) > 1:
        raise InputError("it is JSON, but its columns do not have the same rows.")
    values = (column.values() if isinstance(column, dict) else column for column in columns)
    return [dict(zip(content, row, strict=True)) for row in zip(*values, strict=True)]


def _parse(text: str) -> Any:
    numbers: dict[str, Any] = dict.fromkeys(("parse_float", "parse_int", "parse_constant"), _Number)
    return json.loads(text, object_pairs_hook=_object, **numbers)


def _object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(found := dict(pairs)) < len(pairs):
        raise ValueError("an object has the same key twice")
    return found


def _cell(value: Any, line: int) -> str:
    if isinstance(value, list) and all(isinstance(item, _Number) for item in value):
        return f"[{', '.join(value)}]"
    text = (
        json.dumps(value) if isinstance(value, list | dict) else "" if value is None else str(value)
    )
    try:
        text.encode()
    except UnicodeEncodeError:
        raise line_error(line, "it holds half of a character, as when an emoji is cut.") from None
    return text.strip()
