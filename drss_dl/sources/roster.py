"""The list of a run's samples, through all its updates. With their embeddings it is an archive."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from drss_dl._support.errors import InputError
from drss_dl._support.inputs import CPU, encode_labels
from drss_dl._support.storage import FileFormat, digest_tensors
from drss_dl.keeping.kept_samples import compact, in_least_type
from drss_dl.keeping.model import Model
from drss_dl.shifts import GroupShift, Shift, pack_shift, unpack_shift
from drss_dl.sources.dataset import Dataset, RowNumbers
from drss_dl.sources.source import NewData, Record
from drss_dl.sources.splits import Split

FORMAT = FileFormat("archive", version=1)
HELD_OUT = -1
COLUMNS = ("serials", "split", "positions", "sizes", "corrected", "weights", "lines", "keys")
NAMED = ("labels", "groups")


@dataclass(frozen=True, eq=False)
class Roster:
    """Every sample that has not been forgotten, held-out ones included, in the order of reading."""

    ids: Sequence[str]
    labels: np.ndarray
    serials: np.ndarray  # each one's number among all the rows that were ever read
    split: np.ndarray  # as a place in `Split`
    positions: np.ndarray  # among the kept set's samples, or `HELD_OUT`
    sizes: np.ndarray  # what each takes in the user's storage
    corrected: np.ndarray  # whether its label is no longer that of its source
    weights: np.ndarray | None  # as they were read, before any class_weight
    groups: np.ndarray | None
    lines: np.ndarray | None
    keys: np.ndarray | None  # under which the cache holds them
    parts: Sequence[Record]  # the training data and each batch, with its "count" of rows
    settings: dict[str, Any]  # those of `train` that an update needs
    shift: Shift  # without its samples
    space: str  # a hash of all that turns a sample into an embedding
    embedded: np.ndarray  # the serials of those whose embeddings are here
    embeddings: Tensor

    @classmethod
    def of(cls, data: Dataset, model: Model, shift: Shift, settings: dict[str, Any]) -> Self:
        n = len(data.labels)
        split, positions = np.zeros(n, np.uint8), np.full(n, HELD_OUT)
        for number, rows in enumerate(data.split):
            split[rows] = number
        positions[data.split.train] = range(len(data.split.train))
        lines = None if data.lines is None else np.array(data.lines)
        nothing = torch.zeros(0, dtype=torch.long, device=CPU)
        return cls(
            *(data.ids, data.labels, np.arange(n), split, positions, data.source_bytes),
            *(np.zeros(n, bool), data.read_weights, data.groups, lines, data.keys),
            parts=[
                data.source | {"count": n - sum(own["count"] for own in data.tests)},
                *data.tests,
            ],
            settings=settings,
            shift=shift.restricted(nothing) if isinstance(shift, GroupShift) else shift,
            space=space_of(model),
            embedded=nothing.numpy(),
            embeddings=nothing.float(),
        )

    def __len__(self) -> int:
        return len(self.serials)

    @property
    def starts(self) -> np.ndarray:
        """The first serial of each part, and then the next free one."""
        return np.cumsum([0, *(part["count"] for part in self.parts)])

    @property
    def splits(self) -> Split:
        return Split.of(self.split)

    def rows_of(self, ids: Sequence[str]) -> np.ndarray:
        wanted = set(ids)
        rows = {name: row for row, name in enumerate(self.ids) if name in wanted}
        if unknown := [name for name in ids if name not in rows]:
            more = f", nor {len(unknown) - 1:,} more of those named" * bool(unknown[1:])
            raise InputError(f"No sample has the id {unknown[0]!r}{more}. See samples.csv.")
        return np.array([rows[name] for name in ids], dtype=int)

    def without(self, rows: np.ndarray) -> Self:
        if not len(rows):
            return self
        rest = np.delete(np.arange(len(self)), rows)
        columns = {name: getattr(self, name) for name in (*COLUMNS, *NAMED)}
        left = {name: own[rest] for name, own in columns.items() if own is not None}
        held = ~np.isin(self.embedded, self.serials[rows])
        smaller = replace(self, ids=[self.ids[row] for row in rest.tolist()], **left)
        return smaller.holding(self.embedded[held], self.embeddings[torch.from_numpy(held)])

    def relabelled(self, rows: np.ndarray, labels: Sequence[Any]) -> Self:
        if not len(rows):
            return self
        own, corrected = np.append(self.labels, labels), self.corrected.copy()  # in a type for both
        corrected[rows] |= own[rows] != own[len(self) :]
        own[rows] = own[len(self) :]
        return replace(self, labels=own[: len(self)], corrected=corrected)

    def with_batch(self, batch: NewData, first_position: int) -> Self:
        """All its samples are for training. Their labels must be of the roster's type."""
        assert batch.ids is not None
        assert batch.record is not None
        if taken := set(batch.ids).intersection(self.ids):
            raise InputError(f"The run already has a sample with the id {min(taken)!r}.")
        if self.groups is not None and batch.groups is None:
            raise InputError(
                "The run's samples have groups, and the added ones do not. Name their column "
                "with dataset.group."
            )
        count, sizes = len(batch.ids), 0 if batch.sizes is None else batch.sizes
        numbers, zeros = np.arange(count), np.zeros(count, int)
        more = {
            "labels": batch.labels,
            "serials": self.starts[-1] + numbers,
            "split": zeros.astype(np.uint8),
            "positions": first_position + numbers,
            "sizes": zeros + sizes,
            "corrected": zeros > 0,
            "weights": np.ones(count) if batch.weights is None else batch.weights,
            "groups": batch.groups,
            "lines": zeros if batch.lines is None else batch.lines,
        }
        if self.keys is not None:
            blank = np.zeros((count, self.keys.shape[1]), np.uint8)
            more["keys"] = blank if batch.keys is None else batch.keys
        columns = {name: getattr(self, name) for name in more}
        if batch.weights is not None and self.weights is None:
            columns["weights"] = np.ones(len(self))
        grown: dict[str, Any] = {
            n: np.concatenate([own, more[n]]) for n, own in columns.items() if own is not None
        }
        parts = [*self.parts, batch.record | {"count": count}]
        return replace(self, ids=[*self.ids, *batch.ids], parts=parts, **grown)

    def holding(self, serials: np.ndarray, embeddings: Tensor) -> Self:
        return replace(self, embedded=serials, embeddings=embeddings)

    def renumbered(self) -> Self:
        """For a new certificate, whose samples are the training ones in their order."""
        train = self.split == 0
        return replace(self, positions=np.where(train, train.cumsum() - 1, HELD_OUT))

    def save(self, path: Path) -> None:
        tensors, shift = pack_shift(self.shift)
        fields = {name: getattr(self, name) for name in ("parts", "settings", "space")}
        numbered = all(name == str(row) for row, name in enumerate(self.ids))
        fields |= {"shift": shift, "ids": None if numbered else list(self.ids)}
        for name in NAMED:
            if (values := getattr(self, name)) is not None:
                fields[name], places = encode_labels(values, name)
                tensors[name] = places.int()
        for name in (*COLUMNS, "embedded"):
            if (values := getattr(self, name)) is not None:
                tensors[name] = torch.from_numpy(np.array(values))
        FORMAT.write(path, tensors | {"embeddings": in_least_type(self.embeddings)}, fields)

    @classmethod
    def load(cls, path: Path) -> Self:
        tensors, fields = FORMAT.read(path)
        columns: dict[str, Any] = dict.fromkeys((*COLUMNS, *NAMED, "embedded"))
        for name in set(columns) & set(tensors):
            values = tensors[name].numpy()
            columns[name] = np.array(fields[name])[values] if name in NAMED else values
        return cls(
            **columns,
            **{name: fields[name] for name in ("parts", "settings", "space")},
            ids=fields["ids"] or RowNumbers(len(columns["serials"])),
            shift=unpack_shift(tensors, fields["shift"]),
            embeddings=compact(tensors["embeddings"]),
        )


def space_of(model: Model) -> str:
    tensors, encoder = model.encoder.pack() if model.encoder else ({}, {"identity": None})
    numbers, columns = model.columns.pack() if model.columns else ({}, None)
    return digest_tensors(tensors | numbers, json.dumps([encoder.get("identity"), columns]))
