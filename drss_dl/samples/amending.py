"""Applying a change to a roster: the one place where samples get ids, and repeats are noticed."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from drss_dl._support.errors import InputError
from drss_dl._support.inputs import (
    CPU,
    Label,
    TrainingSet,
    check_values,
    check_weights,
    encode_labels,
    position_of,
)
from drss_dl._support.memory import MAX_CLASSES
from drss_dl._support.targets import ONE_CLASS, value_codes
from drss_dl.samples.change import Change
from drss_dl.samples.hashes import buried, digest_batch, id_hashes
from drss_dl.samples.roster import BLANKS, TRAIN, UNKNOWN, Roster, Span
from drss_dl.samples.samples import Samples
from drss_dl.samples.splits import repeats_by_chance

AGAIN = "To count them again, set allow_repeat to true."


def first_roster(samples: Samples, regression: bool = False) -> Roster:
    of_numbers = replace(Roster.blank(ONE_CLASS), values=np.zeros(0))
    return appended(of_numbers if regression else Roster.blank(()), samples)


def amended(roster: Roster, change: Change) -> Roster:
    """A new class comes last among the classes."""
    if both := set(change.forget) & set(change.relabel):
        raise InputError(f"The id {min(both)!r} is to be both forgotten and relabelled.")
    gone, fixed = roster.rows_of(change.forget), roster.rows_of(list(change.relabel))
    if change.add is not None:
        if both := set(change.add.ids or ()) & {*change.forget, *change.relabel}:
            raise InputError(
                f"The id {min(both)!r} is to be added, and also forgotten or relabelled."
            )
        roster = _with_batch(roster, change.add, change.allow_repeat)
    roster = _reweighted(_relabelled(roster, fixed, change.relabel), change.weights)
    return roster.without(gone)


def appended(roster: Roster, samples: Samples) -> Roster:
    count, first = len(samples), len(roster)
    classes, targets = classes_in(roster, samples.labels)
    values = None if roster.values is None else check_values(samples.labels, CPU).numpy()
    if len(classes) > MAX_CLASSES and samples.part.kind:
        raise InputError(f"There are {len(classes):,} classes, and the limit is {MAX_CLASSES:,}.")
    more: dict[str, Any] = {
        name: getattr(samples, name) for name in ("weights", "keys", "lines", "sizes")
    }
    more |= {"targets": targets, "values": values, "split": samples.splits}
    names = roster.group_names
    if samples.groups is not None and (roster.groups is not None or not first):
        names, more["groups"] = placed(samples.groups, names, "group")
    if (ids := _ids_for(roster, samples)) is not None:
        if roster.id_hashes is None:
            roster = _named(roster)
        more |= {"id_hashes": id_hashes(ids), "names": list(ids)}
    columns: dict[str, Any] = {}
    for name, blank in BLANKS.items():
        if getattr(roster, name) is not None or more.get(name) is not None:
            columns[name] = np.concatenate([roster.column(name), np.full(count, blank)])
            if more.get(name) is not None:
                columns[name][first:] = more[name]
    parts = [*roster.parts, samples.part]
    return replace(roster, **columns, classes=classes, group_names=names, parts=parts)


def classes_in(roster: Roster, labels: Any) -> tuple[tuple[Label, ...], np.ndarray]:
    """As `placed`, among the roster's classes. A regression's samples all have its one class."""
    if roster.values is None:
        return placed(labels, roster.classes, "class")
    return roster.classes, np.zeros(len(labels), int)


def placed(
    labels: Any, known: tuple[Label, ...], kind: str
) -> tuple[tuple[Label, ...], np.ndarray]:
    """The known names and then any new ones, and each label's place among those.

    Two files may spell one class as 3 and as "3". A new one must be of the others' type.
    """
    distinct, places = encode_labels(labels, f"The {kind}")
    if not known:
        return distinct, places.numpy()
    words, names, numbers = {str(own).casefold(): own for own in known}, list(known), []
    for label in distinct:
        if (number := position_of(label, known)) is None:
            if (near := words.get(str(label).casefold())) is not None:
                raise InputError(f"The {kind} {label!r} differs from {near!r} only in case.")
            if isinstance(label, str) and not isinstance(known[0], str):
                raise InputError(f"The new {kind} {label!r} is a word, among numbers.")
            names.append(str(label) if isinstance(known[0], str) else label)
        numbers.append(len(names) - 1 if number is None else number)
    return tuple(names), np.array(numbers)[places.numpy()]


def _with_batch(roster: Roster, batch: Samples, allow_repeat: bool) -> Roster:
    if roster.group_weight is not None and roster.groups is not None and batch.groups is None:
        raise InputError("The samples are weighted by their groups, and the new ones have none.")
    X, rows = batch.embeddings.double(), len(roster) + np.arange(len(batch))
    if roster.values is None:
        targets = placed(batch.labels, roster.classes, "class")[1]
    else:
        targets = value_codes(check_values(batch.labels, CPU)).numpy()
    part = batch.part._replace(digest=digest_batch(X, targets))
    repeats = [
        number
        for number, own in enumerate(roster.parts)
        if own.digest == part.digest or own.sha256 == part.sha256 != ""
    ]
    if not allow_repeat:
        if repeats:
            raise InputError(
                f"It has already taken in these {len(batch):,} samples, as its "
                f"{f'batch number {repeats[0]}' if repeats[0] else 'first data'}. {AGAIN}"
            )
        _require_new(roster, batch)
    elif repeats and batch.ids is not None:
        batch = replace(batch, ids=[f"{name}#{len(repeats) + 1}" for name in batch.ids])
    later = appended(roster, replace(batch, part=part)).marked(rows, [X])
    trained = later.split[rows] == TRAIN
    own = TrainingSet(X[trained], torch.from_numpy(targets[trained]).long(), later.classes, CPU)
    return replace(later, spans=[*roster.spans, Span(len(own), own.fingerprint)])


def _require_new(roster: Roster, batch: Samples) -> None:
    """By their ids, and by their contents unless those often repeat anyway."""
    rows = roster.find(batch.ids or (), short=False)
    if len(back := np.flatnonzero((rows != UNKNOWN) & ~roster.is_live[rows])):
        raise InputError(
            f"The sample {(batch.ids or ())[back[0]]!r} has been forgotten. Take it out of the "
            "batch or, to bring it back, set allow_repeat to true."
        )
    has_own_ids = batch.ids is not None and batch.layout.id is not None
    if roster.keys is None or batch.keys is None:
        return
    known = roster.keys[roster.is_live]
    if repeats_by_chance(known):
        return
    is_known = np.isin(batch.keys, known)
    if len(roster.forgotten) and len(
        back := np.flatnonzero(
            np.isin(buried(batch.keys), roster.keys[roster.forgotten]) & ~is_known
        )
    ):
        raise InputError(
            f"Sample number {back[0] + 1:,} of {batch.part.name} has been forgotten. Take it out "
            "or, to bring it back, set allow_repeat to true."
        )
    if not has_own_ids and 2 * is_known.sum() > len(batch):
        raise InputError(
            f"It has already taken in {is_known.sum():,} of these {len(batch):,} samples. {AGAIN}"
        )


def _ids_for(roster: Roster, samples: Samples) -> Sequence[str] | None:
    """None if the rows' numbers serve."""
    if samples.ids is None and roster.id_hashes is None:
        return None
    ids = samples.ids or [str(len(roster) + row) for row in range(len(samples))]
    rows = roster.find(ids, short=False)
    if samples.ids is None:
        return [f"added/{n}" for n in ids] if (roster.find(ids) != UNKNOWN).any() else ids
    if len(roster) and len(taken := np.flatnonzero((rows != UNKNOWN) & roster.is_live[rows])):
        raise InputError(f"There is already a sample with the id {ids[taken[0]]!r}.")
    return ids


