"""A roster's samples beside their features, as the solvers and the scoring take them."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from torch import Tensor

from drss_dl.keeping.archive import verified
from drss_dl.keeping.kept_set import KeptSet
from drss_dl.keeping.update import Gather
from drss_dl.keeping.weights import all_weights
from drss_dl.models.encoder import Encoder
from drss_dl.rows.copies import first_equal_rows
from drss_dl.samples.archive import Archive
from drss_dl.samples.roster import TRAIN, UNKNOWN, Roster
from drss_dl.samples.splits import Split


@dataclass(frozen=True, eq=False)
class TrainingData:
    rows: np.ndarray  # in the roster
    features: Any  # (n, width), before any head that is still to be trained. Or `StoredRows`
    labels: np.ndarray
    split: Split
    weights: np.ndarray | None  # those of the fit
    read_weights: np.ndarray  # before any class_weight
    groups: np.ndarray | None
    copies: np.ndarray | None  # for each sample, the first of its copies
    encoder: Encoder | None
    key: str = ""  # a hash of the features, if a head is to be trained on them

    @classmethod
    def of(
        cls, roster: Roster, archive: Archive, classes: int, weights: Tensor, **more: Any
    ) -> Self:
        """Only the first so many `classes` have training samples. `weights` go by position."""
        rows = archive.rows
        split, own = roster.split[rows], np.ones(len(rows))
        own[split == TRAIN] = weights.numpy()[roster.positions(rows)]
        has_groups = roster.groups is not None and UNKNOWN not in roster.groups[rows]
        more = {"copies": None, "encoder": None} | more
        return cls(
            rows,
            archive.X,
            roster.labels(rows),
            Split.of(np.where(roster.targets[rows] < classes, split, UNKNOWN)),
            own if (own != 1).any() else None,
            np.nan_to_num(roster.column("weights")[rows], nan=1),
            np.array(roster.group_names)[roster.column("groups")[rows]] if has_groups else None,
            **more,
        )

    @classmethod
    def whole(cls, kept: KeptSet, archive: Gather) -> Self:
        """All of a run's samples, in memory, at the weights of its model."""
        roster = kept.roster
        own = verified(kept, roster, archive(roster.is_live)).archive.in_memory()
        terms = len(kept.model.classes), all_weights(kept, roster)
        return cls.of(roster, own, *terms, copies=first_equal_rows(own.X))
