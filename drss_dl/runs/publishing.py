"""Writing a run's files, and putting them in the place of the run that was there."""

import hashlib
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple, Protocol

import numpy as np

from drss_dl._support.storage import files_below, write_json, write_text
from drss_dl.formats.spreadsheet import write_csv
from drss_dl.keeping.kept_set import KeptSet
from drss_dl.models.model import Model
from drss_dl.runs.folder import RunFolder
from drss_dl.runs.names import ARCHIVE, KEPT_SET, MODEL, REPORT, RESTORE, SAMPLES, SUMMARY, SUSPECTS
from drss_dl.runs.sample_list import write_samples
from drss_dl.runs.stored import Stored
from drss_dl.runs.summary import Summary
from drss_dl.samples.archive import Archive
from drss_dl.samples.roster import TEST, TRAIN, VALIDATION, Roster
from drss_dl.screening.certificate import Certificate

MOST_AT_HAND = 5000  # of each held-out split


class Job(Protocol):
    """A command's own files, such as its log, which belong to the run that it writes."""

    def carried(self, folder: Path) -> list[str]: ...

    def write(self, stage: Path) -> None: ...


JOB: ContextVar[Job | None] = ContextVar("job", default=None)


class Destination(NamedTuple):
    folder: RunFolder
    identity: str  # the same for two tries at the same work
    inputs: Sequence[Path] = ()  # files that the work has read, which must stay where they are
    carry: Collection[str] = ()  # files of the present run that also belong to the new one
    discard: bool = False  # the present run holds what must be erased
    over_draft: bool = False
    before_turn: Callable[[], object] = lambda: None

    @contextmanager
    def stage(self) -> Iterator[Path]:
        """Yield a folder for the results, which then replace the run in `folder`."""
        job = JOB.get()
        carry = [*self.carry, *(job.carried(self.folder.path) if job else ())]
        terms = {"discard": self.discard, "over_draft": self.over_draft}
        with self.folder.publish(self.identity, inputs=self.inputs, carry=carry, **terms) as stage:
            yield stage
            if job:
                job.write(stage)
            self.folder.check(files_below(stage), self.inputs, set(carry) - set(files_below(stage)))
            self.before_turn()


def identify(*terms: object) -> str:
    return hashlib.sha256(repr(terms).encode(errors="replace")).hexdigest()


def held_out_of(archive: Archive, roster: Roster) -> Archive:
    """The rows by which a later model is scored and calibrated, with or without the archive."""
    chosen = np.zeros(len(archive), bool)
    for split in (VALIDATION, TEST):
        own = np.flatnonzero((roster.split[archive.rows] == split) & roster.is_live[archive.rows])
        chosen[own[:: len(own) // MOST_AT_HAND + 1]] = True
    return archive.only(chosen).in_memory()


def outside_shards(archive: Archive, roster: Roster) -> Archive:
    """Shards are their own archive."""
    in_shards = np.repeat(
        [bool(part.shards) for part in roster.parts], [part.count for part in roster.parts]
    )
    return archive.among(roster.is_live & ~in_shards)


def with_released(kept: KeptSet) -> KeptSet:
    """The user is about to be told that each sample outside the kept set can go."""
    roster, is_kept = kept.roster, np.isin(np.arange(len(kept.roster)), kept.rows)
    return replace(
        kept,
        roster=roster.with_values(
            (roster.split == TRAIN) & roster.is_live & ~is_kept, released=True
        ),
    )


def write_state(
    stage: Path, stored: Stored, archive: Archive | None, certificate: Certificate | None = None
) -> Summary:
    kept = with_released(stored.kept)
    suspects = stored.suspects and stored.suspects.written(stage / SUSPECTS, kept.roster)
    replace(stored, kept=kept, suspects=suspects).save(stage)
    write_model(stage, kept.model)
    write_samples(stage / SAMPLES, kept, certificate)
    if archive is not None and len(archive := outside_shards(archive, kept.roster)):
        archive.save(stage / ARCHIVE)
    found: Summary = {
        key: path.stat().st_size if (path := stage / name).is_file() else 0
        for key, name in {"bytes_kept_set": KEPT_SET, "bytes_archive": ARCHIVE}.items()
    }
    if suspects:
        found |= {"n_suspects": len(suspects.rows), "suspects_are_seen": suspects.is_seen}
    return found


def write_model(stage: Path, model: Model) -> None:
    model.save(stage / MODEL)
    if model.restore is not None:
        write_csv(stage / RESTORE, ["position"], zip(model.restore.tolist()))


def write_summary(
    stage: Path, summary: Summary, render: Callable[[Summary], str] | None = None
) -> None:
    """Twice, since the space that the run takes counts these files too."""
    for _ in range(2):
        summary = summary | {"bytes_run": bytes_below(stage)}
        if render:
            write_text(stage / REPORT, render(summary))
        write_json(stage / SUMMARY, summary)


def bytes_below(folder: Path) -> int:
    """Two names of one file count once."""
    found = ((folder / name).stat() for name in files_below(folder))
    return sum(
        {
            (own.st_dev, own.st_ino or number): own.st_size for number, own in enumerate(found)
        }.values()
    )
