"""A matrix that is never in memory as a whole, and the passes over its shards."""

import hashlib
from collections.abc import Callable, Iterator, Sequence
from copy import copy
from functools import cached_property
from itertools import accumulate
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np
import torch
from torch import Tensor

from drss_dl._support.errors import InputError
from drss_dl._support.inputs import CPU, as_array, check_matrix
from drss_dl._support.memory import require_dense_fits
from drss_dl._support.parallel import Workers, run_on_shards
from drss_dl._support.progress import progress_bar
from drss_dl.arithmetic.rounding import RANGE
from drss_dl.rows.shards import (
    SHARD_VALUES,
    ArrayShard,
    Shard,
    checked_batches,
    is_mapped,
    row_ranges,
)

SMALL_VALUES = 2**22  # a mapped array of at most this size takes less memory than a scan does
Result = TypeVar("Result")


class Part(NamedTuple):
    """One shard's share of a pass. It holds no rows, so it is cheap to send to a worker."""

    shard: Shard
    checksum: int | None
    chosen: np.ndarray | None  # which of the shard's rows count, if not all
    span: slice  # their positions in the matrix

    def batches(self, seen: list[int] | None = None) -> Iterator[tuple[slice, Tensor]]:
        """Positions within the part, and those rows, in a floating type that holds them exactly."""
        read = given = 0
        for batch in checked_batches(self.shard, self.checksum, [] if seen is None else seen):
            if not batch.is_floating_point():  # beside float16, torch would round whole numbers
                batch = batch.float() if batch.itemsize <= 2 else batch.double()
            if self.checksum is None:
                _require_in_range(batch, self.shard, read)
            read += len(batch)
            if self.chosen is not None:
                own = self.chosen[given : np.searchsorted(self.chosen, read)]
                batch = batch[torch.from_numpy(own - (read - len(batch)))]
            if len(batch):
                yield slice(given, given + len(batch)), batch
            given += len(batch)


