"""A copy of a run's data without the samples that can go."""

import logging
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

import numpy as np

from drss_dl._support.draft import drafted, require_free
from drss_dl._support.errors import InputError
from drss_dl.formats.spreadsheet import write_csv
from drss_dl.formats.tables.content import Source
from drss_dl.keeping.kept_set import KeptSet
from drss_dl.runs.requests import Options
from drss_dl.samples.kinds import Piece, kind_named
from drss_dl.samples.locating import MissingSourceError, locate
from drss_dl.samples.roster import TRAIN, UNKNOWN, Roster
from drss_dl.screening.certificate import HAZARD

log = logging.getLogger(__name__)
CORRECTIONS = "corrected_labels.csv"


def export(kept: KeptSet, target: Path, sources: Sequence[Source | None], options: Options) -> None:
    if kept.model.kernel and kept.model.kernel.name == "precomputed":
        raise InputError(
            "A precomputed kernel cannot be exported. The kept set holds its kept part."
        )
    require_free(target)
    roster, pieces, outside = kept.roster, list[Piece](), 0
    # A test set in a file of its own stays so.
    listed = roster.is_live & np.repeat(
        [not own.is_test for own in roster.parts], [own.count for own in roster.parts]
    )
    stays = listed & (roster.split != TRAIN)
    stays[kept.rows] = True
    read, waiting = (
        partial(kept.model.intake.read, given=options.dataset, labelled=True),
        stays.copy(),
    )
    try:
        for samples, rows, is_known in sorted(
            locate(roster, stays, sources, read, options.dataset.get("encoding")),
            key=lambda own: own.rows[own.rows != UNKNOWN].min(initial=len(roster)),
        ):
            if not is_known:
                raise InputError(f"{samples.part.name} has changed since it was certified.")
            own, outside = waiting[rows] | (rows == UNKNOWN), outside + int((rows == UNKNOWN).sum())
            fixed = np.flatnonzero(own & (rows != UNKNOWN) & roster.corrected[rows])
            labels = dict(zip(fixed.tolist(), roster.labels(rows[fixed]).tolist(), strict=True))
            waiting[rows[rows != UNKNOWN]] = False
            pieces += [Piece(samples, own, labels)] * bool(own.any() or not pieces)
    except MissingSourceError as error:
        raise InputError(f"{error} Say where that data is, with source=...") from None
    if lost := int((waiting & ~roster.column("released")).sum()):
        raise InputError(
            f"{pieces[0].samples.part.name} has changed since it was certified: {lost:,} samples "
            "that must stay are in none of the files. Nothing was written."
        )
    _write(pieces, roster, stays & ~waiting, target)
    counts = (
        (stays & ~waiting).sum() + outside,
        listed.sum() + outside,
        (listed & (roster.split != TRAIN)).sum() + outside,
    )
    log.info("%s", "Wrote {:,} of {:,} samples ({:,} held out) to {}.".format(*counts, target))
    if absent := int(waiting.sum()):
        log.warning(
            "%s",
            f"{absent:,} samples that you had deleted are needed again. They are not in this copy, "
            "and the kept set has their embeddings.",
        )
    for line in _remarks(kept):
        log.info("%s", line)


def _write(pieces: list[Piece], roster: Roster, written: np.ndarray, target: Path) -> None:
    kinds = {piece.samples.part.kind for piece in pieces}
    if len(kinds) == 1 and kind_named(kinds.pop()).copy(pieces, target):
        return
    with drafted(target) as draft:
        for number, (samples, stays, _) in enumerate(pieces):
            name = Path(samples.part.path or "data.parquet").name.translate(
                str.maketrans("", "", "*?[]")
            )
            kind_named(samples.part.kind).copy([Piece(samples, stays)], draft / f"{number}-{name}")
        if len(fixed := np.flatnonzero(written & roster.corrected)):
            write_csv(
                draft / CORRECTIONS,
                ["id", "label"],
                zip(roster.ids(fixed), roster.labels(fixed), strict=True),
            )
    log.info("These formats cannot be joined, so the folder has a copy of each file that was read.")
    if len(fixed):
        log.info(
            "%s",
            f"They have their labels as they came. {CORRECTIONS} lists {len(fixed):,} changes.",
        )


def _remarks(kept: KeptSet) -> Iterator[str]:
    if kept.n_merged:
        yield f"Keep the kept set: it alone has the means of the {kept.n_merged:,} merged samples."
    yield (
        "The source is untouched, and you may replace it by this copy. Refit from the run, and not "
        "from the copy."
    )
    reserve = "one: see training_weight in samples.csv" if kept.reserve else "none"
    yield f"{HAZARD} This copy has {reserve}."
