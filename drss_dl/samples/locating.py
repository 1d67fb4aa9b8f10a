"""Finding a roster's samples in the user's files, which may have moved or been replaced.

A file with the very bytes that were read gives its rows in their order. In any other, such as an
export that has taken its source's place, each sample is recognised by its content.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from drss_dl._support.errors import InputError
from drss_dl._support.logs import quietly
from drss_dl.formats.shards.patterns import is_pattern, matching
from drss_dl.formats.tables.content import Content, Source
from drss_dl.formats.tables.schema import Layout
from drss_dl.samples.amending import classes_in
from drss_dl.samples.hashes import buried
from drss_dl.samples.kinds import identified, kind_named
from drss_dl.samples.roster import UNKNOWN, Roster
from drss_dl.samples.samples import Part, Samples
from drss_dl.samples.splits import Split, split_by_class

ReadLater = Callable[[Source], Samples]  # reads a labelled file as a model does


class MissingSourceError(InputError):
    """A file or a folder that was read is no longer in its place."""


class Located(NamedTuple):
    samples: Samples
    rows: np.ndarray  # each one's row, or `UNKNOWN` for a held-out sample that the roster lacks
    is_known: bool  # by its bytes or its samples' keys. Otherwise only their number agrees


def locate(
    roster: Roster,
    wanted: np.ndarray,
    named: Sequence[Source | None],
    read_later: ReadLater,
    encoding: str | None = None,
) -> Iterator[Located]:
    """The named files, and then any others that hold `wanted` rows which those have not shown."""
    seen, found_parts = np.zeros(len(roster), bool), set[int]()
    numbers = [number for number, part in enumerate(roster.parts) if not part.is_test]
    if len(named) > len(numbers):
        raise InputError(f"{len(named)} files are named, but only {len(numbers)} were ever read.")
    every = roster.part_rows()

    def look(number: int, source: Source | None) -> Located:
        samples = _read(roster.parts[number], source, read_later, encoding)
        same = (n for n, own in enumerate(roster.parts) if own.sha256 == samples.part.sha256)
        match = next((n for n in same if n not in found_parts), None)
        if match is None:
            found = _by_content(roster, every[number], samples, seen)
        else:
            if match != number:
                samples = _read(roster.parts[match], source, read_later, encoding)
            found = Located(samples, _in_order(roster.parts[match], samples, every[match]), True)
            _require_same_texts(roster, found)
        found_parts.add(number if match is None else match)
        seen[found.rows[found.rows != UNKNOWN]] = True
        return found

    for number, source in zip(numbers, named, strict=False):
        if source is not None:
            yield look(number, source)
    for number, rows in enumerate(every):
        if number not in found_parts and (wanted & ~seen)[rows].any():
            try:
                yield look(number, None)
            except MissingSourceError:
                if not seen[rows].any():  # or else an export has taken in its rows
                    raise


def exists(path: Path) -> bool:
    return path.exists() or any(map(Path.exists, matching(path)))


def _read(part: Part, moved: Source | None, read_later: ReadLater, encoding: str | None) -> Samples:
    source = moved or (Path(part.path) if part.path else None)
    layout = Layout.unpack(part.layout or {})
    if source is None and not layout.builtin:
        raise MissingSourceError(f"{part.count:,} of the samples were given in memory.")
    if isinstance(source, Path) and not exists(source):
        raise MissingSourceError(f"{source} is gone.")
    if not part.kind:
        assert source is not None
        return read_later(source)
    layout = replace(layout, check_shards=False, code_page=encoding or layout.code_page)
    if isinstance(moved, Path) and layout.labels and not exists(Path(layout.labels)):
        layout = replace(layout, labels=str(moved.with_name(Path(layout.labels).name)))
    if isinstance(source, Path) and is_pattern(source) and part.shards:
        _require_all_shards(part, source)
    samples = None
    with suppress(InputError), quietly():  # a change to the file is the likelier cause
        samples = kind_named(part.kind).read(source, layout)
    if samples is not None and (samples.part.sha256 == part.sha256 or layout.labels):
        return samples
    if source is None or part.shards:
        return samples or kind_named(part.kind).read(source, layout)
    try:
        return read_later(source)
    except InputError as error:
        raise InputError(f"{_name(source)} has changed since it was certified. {error}") from None


def _name(source: Source) -> Path:
    return source.path if isinstance(source, Content) else source


def _require_all_shards(part: Part, pattern: Path) -> None:
    present = [path.as_posix() for path in matching(pattern)]
    for name in part.shards:
        if not any(path.endswith(f"/{name}") for path in present):
            raise InputError(f"The shard {name} is missing from {pattern}.")


def _in_order(part: Part, samples: Samples, rows: np.ndarray) -> np.ndarray:
    order = np.arange(len(samples))
    if drawn := part.drawn:
        own = samples.splits
        split = (
            Split.of(own)
            if own is not None
            else split_by_class(samples.labels, drawn["split"], drawn["seed"])
        )
        order = np.concatenate(split) if split.digest == drawn["rows"] else order[:0]
    if len(order) < len(rows) or (len(order) > len(rows) and not drawn):
        raise InputError(f"{samples.part.name} no longer gives the rows that were certified.")
    found = np.full(len(samples), UNKNOWN)
    found[order[: len(rows)]] = rows
    return found


def _require_same_texts(roster: Roster, found: Located) -> None:
    """The same bytes are other texts in another encoding."""
    if roster.keys is not None and found.samples.part.kind == "text":
        keys = np.where(roster.is_live[found.rows], roster.keys[found.rows], 0)
        if ((keys != identified(found.samples).keys) & (keys != 0) & (found.rows != UNKNOWN)).any():
            raise InputError(
                f"{found.samples.part.name} does not give the texts that were certified. Name "
                "their encoding, as in dataset.encoding=cp1251."
            )


def _by_content(roster: Roster, own: np.ndarray, samples: Samples, seen: np.ndarray) -> Located:
    changed = f"{samples.part.name} has changed since it was certified"
    if roster.keys is None or not roster.keys[own].any():
        part = next(
            p for p, rows in zip(roster.parts, roster.part_rows(), strict=True) if own[0] in rows
        )
        try:
            return Located(samples, _in_order(part, samples, own), False)
        except InputError:
            raise InputError(f"{changed}.") from None
    keys = identified(samples).keys
    assert keys is not None
    rows = np.full(len(samples), UNKNOWN)
    if samples.ids is not None:
        named = roster.find(samples.ids)
        stored = roster.keys[named]
        agree = np.where(roster.is_live[named], keys == stored, buried(keys) == stored)
        rows[agree] = named[agree]
    targets, known = classes_in(roster, samples.labels)[1], roster.targets
    if roster.values is not None:
        targets, known = np.asarray(samples.labels, float), roster.values
    # Of equal samples, those that the user was told to keep are the likeliest to be there.
    free, waiting = np.setdiff1d(np.arange(len(roster)), rows), defaultdict(list)
    for row in free[np.lexsort((free, roster.column("released")[free], seen[free]))][::-1].tolist():
        waiting[int(roster.keys[row])].append(row)
    for place in np.flatnonzero(rows == UNKNOWN).tolist():
        equals = waiting[int(keys[place])]
        fitting = (r for r in reversed(equals) if known[r] == targets[place] or roster.corrected[r])
        if (row := next(fitting, UNKNOWN)) != UNKNOWN:
            equals.remove(row) if equals[-1] != row else equals.pop()
        elif gone := waiting[int(buried(keys[place : place + 1])[0])]:
            row = gone.pop()
        rows[place] = row
    is_other = roster.is_live[rows] & ~roster.corrected[rows] & (known[rows] != targets)
    if len(strangers := np.flatnonzero((rows == UNKNOWN) | is_other)):
        place = strangers[0]
        if samples.part.shards:
            changed = f"{samples.stored.path_of(place)} has changed since it was certified"
        where = f"line {samples.lines[place]}" if samples.lines else f"sample number {place + 1:,}"
        raise InputError(
            f"{changed}: the run does not know {len(strangers):,} of its samples, such as {where}. "
            "New samples and new labels enter by an update."
        )
    return Located(samples, rows, True)
