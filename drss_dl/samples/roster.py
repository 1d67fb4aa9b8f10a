"""The one list of all the samples that there have been: their ids, positions and history.

A sample keeps its row for good. A forgotten one's row is blanked, and is never used again.
A sample's position is its place among the training samples, as a certificate counts them.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from drss_dl._support.errors import InputError
from drss_dl._support.inputs import Label, NumberedClasses, class_weighted, factors_of
from drss_dl._support.palette import pack_column, unpack_column
from drss_dl._support.targets import value_codes
from drss_dl.rows.copies import checksums
from drss_dl.samples.hashes import buried, id_hashes, short_id_hashes
from drss_dl.samples.samples import Part, RowNumbers

TRAIN, VALIDATION, TEST, GONE = range(4)  # the last is for forgotten rows that have no position
UNKNOWN = -1  # a class, a group, a region or a row
BLANKS: dict[str, Any] = {  # each column's type, and what stands where it has no value
    "targets": np.int16(UNKNOWN),
    "split": np.uint8(TRAIN),
    "marks": np.int16(0),
    "corrected": np.False_,
    "values": np.float64("nan"),
    "weights": np.float64(1),
    "overrides": np.float64("nan"),
    "groups": np.int32(UNKNOWN),
    "regions": np.int32(UNKNOWN),
    "id_hashes": np.int64(0),
    "keys": np.int64(0),
    "lines": np.int32(0),
    "sizes": np.float32(0),
    "released": np.False_,
    "names": None,
}
DETAILS = ("keys", "lines", "sizes", "released")  # which a run stores, and a kept set does not
STORED = [name for name in BLANKS if name not in (*DETAILS, "names")]
Factors = Sequence[Sequence[Any]]  # pairs of a name and its factor


class Span(NamedTuple):
    """The certified samples, or those of one batch, as they follow each other by position."""

    size: int
    fingerprint: str
    weights: Sequence[float] | None = None  # of each class, for samples whose own are unknown


@dataclass(frozen=True, eq=False, repr=False)
class Roster:
    classes: tuple[Label, ...]  # those of the training samples come first, in sorted order
    targets: np.ndarray
    split: np.ndarray
    marks: np.ndarray  # each embedding's checksum plus its target, or 0
    corrected: np.ndarray  # whether its label is no longer that of its source
    parts: Sequence[Part] = ()
    spans: Sequence[Span] = ()
    forgotten: np.ndarray = field(default_factory=lambda: np.zeros(0, int))  # the earliest first
    weights: np.ndarray | None = None  # as they were read, or NaN where that is not known
    values: np.ndarray | None = None  # a regression's labels. Its targets are all 0
    overrides: np.ndarray | None = None  # which a refit has put in place of the nominal ones
    class_weight: str | Factors | None = None
    group_weight: str | Factors | None = None
    heaviest_unknown: float = 0.0
    groups: np.ndarray | None = None  # places in `group_names`. None stands for the classes
    group_names: tuple[Label, ...] = ()
    regions: np.ndarray | None = None
    id_hashes: np.ndarray | None = None  # None if each id is the row's number
    names: np.ndarray | None = None  # the ids that are known, beside their hashes
    strays: Sequence[int] = ()  # short hashes of ids whose rows are not known
    keys: np.ndarray | None = None  # a hash of each one's content
    lines: np.ndarray | None = None
    sizes: np.ndarray | None = None
    released: np.ndarray | None = None  # whether the user has ever been told that it can go

    @classmethod
    def blank(cls, classes: tuple[Label, ...], count: int = 0) -> Self:
        columns: dict[str, Any] = {name: np.full(count, BLANKS[name]) for name in STORED[:4]}
        return cls(classes, **columns)

    def __len__(self) -> int:
        return len(self.split)

    @cached_property
    def is_live(self) -> np.ndarray:
        live = np.ones(len(self), bool)
        live[self.forgotten] = False
        return live

    @cached_property
    def counted(self) -> np.ndarray:
        """The row at each position."""
        return np.flatnonzero(self.split == TRAIN)

    def positions(self, rows: np.ndarray) -> np.ndarray:
        """Of those among these rows that have one."""
        return self.counted.searchsorted(rows[self.split[rows] == TRAIN])

    def part_rows(self) -> list[np.ndarray]:
        ends = np.cumsum([part.count for part in self.parts])
        return np.split(np.arange(len(self)), ends[:-1])

    def column(self, name: str) -> np.ndarray:
        """A copy, also of one that has no values."""
        own = getattr(self, name)
        return np.full(len(self), BLANKS[name]) if own is None else np.array(own)

    def with_values(self, rows: Any, **values: Any) -> Self:
        columns: dict[str, Any] = {name: self.column(name) for name in values}
        for name, own in columns.items():
            own[rows] = values[name]
        return replace(self, **columns)

    def labels(self, rows: np.ndarray) -> np.ndarray:
        own = self.values
        return np.asarray(np.array(self.classes)[self.targets[rows]] if own is None else own[rows])

    def codes(self, rows: np.ndarray) -> np.ndarray:
        """Whole numbers that tell their labels apart."""
        own = self.values
        return self.targets[rows] if own is None else value_codes(torch.tensor(own[rows])).numpy()

    def grouping(self) -> tuple[np.ndarray, tuple[Label, ...]]:
        """Each row's group, and the groups' names."""
        return (
            (self.targets, self.classes) if self.groups is None else (self.groups, self.group_names)
        )

    def ids(self, rows: np.ndarray) -> Sequence[str]:
        if self.id_hashes is None:
            return RowNumbers(rows)
        return [name or "" for name in self.column("names")[rows]]

    def find(self, ids: Sequence[str], short: bool = True) -> np.ndarray:
        """Each id's row, even if it has been forgotten, or `UNKNOWN`."""
        if self.id_hashes is None:
            numbers = (int(n) if n.isdecimal() and len(n) < 19 else UNKNOWN for n in ids)
            found = (
                n if n < len(self) and str(n) == name else UNKNOWN
                for n, name in zip(numbers, ids, strict=True)
            )
            return np.fromiter(found, int, len(ids))
        rows, order = np.full(len(ids), UNKNOWN), self.id_hashes.argsort()
        for hashed in (id_hashes, lambda own: buried(id_hashes(own)), *[short_id_hashes] * short):
            if len(self) and len(lacking := np.flatnonzero(rows == UNKNOWN)):
                hashes = hashed([ids[place] for place in lacking.tolist()])
                near = order[self.id_hashes.searchsorted(hashes, sorter=order) % len(order)]
                rows[lacking] = np.where(self.id_hashes[near] == hashes, near, UNKNOWN)
        return rows

    def rows_of(self, ids: Sequence[str]) -> np.ndarray:
        rows = self.find(ids)
        if not len(lacking := np.flatnonzero((rows == UNKNOWN) | ~self.is_live[rows])):
            return rows
        name, more = ids[lacking[0]], f", nor {len(lacking) - 1:,} more of those named"
        if short_id_hashes([name])[0] in self.strays:
            raise InputError(
                f"The sample {name!r} is deleted, and this kept set is too old to know which one "
                "it was. Give a sample_weight for each of all the samples, or screen them again."
            )
        raise InputError(f"No sample has the id {name!r}{more * (len(lacking) > 1)}.")

    def nominal(self) -> Tensor:
        """The weight at each position, or NaN where that is not known."""
        rows = self.counted
        weights = torch.from_numpy(np.where(self.is_live[rows], self.column("weights")[rows], 0))
        for chosen, (places, names) in (
            (self.class_weight, (self.targets, self.classes)),
            (self.group_weight, self.grouping()),
        ):
            if chosen is not None:
                own = chosen if isinstance(chosen, str) else present(chosen, names)
                weights = class_weighted(
                    own, names, torch.from_numpy(places[rows].clip(0)).long(), weights
                )
        if self.overrides is None:
            return weights
        given = torch.from_numpy(self.overrides[rows])
        return given.where(~given.isnan(), weights)

    def weighted(self, class_weight: Any, group_weight: Any, numbered: Sequence[str] = ()) -> Self:
        """`numbered` has the classes in the order of the numbers by which their file gave them."""
        if class_weight and self.values is not None:
            raise InputError("class_weight needs classes, and a regression predicts a number.")
        classes = NumberedClasses.of(self.classes, numbered)
        groups = classes if self.groups is None else self.group_names
        return replace(
            self,
            class_weight=_weighting(class_weight, classes, "class"),
            group_weight=_weighting(group_weight, groups, "group"),
        )

    def marked(self, rows: np.ndarray, embeddings: Iterable[Tensor]) -> Self:
        return self.with_values(rows, marks=checksums(embeddings) + self.targets[rows])

    def without(self, rows: np.ndarray) -> Self:
        """Their positions stay empty, so that those of the other samples do not change."""
        if not len(rows):
            return self
        held = [name for name in BLANKS if getattr(self, name) is not None and name != "split"]
        values = {name: BLANKS[name] for name in held}
        values |= {n: buried(getattr(self, n)[rows]) for n in ("id_hashes", "keys") if n in held}
        later = replace(self.with_values(rows, **values), forgotten=np.append(self.forgotten, rows))
        emptied = set(self.column("groups")[rows].tolist()) - set(later.column("groups").tolist())
        names = tuple(
            f"(forgotten {n})" if n in emptied else name for n, name in enumerate(self.group_names)
        )
        parts = [
            part if later.is_live[own].any() else part._replace(path="", layout=None, shards=())
            for part, own in zip(self.parts, self.part_rows(), strict=True)
        ]
        return replace(later, group_names=names, parts=parts)._without_idle_weights()

    def renumbered(self) -> Self:
        """For a new certificate: no position is empty, and no class or group is without samples."""
        later = replace(self.with_values(self.forgotten, split=GONE), spans=())
        trained = set(later.targets[later.counted].tolist())
        classes, targets = _in_order(self.classes, self.targets, trained)
        later = replace(later, classes=classes, targets=targets, marks=np.zeros_like(self.marks))
        if self.groups is not None:
            names, groups = _in_order(self.group_names, self.groups, set())
            later = replace(later, group_names=names, groups=groups)
        return later._without_idle_weights()

    def _without_idle_weights(self) -> Self:
        """A name may be all that is left of a forgotten sample."""
        class_weight, group_weight = (
            list(present(own, names).items()) if own and not isinstance(own, str) else own
            for own, names in (
                (self.class_weight, self.classes),
                (self.group_weight, self.grouping()[1]),
            )
        )
        return replace(self, class_weight=class_weight, group_weight=group_weight)

    def pack(self, named: np.ndarray) -> tuple[dict[str, Tensor], dict[str, Any]]:
        """With the ids of the `named` rows alone, and none of the details."""
        tensors = {"roster.forgotten": torch.from_numpy(self.forgotten)}
        for name in STORED:
            tensors |= pack_column(f"roster.{name}", getattr(self, name))
        plain = "classes", "class_weight", "group_weight", "heaviest_unknown", "group_names"
        return tensors, {name: getattr(self, name) for name in (*plain, "spans", "strays")} | {
            "parts": [part.packed() for part in self.parts],
            "names": None if self.id_hashes is None else list(self.ids(named)),
        }

    @classmethod
    def unpack(
        cls, tensors: Mapping[str, Tensor], fields: dict[str, Any], named: np.ndarray
    ) -> Self:
        """`named` are the positions of the samples whose ids were stored."""
        parts = [Part(**part) for part in fields["parts"]]
        count = sum(part.count for part in parts)
        values: dict[str, Any] = fields | {
            name: unpack_column(f"roster.{name}", tensors, count) for name in STORED
        }
        values |= {name: tuple(fields[name]) for name in ("classes", "group_names")}
        values |= {"parts": parts, "spans": [Span(*own) for own in fields["spans"]], "names": None}
        roster = cls(**values, forgotten=tensors["roster.forgotten"].numpy())
        return (
            roster.with_values(roster.counted[named], names=fields["names"])
            if fields["names"]
            else roster
        )


