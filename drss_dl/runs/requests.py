"""What a user passes to an update or a refit, from files or from Python, as a `Change` takes it."""

import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from drss_dl._support.errors import InputError, unknown_name
from drss_dl._support.inputs import check_switch, column_names
from drss_dl._support.names import as_names
from drss_dl._support.storage import as_path
from drss_dl.formats.in_memory import as_source
from drss_dl.formats.spreadsheet import from_text
from drss_dl.formats.tables.content import Content
from drss_dl.formats.tables.decoding import to_lines
from drss_dl.formats.tables.reader import read_table
from drss_dl.formats.tables.schema import Layout
from drss_dl.keeping.gathering import check_archive, gather
from drss_dl.keeping.update import Gather
from drss_dl.models.encoding_terms import Work
from drss_dl.runs.settings import work_of
from drss_dl.runs.stored import Stored
from drss_dl.samples.amending import classes_in
from drss_dl.samples.locating import exists
from drss_dl.samples.roster import TRAIN, UNKNOWN, Roster
from drss_dl.samples.samples import Samples
from drss_dl.samples.splits import repeats_by_chance, split_by_class

OPTIONS = {"dataset": None, "backbone": None, "device": "auto", "n_jobs": None, "progress": False}


class Options(NamedTuple):
    """How to read and to encode, where that differs from training."""

    dataset: Mapping[str, Any]
    work: Work

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> "Options":
        for key in set(given) - set(OPTIONS):
            raise unknown_name("setting", key, OPTIONS)
        values: dict[str, Any] = OPTIONS | dict(given)
        dataset, backbone = (values[key] or {} for key in ("dataset", "backbone"))
        for key in set(backbone) - {"weights"}:
            raise unknown_name("setting of backbone", key, ["weights"])
        check_switch(dataset.get("check_shards") or False, "dataset.check_shards")
        return cls(dataset, work_of(values, backbone.get("weights")))


def is_path(value: Any) -> bool:
    return isinstance(value, str | os.PathLike)


def ids_from(given: Any, layout: Layout) -> list[str]:
    """A file with one id a line, or the ids themselves."""
    if not is_path(given):
        return list(dict.fromkeys(as_names(() if given is None else given)))
    if not (path := as_path(given)).exists() or path.is_dir():
        raise InputError(f"There is no file of ids at {path}. In Python, put ids in a list.")
    lines = explained(path, lambda: to_lines(Content(path).stored, layout)[0])
    if not (names := [from_text(line.strip()) for line in lines if line.strip()]):
        raise InputError(f"{path} names no sample. Give one id a line.")
    return list(dict.fromkeys(names))


def weights_from(given: Any, layout: Layout) -> Any:
    """A table with the columns id and weight, or any form that `refit` takes."""
    if not is_path(given) and column_names(given) is None:
        return given
    table = read_table(as_source(given), replace(layout, label=None, id="id", weight="weight"))
    return dict(
        zip(map(from_text, table.ids or ()), np.asarray(table.weights).tolist(), strict=True)
    )


def split_like(roster: Roster, batch: Samples, seed: int) -> Samples:
    """So that each class keeps the shares of the training data. A copy goes where its first is."""
    is_drawn = np.repeat(
        [not part.is_test for part in roster.parts], [part.count for part in roster.parts]
    )
    rows = np.flatnonzero(is_drawn & roster.is_live & (roster.targets != UNKNOWN))
    classes, targets = classes_in(roster, batch.labels)
    counts = np.zeros((len(classes), 3))
    np.add.at(counts, (roster.targets[rows], roster.split[rows]), 1)
    if (splits := batch.splits) is None and counts[:, 1:].any():
        terms = (
            counts.sum(0).tolist(),
            seed + len(roster),
            batch.copies,
            False,
            counts[np.unique(targets)],
        )
        splits = split_by_class(targets, *terms).places
        keys = roster.column("keys")
        if batch.keys is not None and not repeats_by_chance(keys[roster.is_live]):
            sides = dict(zip(keys[rows].tolist(), roster.split[rows].tolist(), strict=True))
            splits = np.array(
                [sides.get(key, own) for key, own in zip(batch.keys.tolist(), splits, strict=True)]
            )
    if splits is not None:
        for target in set(targets.tolist()) - set(targets[splits == TRAIN].tolist()):
            if target >= len(roster.classes):
                raise InputError(
                    f"The new class {classes[target]!r} has no sample in the training split."
                )
    return replace(batch, splits=splits)


def archive_of(stored: Stored, named: Any, options: Options) -> Gather | None:
    """What collects the run's embeddings, if it has an archive or one is named."""
    given, first = check_archive(named), stored.kept.roster.parts[0]
    if not (given or stored.archive or (first.shards and exists(as_path(first.path)))):
        return None
    if not isinstance(given, tuple):
        given = [*([stored.archive] if stored.archive else []), *(given or ())]
    terms = (
        [stored.at_hand],
        options.work,
        {key: own for key, own in options.dataset.items() if key == "encoding"},
    )
    return lambda wanted: gather(stored.kept, given, wanted, *terms)


def explained(path: object, read: Callable[[], Any]) -> Any:
    try:
        return read()
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
