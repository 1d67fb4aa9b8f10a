"""Labels as data sets keep them: by number, one-hot or as a line's first word, and missing."""

import logging
import re
from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from drss_dl._support.errors import InputError
from drss_dl._support.inputs import FEW_CLASSES
from drss_dl.formats.tables.cells import SEVERAL, gaps_among
from drss_dl.formats.tables.decoding import Lines, line_error
from drss_dl.formats.tables.schema import Layout
from drss_dl.formats.tables.sheet import Cells, Sheet, SheetBuilder

log = logging.getLogger(__name__)

NO_LABEL = "-1"  # in Hugging Face's data sets
SINGLES = 0.1  # of the different labels: if so many occur once, they are no classes
FASTTEXT = "__label__"
TREC = re.compile(r"[A-Z]+:[a-z]+ ")


def are_measurements(labels: np.ndarray) -> bool:
    """Fractions, or whole numbers that often occur once: far apart, or else in the tails alone."""
    values, counts = np.unique(labels, return_counts=True)
    if len(values) <= FEW_CLASSES or labels.dtype.kind not in "iuf":
        return False
    if (values % 1).any():
        return True
    singles, span = values[counts == 1], int(values[-1]) - int(values[0]) + 1
    if len(singles) < max(3, SINGLES * len(values)) or span == len(values):
        return False
    low, high = np.quantile(labels, [0.05, 0.95])
    return span > 2 * len(values) or bool(((singles < low) | (singles > high)).mean() > 0.8)


def by_name(cells: Cells, names: Sequence[str]) -> Cells:
    """With each class's number replaced by its name, unless the numbers are the names."""
    known = {str(number): name for number, name in enumerate(names)} | {NO_LABEL: ""}
    words, places = cells.distinct()
    if set(words) - {""} <= set(names) and not set(words) - {""} <= set(known):
        return cells
    return Cells(pa.array([known.get(word, word) for word in words]).take(places))


def labelled_rows(cells: Cells, lines: Sequence[int], layout: Layout) -> np.ndarray:
    words, places = cells.distinct()
    gaps = gaps_among(words, layout)[0]
    has_label: np.ndarray = np.array([word not in gaps for word in words])[places]
    if not has_label.any():
        raise InputError("none of its rows has a label.")
    if not has_label.all():
        counts = int((~has_label).sum()), len(cells), lines[int(has_label.argmin())]
        marks = "".join(f" {word!r} is taken for none." for word in sorted(gaps) if word)
        log.warning("Left out %d of %d rows, which have no label, from line %d.%s", *counts, marks)
    return has_label


def with_one_hot_label(sheet: Sheet, taken: set[int | None]) -> Sheet | None:
    """If two or more columns of 0 and 1 are named after the classes."""
    free = [place for place in range(len(sheet.names)) if place not in taken]
    flags = [place for place in free if sheet.columns[place].matching(r"^[01](\.0)?$").all()]
    if len(flags) < 2 or not sheet.has_header:
        return None
    table = np.array([sheet.columns[place].matching("^1") for place in flags])
    if (several := table.sum(0) > 1).any():
        raise line_error(
            sheet.lines[int(several.argmax())],
            f"its columns of 0 and 1 {SEVERAL}, or choose one column with dataset.label.",
        )
    names = pa.array([*(sheet.names[place] for place in flags), ""])
    return sheet.with_column(
        "label", Cells(names.take(np.where(table.any(0), table.argmax(0), len(flags))))
    )


def first_word_sheet(text: Lines) -> Sheet | None:
    """For the lines of fastText and of TREC, whose first word is the label."""
    head = [line.lstrip() for line in text[:50] if line.strip()]
    is_trec = bool(head) and all(map(TREC.match, head))
    if not is_trec and 2 * sum(line.startswith(FASTTEXT) for line in head) <= len(head):
        return None
    builder = SheetBuilder(2 + is_trec)
    for number, line in enumerate(map(str.lstrip, text), 1):
        if line:
            is_labelled = TREC.match(line) if is_trec else line.startswith(FASTTEXT)
            label, rest = (*line.split(None, 1), "")[:2] if is_labelled else ("", line)
            if FASTTEXT in rest:  # which fastText takes for a label wherever it stands
                cause = f"its words {SEVERAL}" if label else "its label must be its first word"
                raise line_error(number, f"{cause}.")
            label = label.removeprefix(FASTTEXT).removesuffix(",")
            cells = [label, rest.removeprefix(", ").strip(), label.partition(":")[0]]
            builder.add(cells[: builder.width], number)
    return builder.sheet(["label", "text", "coarse"][: builder.width])
