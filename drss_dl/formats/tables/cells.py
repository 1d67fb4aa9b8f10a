"""Turning cells of text into numbers and labels, and refusing to guess."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from drss_dl._support.errors import InputError
from drss_dl._support.inputs import LARGEST_VALUE
from drss_dl.formats.tables.decoding import line_error
from drss_dl.formats.tables.schema import Layout
from drss_dl.formats.tables.sheet import Cells

NUMBER = re.compile(r"[+-]?(\d+([.,]\d*)?|[.,]\d+)([eE][+-]?\d+)?", re.ASCII)
LISTED = re.compile(r"\[(.*)\]|\((.*)\)|\{(.*)\}", re.DOTALL)
SEVERAL = "look like several labels. Give each row one class"
LONGEST_LABEL, LABEL_BYTES = 256, 2**26  # a longer label is refused if the labels would take more
INVISIBLE = re.compile("[\u200b\u2060\ufeff]")
NARROWED = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}  # full-width forms of ASCII
MISSING = frozenset({"", "na", "n/a", "#n/a", "nan", "null", "?", "#na", "<na>", "n.a.", "\\n"})
MAYBE_CLASSES = frozenset({"na", "n/a", "n.a.", "nan", "null", "?"})  # among words
THOUSANDS = "[ \u00a0\u2007\u2009\u202f'’]"  # marks that never stand for a decimal point
MINUS = "\u2212"


def is_number(cell: str) -> bool:
    return NUMBER.fullmatch(cell) is not None


def tidy(cell: str) -> str:
    """One spelling for accents, and for spaces of any kind or number."""
    return " ".join(INVISIBLE.sub("", unicodedata.normalize("NFC", cell)).split())


def without_thousands(cells: Cells) -> Cells:
    """Without the marks between thousands, if some cell shows which those are and all agree."""
    if cells.is_typed:
        return cells
    for group, point in (",.", ".,") if cells.matching("[.,].*[.,]").any() else ():
        grouped = cells.matching(rf"^[+-]?[1-9]\d{{0,2}}(\{group}\d{{3}})+(\{point}\d*)?$")
        marked = cells.matching(rf"\{group}") & cells.matching(r"\d")
        certain = cells.matching(rf"\{point}|\{group}.*\{group}")[marked].any()
        if certain and grouped[marked].all():
            plain = pc.replace_substring(cells.arrow, group, "")
            return Cells(pc.if_else(grouped, plain, cells.arrow))
    return cells


def plain_numbers(cells: Cells) -> Cells:
    """With ASCII's minus sign, and without spaces or apostrophes between thousands."""
    if cells.is_typed or not cells.matching(f"{MINUS}|{THOUSANDS}").any():
        return cells
    signed = Cells(pc.replace_substring(cells.arrow, MINUS, "-"))
    grouped = signed.matching(rf"^[+-]?[1-9]\d{{0,2}}({THOUSANDS}\d{{3}})+([.,]\d*)?$")
    plain = pc.replace_substring_regex(signed.arrow, THOUSANDS, "")
    return without_thousands(Cells(pc.if_else(grouped, plain, signed.arrow)))


def find_decimal_mark(columns: Sequence[Cells], lines: Sequence[int], usual: str) -> str:
    """The mark that the numbers use. `usual` is the one that goes with the file's delimiter."""
    first: dict[str, tuple[int, str]] = {}
    certain = False
    for cells in (own for own in columns if not own.is_typed):
        for mark in ".,":
            if not pc.any(pc.match_substring(cells.arrow, mark)).as_py():
                continue
            grouped = re.compile(rf"[+-]?[1-9]\d{{0,2}}\{mark}\d{{3}}")
            for line, cell in zip(lines, cells, strict=True):
                if mark in cell and is_number(cell):
                    first.setdefault(mark, (line, cell))
                    if not grouped.fullmatch(cell):
                        certain = True
                        break
    if len(first) == 2:
        (line, cell), (other_line, other) = sorted(first.values(), reverse=True)
        raise line_error(
            line, f"{cell!r} and {other!r} (line {other_line}) differ in decimal mark."
        )
    mark, (line, cell) = next(iter(first.items()), (usual, (0, "")))
    if mark != usual and not certain:
        raise line_error(
            line,
            f"the {mark!r} in {cell!r} may mark decimals or thousands. "
            "Set dataset.decimal=point or dataset.decimal=comma if it marks decimals.",
        )
    return mark