class StoredRows:
    """Every reading of a shard is compared with its first, so a change cannot go unnoticed.

    Indexing it with ascending positions gives a tensor of those rows, and `subset` gives a view.
    """

    def __init__(self, shards: Sequence[Shard], width: int) -> None:
        self.shards, self.width = shards, width
        self.device, self.n_jobs, self.progress = CPU, None, False  # for the scans
        self._starts = [0, *accumulate(map(len, shards))]
        self._chosen: np.ndarray | None = None
        self._checksums: dict[int, int] = {}  # shared with its views, as is the next
        self._passes: list[str] = []

    @classmethod
    def of(cls, X: Any) -> "StoredRows":
        if isinstance(X, StoredRows):
            return X
        if not _is_plain(X):
            X = check_matrix(X, CPU)
        if X.ndim != 2 or 0 in X.shape:
            raise InputError(
                "X must have one row a sample and one column a feature, "
                f"but its shape is {tuple(X.shape)}."
            )
        ranges = row_ranges(len(X), X.shape[1], SHARD_VALUES)
        return cls([ArrayShard(X[own.start : own.stop], own.start) for own in ranges], X.shape[1])

    def __len__(self) -> int:
        return self._starts[-1] if self._chosen is None else len(self._chosen)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self), self.width

    def numel(self) -> int:
        return len(self) * self.width

    @property
    def passes(self) -> int:
        """How many times it, or a view of it, has been read."""
        return len(self._passes)

    def subset(self, positions: Any) -> Self:
        positions = (
            np.arange(*positions.indices(len(self)))
            if isinstance(positions, slice)
            else as_array(positions)
        )
        assert (np.diff(positions) > 0).all()
        view = copy(self)
        vars(view).pop("_hash", None)
        view._chosen = positions if self._chosen is None else self._chosen[positions]
        return view

    def scanned_by(self, n_jobs: Workers, progress: bool) -> Self:
        view = copy(self)
        vars(view).update(n_jobs=n_jobs, progress=progress)
        return view

    def on(self, device: torch.device) -> Self:
        """A view whose scans, and the work on the rows that they find, run on this device."""
        view = copy(self)
        view.device = device
        return view

    def __getitem__(self, positions: Any) -> Tensor:
        view, found = self.subset(positions), None
        for span, batch in view.batches("Reading"):
            found = batch.new_empty(view.shape) if found is None else found
            found = found.to(torch.promote_types(found.dtype, batch.dtype))
            found[span] = batch
        return torch.empty(view.shape, device=CPU) if found is None else found

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        require_dense_fits(*self.shape, "This step holds all rows at once, and so")
        return self[:].double().numpy()

    def batches(self, purpose: str) -> Iterator[tuple[slice, Tensor]]:
        """One pass in this process: positions, and those rows."""
        self._passes.append(purpose)
        with progress_bar(purpose, len(self), self.progress) as bar:
            for number, part in self._parts():
                first, seen = part.span.start, list[int]()
                for own, batch in part.batches(seen):
                    yield slice(first + own.start, first + own.stop), batch
                    bar.update(len(batch))
                self._checksums[number] = seen[0]

    def scan(
        self, job_for: Callable[[Part], Callable[[], Result]]
    ) -> Iterator[tuple[slice, Result]]:
        """One pass by the workers: each part's positions, and what its job returned."""
        if any(part.checksum is None for _, part in self._parts()):
            self._hash  # noqa: B018 (the first reading records the checksums)
        parts = [part for _, part in self._parts()]
        jobs = [job_for(part) for part in parts]
        here = self.device.type != "cpu"  # an accelerator does the work of many workers
        results = (job() for job in jobs) if here else run_on_shards(jobs, self.n_jobs)
        self._passes.append("Scan")
        with progress_bar(f"Scan {self._passes.count('Scan')}", len(self), self.progress) as bar:
            for part, result in zip(parts, results, strict=True):
                yield part.span, result
                bar.update(part.span.stop - part.span.start)

    def fingerprint(self, targets: Tensor) -> str:
        """The same as that of `TrainingSet` with these values."""
        digest = self._hash.copy()
        digest.update(np.ascontiguousarray(targets.cpu().numpy(), dtype="<i8").data)
        return str(digest.hexdigest())

    def hashed(self, opening: str) -> Any:
        digest = hashlib.sha256(opening.encode())
        for _, batch in self.batches("Fingerprint"):
            values = batch.double().numpy() + 0.0  # turns -0.0 into 0.0
            digest.update(np.ascontiguousarray(values, dtype="<f8").data)
        return digest

    @cached_property
    def _hash(self) -> Any:
        return self.hashed(repr(self.shape))

    def _parts(self) -> Iterator[tuple[int, Part]]:
        chosen, starts = self._chosen, self._starts
        ends = starts if chosen is None else np.searchsorted(chosen, starts).tolist()
        for number, shard in enumerate(self.shards):
            if (span := slice(ends[number], ends[number + 1])).start < span.stop:
                own = None if chosen is None else chosen[span] - starts[number]
                yield number, Part(shard, self._checksums.get(number), own, span)


def joined(matrices: Sequence[StoredRows]) -> StoredRows:
    """One below the other."""
    if len({own.width for own in matrices}) > 1:
        raise InputError(f"The files have {[own.width for own in matrices]} columns.")
    whole = StoredRows([shard for own in matrices for shard in own.shards], matrices[0].width)
    starts = accumulate((own._starts[-1] for own in matrices), initial=0)
    chosen = (np.arange(len(own)) if own._chosen is None else own._chosen for own in matrices)
    return whole.subset(np.concatenate([a + b for a, b in zip(starts, chosen, strict=False)]))


def is_streamed(X: Any) -> bool:
    """Whether it is too large to copy without being asked."""
    return isinstance(X, StoredRows) or (is_mapped(X) and X.size > SMALL_VALUES)


def _is_plain(X: Any) -> bool:
    """Whether its rows can be read as they are. Any other X is converted, as it is in memory."""
    if isinstance(X, Tensor):
        return X.layout == torch.strided and not X.is_complex()
    return isinstance(X, np.ndarray) and X.dtype.kind in "fiub"


def _require_in_range(batch: Tensor, shard: Shard, first: int) -> None:
    if not all(abs(end.item()) <= RANGE for end in batch.aminmax()):
        row, column = (~(batch.double().abs() <= RANGE)).nonzero()[0].tolist()
        raise InputError(
            f"{shard.name} holds {batch[row, column].item()} at row "
            f"{shard.first_row + first + row}, column {column}. Values must be finite (no NaN or "
            f"infinity) and at most {RANGE:g} in size."
        )
