"""The embeddings of some of a roster's rows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from drss_dl._support.errors import InputError
from drss_dl._support.precision import compact, in_least_type
from drss_dl._support.storage import FileFormat, PathLike
from drss_dl.rows.stored_rows import StoredRows, joined
from drss_dl.samples.roster import Roster

FORMAT = FileFormat("archive", version=2)


@dataclass(frozen=True, eq=False)
class Archive:
    rows: np.ndarray  # ascending
    X: Any  # a tensor, or `StoredRows`
    labels: np.ndarray | None = None  # if it brings its own, as are the weights
    weights: np.ndarray | None = None
    vouched: np.ndarray | None = None  # which were embedded again from inputs that are known

    @classmethod
    def of_positions(cls, roster: Roster, count: int, X: Any, y: Any, weights: Any = None) -> Self:
        """Of the first `count` positions, in their order. The earliest forgotten may be lacking."""
        X, labels, rows = StoredRows.of(X), np.asarray(y).ravel(), roster.counted[:count]
        vacant = roster.forgotten[np.isin(roster.forgotten, rows)]
        if len(labels) != len(X) or not 0 <= count - len(X) <= len(vacant):
            raise InputError(
                f"The archive has {len(X):,} rows, and {len(labels):,} labels. It must hold all "
                f"{count:,} earlier samples: the certified ones, and then each added batch."
                + " It may lack those that were forgotten."
                * bool(len(vacant))
            )
        return cls(rows[~np.isin(rows, vacant[: count - len(X)])], X, labels, weights)

    @classmethod
    def joined(cls, archives: Sequence[Self]) -> Self:
        """Of a row that several hold, the first one's embedding counts."""
        pieces, seen = [], np.zeros(0, int)
        for own in archives:
            if len(piece := own.only(~np.isin(own.rows, seen))):
                pieces.append(piece)
                seen = np.append(seen, piece.rows)
        if len(pieces) < 2:
            return (pieces or archives)[0]
        order, sizes = seen.argsort(), list(map(len, pieces))
        X: Any
        if all(isinstance(own.X, Tensor) for own in pieces):
            X = torch.cat([own.X for own in pieces])[order]
        else:
            owners = np.repeat(range(len(pieces)), sizes)[order]
            runs = np.split(np.arange(len(order)), np.flatnonzero(np.diff(owners)) + 1)
            starts, stored = np.cumsum([0, *sizes]), [StoredRows.of(own.X) for own in pieces]
            X = joined([stored[owners[r[0]]].subset(order[r] - starts[owners[r[0]]]) for r in runs])

        def column(name: str, blank: Any) -> Any:
            values = [getattr(own, name) for own in pieces]
            if blank is None and any(own is None for own in values):
                return None
            filled = (
                np.full(n, blank) if v is None else v for v, n in zip(values, sizes, strict=True)
            )
            return np.concatenate(list(filled))[order]

        return cls(
            seen[order],
            X,
            column("labels", None),
            column("weights", None),
            column("vouched", False),
        )

    def __len__(self) -> int:
        return len(self.rows)

    def only(self, chosen: np.ndarray) -> Self:
        if chosen.all():
            return self
        places = np.flatnonzero(chosen)
        X = self.X.subset(places) if isinstance(self.X, StoredRows) else self.X[places]
        columns = {name: getattr(self, name) for name in ("rows", "labels", "weights", "vouched")}
        return replace(self, X=X, **{n: v[places] for n, v in columns.items() if v is not None})

    def among(self, wanted: np.ndarray) -> Self:
        """`wanted` has a flag for each row of the roster."""
        return self.only(np.isin(self.rows, np.flatnonzero(wanted)))

    def in_memory(self) -> Self:
        return replace(self, X=self.X[:])

    def pack(self) -> dict[str, Tensor]:
        return {"rows": torch.from_numpy(self.rows), "embeddings": in_least_type(self.X[:])}

    @classmethod
    def unpack(cls, tensors: dict[str, Tensor]) -> Self:
        return cls(tensors["rows"].numpy(), compact(tensors["embeddings"]))

    def save(self, path: PathLike) -> None:
        FORMAT.write(path, self.pack(), {})