def to_numbers(
    cells: Sequence[str], lines: Sequence[int], what: str, mark: str = "."
) -> np.ndarray:
    own = Cells(cells)
    swap, plain = {}, own.values
    if mark == "," and not own.is_typed:
        swap = str.maketrans(",.", ".,")
        plain = pc.replace_substring(pc.replace_substring(plain, ".", "?"), ",", ".")
    with suppress(pa.ArrowInvalid):
        values: np.ndarray = np.array(plain.cast(pa.float64(), safe=False))
        if (np.abs(values) < LARGEST_VALUE).all():  # Arrow also takes "nan" and "inf"
            return values
    for line, cell in zip(lines, cells, strict=True):
        text = cell.translate(swap)
        if not cell:
            raise line_error(line, f"{what} is empty.")
        if "," in text or not is_number(text) or not abs(float(text)) < LARGEST_VALUE:
            raise line_error(line, f"{what} holds {cell[:40]!r}, which is not a finite number.")
    return np.array([float(cell.translate(swap)) for cell in cells])


def gaps_among(labels: Sequence[str], layout: Layout) -> tuple[set[str], set[str]]:
    """The labels that stand for none, and those that may as well be a class, as NA may."""
    marks = {label for label in labels if label.lower() in MISSING}
    words = {*labels, *layout.known_classes} - marks
    marks -= {*layout.known_classes, *(layout.na_classes or ())} - {""}
    if layout.na_classes is not None or all(map(is_number, words)):
        return marks, set()
    # No program writes a gap as Na. NA is one code among others, such as EU and APAC.
    are_codes = all(map(str.isupper, words)) and 2 in map(len, words - {"NO", "OK"})
    marks -= {"Na", "NA"} if are_codes else {"Na"}
    doubtful = {label for label in marks if label.lower() in MAYBE_CLASSES}
    return marks - doubtful, doubtful


def to_labels(
    cells: Sequence[str],
    lines: Sequence[int],
    what: str,
    layout: Layout,
    mixed: bool = False,
    mark: str = ".",
) -> np.ndarray:
    """Numbers if all cells are, so that 1, +1 and 1.0 agree. Otherwise words."""
    if layout.numeric and not mixed:
        return _targets(plain_numbers(Cells(cells)), lines, what, layout, mark)
    words, places = Cells(cells).distinct()
    firsts = [lines[row] for row in np.unique(places, return_index=True)[1].tolist()]
    longest = max(words, key=len)
    if len(longest) > LONGEST_LABEL and 4 * len(longest) * len(places) > LABEL_BYTES:
        cause = f"{what} has {len(longest):,} characters. The limit is {LONGEST_LABEL}."
        raise line_error(firsts[words.index(longest)], cause)
    sizes = np.bincount(places).tolist()
    words = [_plain_label(word, layout) for word in words]
    found: np.ndarray = _classes(words, sizes, firsts, what, layout, mixed, mark)[places]
    return found


def _targets(
    cells: Cells, lines: Sequence[int], what: str, layout: Layout, mark: str
) -> np.ndarray:
    try:
        return to_numbers(cells, lines, what, "," if layout.decimal in ("comma", ",") else mark)
    except InputError as error:
        raise InputError(
            f"{error} A regression needs a number for each sample, so check dataset.label and "
            "loss. To leave out a table's rows "
            "that have none, set 'dataset.na_classes=[]'."
        ) from None


def _plain_label(cell: str, layout: Layout) -> str:
    word = tidy(cell)
    signed = word.replace(MINUS, "-")
    return signed if is_number(signed) and word not in layout.known_classes else word


def _are_lists(labels: Sequence[str]) -> bool:
    """Two bounds in brackets, such as [0, 10], may well be the name of a class."""
    found = [LISTED.fullmatch(label) for label in labels]
    items = [re.findall(r"""'[^']*'|"[^"]*"|[^\s,]+""", own[0][1:-1]) for own in found if own]
    are_bounds = all(len(own) == 2 and all(map(is_number, own)) for own in items)
    quoted = all(is_number(item) or item[0] in "'\"" for own in items for item in own)
    return all(found) and max(map(len, items)) > 1 and quoted and not are_bounds