def _named(roster: Roster) -> Roster:
    names = list(roster.ids(np.arange(len(roster))))
    named = roster.with_values(slice(None), id_hashes=id_hashes(names), names=names)
    gone = roster.forgotten
    return named.with_values(gone, id_hashes=buried(named.column("id_hashes")[gone]), names=None)


def _relabelled(roster: Roster, rows: np.ndarray, labels: Mapping[str, Any]) -> Roster:
    if not len(rows):
        return roster
    names = {} if roster.id_hashes is None else {"names": list(labels)}
    if roster.values is not None:
        numbers = np.array([_number_for(name, label) for name, label in labels.items()])
        corrected = roster.corrected[rows] | (numbers != roster.values[rows])
        return roster.with_values(rows, values=numbers, corrected=corrected, **names)
    classes, targets = roster.classes, np.zeros(len(rows), np.int16)
    for label in dict.fromkeys(labels.values()):  # one by one, since their types may differ
        classes, (target,) = placed([label], classes, "class")
        targets[[own == label for own in labels.values()]] = target
    trained = targets[roster.split[rows] == TRAIN]
    if strangers := {t for t in targets.tolist() if t >= len(roster.classes)} - set(
        trained.tolist()
    ):
        raise InputError(
            f"A held-out sample is to get the label {classes[min(strangers)]!r}, which no training "
            "sample has."
        )
    earlier, marks = roster.targets[rows], roster.marks[rows]
    values = {
        "targets": targets,
        "marks": np.where((earlier == UNKNOWN) | (marks == 0), 0, marks + (targets - earlier)),
        "corrected": roster.corrected[rows] | (targets != earlier),
    }
    return replace(roster.with_values(rows, **values, **names), classes=classes)


def _number_for(name: str, label: Any) -> float:
    try:
        return check_values([label], CPU).item()
    except InputError:
        raise InputError(f"The new label of {name!r} is {label!r}, and not a number.") from None


def _reweighted(roster: Roster, weights: Mapping[str, float] | np.ndarray | None) -> Roster:
    if weights is None or not len(weights):
        return roster
    if isinstance(weights, Mapping):
        values = check_weights(list(weights.values()), len(weights), CPU).numpy()
        return roster.with_values(roster.rows_of(list(weights)), overrides=values)
    given = ~np.isnan(weights) & roster.is_live[roster.counted]
    return roster.with_values(roster.counted[given], overrides=weights[given])