def present(factors: Factors, names: Sequence[Label]) -> dict[Label, float]:
    """The factors of those classes or groups that still exist."""
    return {name: factor for name, factor in factors if name in names}


def as_factors(given: Any, names: Sequence[Label], kind: str) -> Factors:
    """Under the names as the roster spells them."""
    pairs = zip(names, factors_of(given, names, kind).tolist(), strict=True)
    return [(name, factor) for name, factor in pairs if factor != 1]


def _weighting(given: Any, names: Sequence[Label], kind: str) -> str | Factors | None:
    if isinstance(given, Mapping):
        return as_factors(given, names, kind)
    if given is not None and not (isinstance(given, str) and given == "balanced"):
        raise InputError(
            f'{kind}_weight must be "balanced", or map names to numbers, not {given!r}.'
        )
    return given


def _in_order(
    names: tuple[Any, ...], places: np.ndarray, first: set[int]
) -> tuple[tuple[Label, ...], np.ndarray]:
    used = [place for place in np.unique(places).tolist() if place != UNKNOWN]
    order = sorted(used, key=lambda place: (place not in first, names[place]))
    numbers = np.full(len(names) + 1, UNKNOWN, places.dtype)  # whose last is that of `UNKNOWN`
    numbers[order] = range(len(order))
    return tuple(names[place] for place in order), numbers[places]