def _classes(
    cells: list[str],
    sizes: list[int],
    lines: list[int],
    what: str,
    layout: Layout,
    mixed: bool,
    mark: str,
) -> np.ndarray:
    """For the different cells, with how often and where each comes."""

    def counted() -> Counter[str]:
        counts = Counter[str]()
        for cell, size in zip(cells, sizes, strict=True):
            counts[cell] += size
        return counts

    def refuse(cell: str, cause: str) -> InputError:
        return line_error(lines[cells.index(cell)], f"{what} {cause}")

    counts = counted()
    if not mixed and _are_lists(cells):
        raise refuse(
            longest := max(cells, key=len), f"holds lists such as {longest}, which {SEVERAL}."
        )

    gaps, doubtful = gaps_among(list(counts), layout)
    for cell in counts:
        if cell in doubtful:
            raise refuse(
                cell,
                f"is missing ({cell!r}), unless that is a name. If it is, set "
                f'"dataset.na_classes=[{cell!r}]".'
                + " To leave such rows of a table out, set 'dataset.na_classes=[]'."
                * (not mixed),
            )
        if cell in gaps:
            raise refuse(cell, f"is missing ({cell!r})." if cell else "is empty.")
    numbers = [cell for cell in counts if is_number(cell)]
    has_commas = layout.decimal in ("comma", ",")  # as the user says, so 0,5 is a half
    for cell in numbers if not (mixed or has_commas) else ():
        if "," in cell and (mark != "," or cell.partition(",")[2].strip("0")):
            raise refuse(
                cell,
                f"holds {cell!r}, which looks like several labels. Give each row one class or, to "
                "predict a number, set loss=epsilon_insensitive.",
            )
    if len(numbers) == len(counts) and not (mixed and mark != "," and "," in "".join(numbers)):
        if all(cell.lstrip("+-").isdecimal() and len(cell) < 19 for cell in counts):
            return np.array([int(cell) for cell in cells])  # a float would merge long ids
        values = to_numbers([cell.replace(",", ".") for cell in cells], lines, what)
        whole = (values == values.round()).all() and np.abs(values).max() < 2**53
        return values.astype(np.int64) if whole else values
    if numbers and not mixed:
        words = [cell for cell in counts if cell not in numbers]
        fewer, more = sorted([numbers, words], key=lambda kind: sum(counts[cell] for cell in kind))
        raise refuse(fewer[0], f"mixes numbers and words: {fewer[0]!r} beside {more[0]!r}.")
    unspaced: dict[str, str] = {}
    for cell, _ in counts.most_common():
        unspaced.setdefault(cell.replace(" ", ""), cell)
    cells = [unspaced[cell.replace(" ", "")] for cell in cells]
    counts, spellings = counted(), dict[str, str]()
    for cell, _ in counts.most_common():
        other = spellings.setdefault(_folded(cell).rstrip(".,;") or cell, cell)
        if other != cell and len(cell) > 1:
            how = "its letters' width" if _folded(other) == _folded(cell) else "its last mark"
            how = "case" if other.casefold() == cell.casefold() else how
            raise refuse(cell, f"holds {cell!r}, which differs from {other!r} only in {how}.")
    return np.array(cells)


def require_single_labels(labels: np.ndarray, layout: Layout) -> None:
    """Tags such as card;refund are told from a class's name by their parts, which are classes."""
    if labels.dtype.kind != "U" or layout.allow_tags:
        return
    distinct = set(np.unique(labels).tolist())
    classes = {own.casefold() for own in (*distinct, *layout.known_classes)}
    for label in sorted(distinct - set(layout.known_classes)):
        if len({tag.strip() for tag in re.split("[;|,]", label.casefold())} & classes) > 1:
            raise InputError(f"the tags in {label!r} are classes too, and so {SEVERAL}.")


def _folded(cell: str) -> str:
    return cell.translate(NARROWED).casefold()


def tidied_labels(
    values: np.ndarray, what: str, layout: Layout, files: Sequence[tuple[str, int]] = ()
) -> np.ndarray:
    """An array's words, as `to_labels` takes cells. `files` has the name and size of each part."""
    if values.dtype.kind != "U" or layout.raw_labels:
        return values
    words, firsts, places, counts = np.unique(values, True, True, True)
    order = np.argsort(-counts, kind="stable")  # of two spellings, the commoner prevails
    try:
        found = to_labels(
            words[order].tolist(), firsts[order].tolist(), f"the {what}", layout, what == "group"
        )
    except InputError as error:
        place, _, cause = str(error).removeprefix("line ").partition(": ")
        row, name = int(place), ""
        for name, size in files:  # noqa: B007 (it names the file after the loop)
            if row < size:
                break
            row -= size
        raise InputError(f"{name and f'{name}, '}row {row + 1}: {cause}") from None
    tidied: np.ndarray = found[order.argsort()][places]
    return tidied


def to_ids(cells: Sequence[str], lines: Sequence[int], remedy: str = "") -> Sequence[str]:
    if (own := Cells(cells)).count_distinct() == len(own) and own.matching("(?s).").all():
        return tuple(own)
    seen: dict[str, int] = {}
    for line, cell in zip(lines, cells, strict=True):
        if not cell:
            raise line_error(line, f"the id is empty. {remedy}".strip())
        if seen.setdefault(cell, line) != line:
            cause = f"the id {cell!r} is also that of line {seen[cell]}. {remedy}"
            raise line_error(line, cause.strip())
    return cells


def combined(columns: Sequence[np.ndarray]) -> np.ndarray:
    """One group for each combination of these columns' values."""
    distinct, places = zip(*(np.unique(own, return_inverse=True) for own in columns), strict=True)
    rows, codes = np.unique(np.transpose(places), axis=0, return_inverse=True)
    names = [" × ".join(str(own[n]) for own, n in zip(distinct, row, strict=True)) for row in rows]
    found: np.ndarray = np.array(names)[codes.ravel()]
    return found
