"""JSON Lines, and JSON that holds one table or one for each split, as cells of text."""

import json
from collections.abc import Iterable, Iterator
from itertools import accumulate, chain, compress, count, islice
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from drss_dl._support.errors import InputError
from drss_dl.formats.tables.decoding import Lines, line_error
from drss_dl.formats.tables.sheet import Cells, Sheet
from drss_dl.formats.tables.split_names import split_named

BATCH_ROWS = 4096
Row = dict[str, Any] | list[Any]


class _Number(str):
    """As it was written, so that a long id loses no digit."""


def _object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(found := dict(pairs)) < len(pairs):
        raise ValueError("an object has the same key twice")
    return found


DECODER = json.JSONDecoder(
    object_pairs_hook=_object, parse_float=_Number, parse_int=_Number, parse_constant=_Number
)


class Shape(NamedTuple):
    """Where the rows of a JSON table are."""

    rows: Iterable[Row]
    containers: list[tuple[Row, int]]  # each has an entry a row, from the row of this number
    names: list[str] | None = None
    splits: list[str] | None = None


def read_json_table(lines: Lines) -> Sheet:
    try:
        shape = None if _is_by_line(lines) else _shape(DECODER.decode(lines.content.decode()))
        sheet = _sheet(_by_line(lines) if shape is None else zip(count(1), shape.rows))
    except (ValueError, RecursionError) as error:
        if isinstance(error, InputError):
            raise
        raise InputError(f"it is not valid JSON, or not one object a line ({error}).") from None
    if shape and shape.names and len(shape.names) == len(sheet.names):
        sheet = sheet._replace(names=shape.names, has_header=True)
    if shape and shape.splits and "split" not in sheet.names:
        sheet = sheet.with_column("split", Cells(shape.splits))
    return sheet


def reduced_json(text: str, stays: np.ndarray, encoding: str) -> bytes | None:
    """One JSON table with only these rows. None for JSON Lines, whose lines are simply dropped."""
    body = text.removeprefix("\ufeff")
    if _is_by_line(Lines(body.encode())):
        return None
    whole = DECODER.decode(body)
    for container, first in _shape(whole).containers:
        own = stays[first : first + len(container)]
        if isinstance(container, list):
            container[:] = compress(container, own)
        else:
            for key in list(compress(container, ~own)):
                del container[key]
    escaped = body.isascii() or not encoding.lower().startswith("utf")
    smaller = text.removesuffix(body) + _written(whole, escaped) + "\n"
    return smaller.encode(encoding, "backslashreplace")


def _written(value: Any, escaped: bool) -> str:
    """As `json.dumps`, which cannot keep a number's spelling."""
    if isinstance(value, _Number):
        return value
    if isinstance(value, list):
        return "[" + ", ".join(_written(own, escaped) for own in value) + "]"
    if isinstance(value, dict):
        pairs = (f"{_written(k, escaped)}: {_written(own, escaped)}" for k, own in value.items())
        return "{" + ", ".join(pairs) + "}"
    return json.dumps(value, ensure_ascii=escaped)


def _is_by_line(lines: Lines) -> bool:
    first, *more = islice((line.strip() for line in lines if line.strip()), 2)
    if not (first.startswith("{") and first.endswith("}")):
        return not first.startswith("[") and any(line.startswith("{") for line in more)
    return bool(more) or not all(isinstance(v, dict | list) for v in DECODER.decode(first).values())


def _shape(whole: Any) -> Shape:
    """Any of the orients that pandas writes, or an object with a list of rows for each split."""
    if isinstance(whole, list):
        return Shape(whole, [(whole, 0)])
    lists = {key: own for key, own in whole.items() if _is_list_of_rows(own)}
    if lists and all(split_named(key) is not None for key in lists):
        sizes = list(map(len, lists.values()))
        containers = list(zip(lists.values(), accumulate(sizes, initial=0), strict=False))
        splits = np.repeat(list(lists), sizes).tolist()
        return Shape(chain(*lists.values()), containers, splits=splits)
    if list(lists) == ["data"] and "label" not in whole:
        containers = [(whole[key], 0) for key in ("index", "data") if key in whole]
        names = list(map(str, whole["columns"])) if "columns" in whole else None
        return Shape(whole["data"], containers, names)
    values = list(whole.values())
    if not values or not all(isinstance(value, dict | list) for value in values):
        raise InputError("it is JSON, but not a table. Write one object a line.")
    if all(map(str.isdecimal, whole)) and not all(map(str.isdecimal, map(str, values[0]))):
        return Shape(values, [(whole, 0)])
    if len({tuple(own) if isinstance(own, dict) else len(own) for own in values}) > 1:
        raise InputError("it is JSON, but its columns do not have the same rows.")
    columns = (own.values() if isinstance(own, dict) else own for own in values)
    by_row = (dict(zip(whole, row, strict=True)) for row in zip(*columns, strict=True))
    return Shape(by_row, [(own, 0) for own in values])


def _is_list_of_rows(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and isinstance(value[0], dict | list)


def _by_line(lines: Lines) -> Iterator[tuple[int, Row]]:
    for number, line in enumerate(lines, 1):
        if line.strip():
            try:
                row = DECODER.decode(line)
            except (ValueError, RecursionError) as error:
                raise line_error(
                    number, f"it is not JSON ({getattr(error, 'msg', error)})."
                ) from None
            if not isinstance(row, dict):
                raise line_error(
                    number, "it is JSON, but not an object with a key for each column."
                )
            yield number, row


def _sheet(rows: Iterator[tuple[int, Any]]) -> Sheet:
    columns, lines, present, forms = dict[str, list[Any]](), list[int](), 0, set[object]()
    while batch := list(islice(rows, BATCH_ROWS)):
        forms |= {len(row) if isinstance(row, list) else type(row) for _, row in batch}
        if len(forms) > 1 or not isinstance(batch[0][1], dict | list):
            raise InputError("it is JSON, but not a list of objects with a key for each column.")
        if dict not in forms:
            batch = [(line, {str(n): cell for n, cell in enumerate(row)}) for line, row in batch]
        names = dict.fromkeys([*columns, *(name for _, row in batch for name in row)])
        present += sum(len(row) for _, row in batch)
        if len(names) * (len(lines) + len(batch)) > 100 * present + 10**6:
            raise InputError(
                f"its rows share few of their {len(names):,} keys, so it is not a table."
            )
        for name in names:
            if name not in columns:
                columns[name] = [pa.repeat("", len(lines))]
            columns[name].append(pa.array([_cell(row.get(name), line) for line, row in batch]))
        lines += [line for line, _ in batch]
    if not columns:
        raise InputError("it holds no rows.")
    cells = [Cells(pa.chunked_array(parts)) for parts in columns.values()]
    return Sheet(list(columns), dict in forms, cells, lines, lines, prefers_vectors=True)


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
