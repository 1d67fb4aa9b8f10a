"""An archive of all the earlier samples: checking it, and the weights of the rows that return."""

import os
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from drss_dl._support.errors import InputError
from drss_dl._support.inputs import CPU, check_weights, factors_of
from drss_dl.keeping.kept_samples import KeptSamples
from drss_dl.keeping.ledger import Entry, checksums, nominal_of
from drss_dl.keeping.model import model_inputs
from drss_dl.keeping.names import known_targets
from drss_dl.keeping.weights import group_names
from drss_dl.rows.stored_rows import StoredRows
from drss_dl.screening.working_set import StoredSamples
from drss_dl.shifts import GroupShift


class Archive(NamedTuple):
    """The certified samples, followed by each batch that was added."""

    X: Any
    y: Any
    weights: Any = None  # nominal. Only kept sets without a ledger need them
    reembedded: int = 0  # so many parts are from the very files that were taken in, up to rounding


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
        width, lacking = kept.embeddings.shape[1], kept.n_total - len(X)
        if X.width != width or len(targets) != len(X) or not 0 <= lacking <= len(kept.forgotten):
            raise InputError(
                f"The archive has {len(X):,} rows of {X.width} columns, and {len(targets):,} "
                f"labels. It must hold all {kept.n_total:,} earlier samples, with {width} columns: "
                "the certified ones, and then each added batch."
                + " It may lack those that were forgotten."
                * bool(len(kept.forgotten))
            )
        self.kept, self.ledger = kept, ledger
        given = torch.arange(kept.n_total, device=CPU)
        given = given[~torch.isin(given, kept.forgotten[:lacking])]
        self.first_targets = self._verified(X, targets, given, archive.reembedded)
        self.nominal = self._nominal(archive.weights, given)
        rows = (~torch.isin(given, kept.forgotten)).nonzero()[:, 0]
        self.positions = given[rows]  # among all samples, of the rows of `samples`
        targets = self.first_targets.clone()
        for position, target in kept.corrected.T.tolist():  # the latest prevails
            targets[position] = target
        terms = targets[self.positions], model.classes, kept.loss, model.multi_class
        self.samples = StoredSamples(X if len(rows) == len(X) else X.subset(rows), *terms)

    def nominal_at(self, positions: Tensor) -> Tensor:
        return _require_known(self.nominal[positions])

    def weights(self, rows: Tensor, X: Tensor, change: Reweighting) -> Tensor:
        """What these rows of `samples` weigh in the refit."""
        kept, positions = self.kept, self.positions[rows]
        weights = self.nominal[positions]
        if change.unplaced and len(positions):
            raise InputError(
                "Some deleted samples matter, and this kept set cannot tell which of them the "
                "weights name. In Python, give a sample_weight for each of all the earlier samples."
            )
        if change.sample_weight is not None:
            given = change.sample_weight[positions]
            weights = given.where(~given.isnan(), weights)
        _require_known(weights)
        if change.class_factors is not None:
            factors = factors_of(change.class_factors, kept.model.classes, "class")
            weights = weights * factors[self.samples.targets[rows]]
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
        return factors_of(given, group_names(kept, kept.shift), "group")[groups[positions].long()]

    def _verified(self, X: StoredRows, targets: Tensor, given: Tensor, reembedded: int) -> Tensor:
        """The targets with which all samples came. X holds those at the `given` positions."""
        kept, start, first = self.kept, 0, given.new_zeros(self.kept.n_total)
        for number, entry in enumerate(self.ledger):
            rows = ((given >= start) & (given < start + entry.size)).nonzero()[:, 0]
            found = self._first_targets(entry, X.subset(rows), targets[rows], given[rows], start)
            if found is None and number >= reembedded:
                part = f"added batch number {number}" if number else "the certified data"
                raise InputError(
                    f"The archive is not {part}: rows {start:,} to {start + entry.size - 1:,} do "
                    "not match its fingerprint. It needs the same values and labels, in the same "
                    "order."
                )
            if found is None:
                self._require_kept_rows(X, targets, given)
            first[given[rows]] = targets[rows] if found is None else found
            start += entry.size
        return first.index_fill(0, kept.forgotten, 0)

    def _first_targets(
        self, entry: Entry, X: StoredRows, targets: Tensor, positions: Tensor, start: int
    ) -> Tensor | None:
        """None unless these are the entry's rows. Corrected ones may have either label."""
        kept = self.kept
        if not len(X) or (len(X) == entry.size and X.fingerprint(targets) == entry.fingerprint):
            return targets
        counts, fixed = (
            ~torch.isin(positions, kept.forgotten),
            torch.isin(positions, kept.corrected[0]),
        )
        if entry.marks is None or (len(X) == entry.size and counts.all() and not fixed.any()):
            return None
        sums = checksums(batch for _, batch in X.batches("Checking"))
        first = (entry.marks[positions - start] - sums) % 2**16
        agree = (first == targets) | (fixed & (first < len(kept.model.classes)))
        return first if agree[counts].all() else None

    def _require_kept_rows(self, X: StoredRows, targets: Tensor, given: Tensor) -> None:
        """Rows that were embedded again may differ by rounding."""
        kept = self.kept
        counts = ~torch.isin(kept.indices, kept.forgotten)  # some are just being forgotten
        positions = kept.indices[counts]
        rows = torch.searchsorted(given, positions)
        kept.verify(kept.embeddings.double().index_put((counts,), X[rows].double()))
        differs = targets[rows] != kept.targets[counts]
        if (differs & ~torch.isin(positions, kept.corrected[0])).any():
            raise InputError("The archive's labels are not those of the kept set.")

    def _nominal(self, weights: Any, given: Tensor) -> Tensor:
        kept, nominal = self.kept, nominal_of(self.ledger, self.first_targets)
        nominal[kept.forgotten] = 0
        if weights is not None:
            own = nominal.index_put((given,), check_weights(weights, len(given), CPU))
            nominal = nominal.where(~nominal.isnan(), own)
            counts = ~torch.isin(kept.indices, torch.cat([kept.forgotten, kept.corrected[0]]))
            found, certified = nominal[kept.indices], kept.nominal_weights.double()
            if not torch.allclose(found[counts], certified[counts], atol=0):
                raise InputError("The archive's weights are not those that were certified.")
        elif kept.class_weights is not None and nominal.isnan().any():
            # No deleted sample is heavier, so they all weigh this much if their total says so.
            total = kept.nominal_weights.sum() + kept.heaviest_removed * (len(nominal) - len(kept))
            if torch.isclose(kept.class_weights.sum(), total.double(), rtol=1e-12, atol=0):
                nominal = nominal.nan_to_num(kept.heaviest_removed)
        return nominal


def _require_known(weights: Tensor) -> Tensor:
    if weights.isnan().any():
        raise InputError(
            "Some deleted samples matter, and this kept set is too old to know their weights. "
            "Pass archive=(X, y, weights), with the weights that were certified."
        )
    return weights


def ledger_of(kept: KeptSamples) -> Sequence[Entry]:
    if not kept.ledger and kept.shift is None:
        raise InputError(
            "This kept set took in batches before their fingerprints were stored, so no archive "
            "can be checked against it. Screen all the samples again."
        )
    return kept.ledger or [Entry(kept.n_total, kept.fingerprint, None)]
