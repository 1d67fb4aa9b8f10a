"""A run's list of suspect labels."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np
import pyarrow as pa
import torch
from torch import Tensor

from drss_dl._support.storage import digest_file
from drss_dl.formats.spreadsheet import write_table
from drss_dl.samples.roster import Roster

SUGGESTED = "suggested"


@dataclass(frozen=True, eq=False)
class Suspects:
    rows: np.ndarray  # in the roster
    suggested: np.ndarray
    doubt: np.ndarray  # the probability of the other classes, or the size of a regression's error
    limit: float = 0.0  # the error beyond which a regression's sample is listed
    is_seen: bool = False  # whether they were sought in embeddings that had learnt the labels
    sha256: str = ""  # of the file as it was written

    def only(self, chosen: np.ndarray) -> Self:
        columns = {name: getattr(self, name)[chosen] for name in ("rows", "suggested", "doubt")}
        return replace(self, **columns)

    def joined(self, others: Sequence[Self]) -> Self:
        """With the likeliest errors first."""
        columns: dict[str, Any] = {
            name: np.concatenate([getattr(own, name) for own in (self, *others)])
            for name in ("rows", "suggested", "doubt")
        }
        return replace(self, **columns).only((-columns["doubt"]).argsort(kind="stable"))

    def still_open(self, roster: Roster) -> Self:
        """Without what has been forgotten or taken up since."""
        own = self.only(roster.is_live[self.rows])
        if roster.values is None:
            present = roster.labels(roster.counted[roster.is_live[roster.counted]])
            own = own.only(np.isin(own.suggested, np.unique(present)))
        return own.only(roster.labels(own.rows) != own.suggested)

    def table(self, roster: Roster) -> pa.Table:
        has_classes = roster.values is None
        return pa.table(
            {
                "id": pa.array(list(roster.ids(self.rows)), pa.string()),
                "label": roster.labels(self.rows),
                SUGGESTED: self.suggested,
                "probability": pa.array(
                    self.doubt.round(6), mask=np.full(len(self.rows), not has_classes)
                ),
            }
        )

    def written(self, path: Path, roster: Roster) -> Self:
        write_table(path, self.table(roster))
        return replace(self, sha256=digest_file(path))

    def pack(self, roster: Roster) -> tuple[dict[str, Tensor], list[Any]]:
        suggested = self.suggested
        if roster.values is None:
            suggested = np.array(list(map(roster.classes.index, suggested.tolist())), np.int16)
        columns = {"rows": self.rows, "suggested": suggested, "doubt": self.doubt}
        tensors = {f"suspects.{name}": torch.from_numpy(own) for name, own in columns.items()}
        return tensors, [self.limit, self.is_seen, self.sha256]

    @classmethod
    def unpack(cls, tensors: Mapping[str, Tensor], fields: list[Any], roster: Roster) -> Self:
        rows, suggested, doubt = (
            tensors[f"suspects.{name}"].numpy() for name in ("rows", "suggested", "doubt")
        )
        if roster.values is None:
            suggested = np.array(roster.classes)[suggested]
        return cls(rows, suggested, doubt, *fields).still_open(roster)
