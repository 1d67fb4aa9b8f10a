"""A DataFrame of pandas or polars, or any table of Arrow's, read as a Parquet file is."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import pyarrow as pa

from drss_dl._support.errors import InputError
from drss_dl._support.inputs import column_names
from drss_dl.formats.tables.schema import Layout, Table
from drss_dl.formats.tables.sheet_reader import read_cells
from drss_dl.formats.tables.sheets import split_parquet


def read_frame(frame: Any, layout: Layout) -> Table:
    sheet, matrix = split_parquet(as_arrow(frame), layout.array)
    return replace(read_cells(sheet, layout, matrix), lines=None)


def as_arrow(frame: Any, places: Collection[int] | None = None) -> Any:
    """The columns at these places, or all. An index is no column."""
    names = column_names(frame) or []
    chosen = list(range(len(names)) if places is None else places)
    if not hasattr(frame, "iloc"):
        return pa.table(frame).select(chosen)
    return pa.table([_from_pandas(frame.iloc[:, n]) for n in chosen], [names[n] for n in chosen])


def places_of(wanted: Collection[str], names: list[str]) -> list[int]:
    """By their names or, as in a file, by those in another case."""
    exact, folded = dict[str, list[int]](), dict[str, list[int]]()
    for place, name in enumerate(names):
        exact.setdefault(name, []).append(place)
        folded.setdefault(name.strip().casefold(), []).append(place)
    found = {name: exact.get(name) or folded.get(name.casefold(), []) for name in wanted}
    if missing := [repr(name) for name, places in found.items() if not places]:
        more = f" and {len(missing) - 10:,} more" * (len(missing) > 10)
        raise InputError(f"X lacks the model's columns {', '.join(missing[:10])}{more}.")
    if twice := [name for name, places in found.items() if places[1:]]:
        raise InputError(f"X has several columns called {twice[0]!r}.")
    return [places[0] for places in found.values()]


def _from_pandas(column: Any) -> Any:
    try:
        return pa.array(column, from_pandas=True)
    except pa.ArrowException:  # it mixes numbers and words, as a file's cells may
        return pa.array(list(map(str, column)), mask=column.isna().to_numpy())
