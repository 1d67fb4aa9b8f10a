"""An archive of all the earlier samples: checking it, and the weights of the rows that return."""

import os
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from drss_dl._support.errors import InputError
from drss_dl._support.inputs import CPU, check_weights, factors_of
from drss_dl.keeping.kept_samples import KeptSamples
from drss_dl.keeping.ledger import Entry, nominal_of
from drss_dl.keeping.model import model_inputs
from drss_dl.keeping.names import known_targets
from drss_dl.rows.stored_rows import StoredRows
from drss_dl.screening.working_set import StoredSamples
from drss_dl.shifts import GroupShift


class Archive(NamedTuple):
    """The certified samples, followed by each batch that was added."""

    X: Any
    y: Any
    weights: Any = None  # nominal. Only kept sets without a ledger need them
    reembedded: bool = False  # from the very files that were certified, up to rounding


class Reweighting(NamedTuple):
    """What `refit` was asked to change."""

    sample_weight: Tensor | None = None  # of each earlier sample, or NaN for its nominal one
    class_factors: Mapping[Any, float] | None = None
    group_factors: Mapping[Any, float] | None = None
    unplaced: bool = False  # as in `Request`


def check_archive(archive: Any) -> Any:
    """Only its form, since it is not read unless it is needed."""
    parts = archive if isinstance(archive, tuple | list) else [archive]
    named = len(parts) > 0 and all(isinstance(part, str | os.PathLike) for part in parts)
    if archive is None or callable(archive) or isinstance(archive, Archive):
        return archive
    if named:
        model_inputs().warn_if_missing(parts)
        return list(parts)
    if len(parts) not in (2, 3):
        raise InputError("archive must be (X, y), (X, y, weights), a path, or a list of paths.")
    return Archive(*parts)


class VerifiedArchive:
    def __init__(self, kept: KeptSamples, archive: Any) -> None:
        ledger, model = ledger_of(kept), kept.model
        if model.kernel and model.kernel.name == "precomputed":
            raise InputError(
                "A precomputed kernel cannot use an archive. Fit on all of it instead."
            )
        if isinstance(archive, list):
            archive = model_inputs().read_archive(kept, archive)
        archive = archive() if callable(archive) else archive
        X, targets = StoredRows.of(archive.X), known_targets(archive.y, model.classes)
        shape = kept.n_total, kept.embeddings.shape[1]
        if X.shape != shape or len(targets) != len(X):
            raise InputError(
                f"The archive has {len(X):,} rows of {X.width} columns, and {len(targets):,} "
                f"labels. It must hold all {shape[0]:,} earlier samples, with {shape[1]} columns: "
                "the certified ones, and then each added batch."
            )
        self.kept, self.ledger = kept, ledger
        self.samples = StoredSamples(X, targets, model.classes, kept.loss, model.multi_class)
        self._verify(archive.reembedded)
        self.nominal = self._nominal(archive.weights)

    def weights(self, positions: Tensor, X: Tensor, change: Reweighting) -> Tensor:
        """What these deleted samples weigh in the refit."""
        kept, weights = self.kept, self.nominal[positions]
        if change.unplaced and len(positions):
            raise InputError(
                "Some deleted samples matter, and this kept set cannot tell which of them the "
                "weights name. In Python, give a sample_weight for each of all the earlier samples."
            )
        if change.sample_weight is not None:
            given = change.sample_weight[positions]
            weights = given.where(~given.isnan(), weights)
        if weights.isnan().any():
            raise InputError(
                "Some deleted samples matter, and this kept set is too old to know their weights. "
                "Pass archive=(X, y, weights), with the weights that were certified."
            )
        if change.class_factors is not None:
            factors = factors_of(change.class_factors, kept.model.classes, "class")
            weights = weights * factors[self.samples.targets[positions]]
        if change.group_factors is not None and len(positions):
            weights = weights * self._group_factors(positions, X, change.group_factors)
        return weights

    def _group_factors(self, positions: Tensor, X: Tensor, given: Mapping[Any, float]) -> Tensor:
        kept, groups = self.kept, self.ledger[0].groups
        if kept.region_map is not None:
            return factors_of(given, range(len(kept.region_map.centers)), "region")[kept.regions(X)]
        if groups is None or not isinstance(kept.shift, GroupShift):
            raise InputError(
                "Some deleted samples matter, and their groups are not known. In place of "
                "group_factors, give a sample_weight for each of all the earlier samples."
            )
        return factors_of(given, kept.shift.labels, "group")[groups[positions].long()]

    def _verify(self, reembedded: bool) -> None:
        (X, targets, *_), start = self.samples, 0
        for number, entry in enumerate(self.ledger):
            own, start = slice(start, start + entry.size), start + entry.size
            if X.subset(own).fingerprint(targets[own]) == entry.fingerprint:
                continue
            if number or not reembedded:
                part = f"added batch number {number}" if number else "the certified data"
                raise InputError(
                    f"The archive is not {part}: rows {own.start:,} to {own.stop - 1:,} do not "
                    "match its fingerprint. It needs the same values and labels, in the same order."
                )
            self.kept.verify(X[self.kept.indices])

    def _nominal(self, given: Any) -> Tensor:
        kept, nominal = self.kept, nominal_of(self.ledger, self.samples.targets)
        if given is not None:
            nominal = nominal.where(~nominal.isnan(), check_weights(given, len(nominal), CPU))
            if not torch.allclose(nominal[kept.indices], kept.nominal_weights.double(), atol=0):
                raise InputError("The archive's weights are not those that were certified.")
        elif kept.class_weights is not None and nominal.isnan().any():
            # No deleted sample is heavier, so they all weigh this much if their total says so.
            total = kept.nominal_weights.sum() + kept.heaviest_removed * (len(nominal) - len(kept))
            if torch.isclose(kept.class_weights.sum(), total.double(), rtol=1e-12, atol=0):
                nominal = nominal.nan_to_num(kept.heaviest_removed)
        return nominal


def ledger_of(kept: KeptSamples) -> Sequence[Entry]:
    if not kept.ledger and kept.shift is None:
        raise InputError(
            "This kept set took in batches before their fingerprints were stored, so no archive "
            "can be checked against it. Screen all the samples again."
        )
    return kept.ledger or [Entry(kept.n_total, kept.fingerprint, None)]
