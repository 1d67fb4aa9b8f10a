"""Finding the label, the id and the split by their columns' names, in any kind of input."""

import difflib
import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from typing import Any

from drss_dl._support.errors import InputError
from drss_dl.formats.tables.cells import MISSING, is_number
from drss_dl.formats.tables.schema import BY_NAME, Layout
from drss_dl.formats.tables.split_names import split_named

NAMES = {  # the best first
    "label": (
        "labels?",
        "class(es)?|targets?",
        "y|category|intent|sentiment|outcome",
        ".*[ _.-]labels?",
    ),
    "id": ("id", "ids"),
    "split": ("split",),
}
MOST_Y_CLASSES = 10  # with more values, a y beside an x is a coordinate
NO_ID = "Name another column with dataset.id, or set dataset.id=false to number the rows from 0."

Values = Callable[[int], Sequence[str]]  # the different cells of the column at a position


def rank(part: str, name: str) -> int | None:
    matches = (re.fullmatch(usual, name, re.IGNORECASE) for usual in NAMES[part])
    return next((place for place, found in enumerate(matches) if found), None)


def holds_split(words: Sequence[str]) -> bool:
    """One such word is enough, so that a slip among the others gets a message."""
    return any(split_named(word) is not None for word in words)


def resolved(
    layout: Layout, names: Sequence[str], values: Values, count: int, taken: Collection[int] = ()
) -> Layout:
    """With a column or None for the id and the split. A label that is not found stays BY_NAME."""
    if not (layout.found or layout.labels or BY_NAME in (layout.label, layout.id, layout.split)):
        return layout
    folded = [name.casefold() for name in names]

    def places(*columns: Any) -> set[int]:
        listed = [own for c in columns for own in (c if isinstance(c, list | tuple) else [c])]
        words = {own.casefold() for own in listed if isinstance(own, str)}
        numbers = {own % len(names) for own in listed if isinstance(own, int) and names}
        return numbers | {place for place, name in enumerate(folded) if name in words}

    if "label" in layout.found and layout.label not in (None, BY_NAME) and not places(layout.label):
        earlier = layout.trained.columns if layout.trained else ()
        again = replace(layout, label=BY_NAME)  # a later file may call it otherwise
        label = resolved(again, names, values, count, {*taken, *places(earlier)}).label
        layout = layout if label == BY_NAME else replace(layout, label=label)
    used = {*taken, *places(layout.label, layout.weight, layout.id, layout.split, layout.features)}
    ignored, wanted = places(layout.ignore), places(layout.include, layout.categorical)
    fits: dict[str, Callable[[int], bool]] = {
        "label": lambda p: (
            p not in ignored and (layout.numeric or not _is_coordinate(folded, p, values))
        ),
        "id": lambda p: (
            p not in ignored | places(layout.group) or len({*values(p)} - {""}) == count
        ),
        "split": lambda p: p not in ignored | wanted and holds_split(values(p)),
    }
    doubtful = wanted | places(layout.group)
    for part, fit in fits.items():
        column = getattr(layout, part)
        if column == BY_NAME:
            ranks = {
                p: (own, p in doubtful, name != part)
                for p, name in enumerate(names)
                if (own := rank(part, name)) is not None and p not in used and fit(p)
            }
            if best := [names[p] for p, own in ranks.items() if own == min(ranks.values())]:
                layout = replace(layout, found=sorted({*layout.found, part}))
                column = _only(part, best)
            elif part != "label":
                column = None
        elif part != "label" and layout.labels is not None and not places(column):
            column = None  # the file of labels may have it
        layout = replace(layout, **{part: column})
    return layout


def no_label(names: Sequence[str]) -> InputError:
    close = difflib.get_close_matches("label", names[:1000], 1, 0.75)
    listed = names if len(names) <= 40 else [*names[:30], "...", *names[-9:]]
    return InputError(
        "no column is named like a label, such as label, class or target."
        + "".join(f" Did you mean {name!r}?" for name in close)
        + f" Set dataset.label to one of: {', '.join(name[:40] for name in listed)}"
    )


def _only(part: str, names: list[str]) -> str:
    if names[1:]:
        raise InputError(
            f"it is not clear which column holds the {part}. "
            f"Choose with dataset.{part}: {', '.join(names[:20])}"
        )
    return names[0]


def _is_coordinate(names: Sequence[str], place: int, values: Values) -> bool:
    if names[place] != "y" or "x" not in names:
        return False
    present = [word for word in values(place) if word.lower() not in MISSING]
    return len(present) > MOST_Y_CLASSES and all(map(is_number, present))
