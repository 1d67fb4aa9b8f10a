"""The LIBSVM format: `label [qid:group] index:value ... [# comment]`."""

import re
import sys
from array import array
from collections.abc import Sequence
from functools import partial

import numpy as np

from drss_dl._support.errors import InputError
from drss_dl._support.memory import require_dense_fits
from drss_dl.formats.tables.cells import to_labels, to_numbers
from drss_dl.formats.tables.decoding import line_error
from drss_dl.formats.tables.schema import Layout, Table
from drss_dl.formats.tables.sheet import BATCH_CELLS
from drss_dl.formats.tables.usual_names import resolved

ROW = re.compile(r"\s*([^\s;]+\s+)?(qid|\d+):[^\s;,]*(\s|$)")
PAIR = re.compile(r"(\d{1,18}):(.*)", re.ASCII)


def looks_like_libsvm(lines: Sequence[str]) -> bool:
    rows = [row for line in lines[:500] if len((row := line.partition("#")[0]).split()) > 1]
    return 2 * sum(ROW.match(row) is not None for row in rows) >= max(1, len(rows))


def read_libsvm(text: Sequence[str], layout: Layout) -> Table:
    """Indices start at 1, unless a 0 appears. Features keep their index as their name."""
    layout = resolved(layout, ["label"], lambda _: (), 0)
    chosen = (
        layout.weight,
        None if "id" in layout.found else layout.id,
        layout.split,
        layout.ignore or None,
    )
    if (
        (layout.label not in ("label", 0, None) and "label" not in layout.found)
        or layout.group not in ("qid", None)
        or chosen != (None,) * 4
    ):
        raise InputError("a LIBSVM file has no columns to choose, except dataset.group=qid.")
    labels, groups, lines, ends = [], [], array("i"), array("q")
    indices, numbers, values, value_lines = array("q"), list[np.ndarray](), list[str](), list[int]()
    for line, content in enumerate(text, start=1):
        if tokens := content.partition("#")[0].split():
            label, group, pairs = _parse_row(tokens, line)
            labels.append(sys.intern(label))
            groups.append(sys.intern(group))
            lines.append(line)
            indices.extend(pairs)
            ends.append(len(indices))
            values += pairs.values()
            value_lines += [line] * len(pairs)
        if values and (len(values) > BATCH_CELLS or line == len(text)):
            numbers.append(to_numbers(values, value_lines, "a value"))
            values, value_lines = [], []
    if not indices:
        raise InputError("it holds no index:value pairs.")
    row_of, columns = partial(np.asarray(ends).searchsorted, side="right"), np.asarray(indices)
    known = _known_columns(layout) or range(min(1, columns.min()), columns.max() + 1)
    widest = int(columns.argmax() if columns.min() >= known.start else columns.argmin())
    source = f"line {lines[row_of(widest)]}: the index {columns[widest]}"
    if int(columns[widest]) not in known:
        raise InputError(f"{source} is not among the model's, {known[0]} to {known[-1]}.")
    require_dense_fits(len(lines), len(known), source)
    X, done = np.zeros((len(lines), len(known))), 0
    for batch in numbers:
        places = np.arange(done, done := done + len(batch))
        X[row_of(places), columns[places] - known.start] = batch
    return Table(
        X,
        [str(index) for index in known],
        labels=None if layout.label is None else to_labels(labels, lines, "the label", layout),
        groups=to_labels(groups, lines, "the qid", layout, mixed=True) if layout.group else None,
        lines=lines,
        layout=layout,
    )


def _known_columns(layout: Layout) -> range | None:
    """A model's own indices, since new rows need not show where they start or end."""
    if layout.features is None:
        return None
    start = int(layout.features[0]) if layout.features[0] in ("0", "1") else 1
    return range(start, start + len(layout.features))


def _parse_row(tokens: list[str], line: int) -> tuple[str, str, dict[int, str]]:
    label, *rest = tokens
    if ":" in label:
        raise line_error(line, f"it starts with {label[:40]!r}, and has no label.")
    if "," in label:
        raise line_error(line, f"{label[:40]!r} is several labels, and a sample can have only one.")
    group = rest.pop(0)[4:] if rest and rest[0].startswith("qid:") else ""
    pairs: dict[int, str] = {}
    for token in rest:
        if not (pair := PAIR.fullmatch(token)):
            raise line_error(line, f"{token[:40]!r} is not index:value.")
        if int(pair[1]) in pairs:
            raise line_error(line, f"the index {pair[1]} appears twice.")
        pairs[int(pair[1])] = pair[2]
    return label, group, pairs
