"""The rows near the margin, held in memory, and the scans that find and clear all the others."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from drss_dl._support.errors import InputError
from drss_dl._support.inputs import CPU, Label, TrainingSet
from drss_dl.rows.stored_rows import Part, StoredRows
from drss_dl.screening.proof.scan import Questions, Reading, read_rows
from drss_dl.svm.classes import ClassLayout
from drss_dl.svm.losses import get_loss
from drss_dl.svm.problem import with_intercept
from drss_dl.svm.task import Task

DEFAULT_LIMIT = 4e9  # bytes
FIRST_VALUES = 2**22  # in a first sample of the rows
FIRST_OF_EACH_CLASS = 8
COPIES = 4  # of the working set in float64, at the peak of a proof
BYTES_PER_SAMPLE = 100  # its label, weight, margins and verdict, whether it is held or not


class StoredSamples(NamedTuple):
    """A training set on disk. The tensors are on the CPU."""

    X: StoredRows
    targets: Tensor
    classes: tuple[Label, ...]
    loss: str
    multi_class: str  # the scheme in effect

    @property
    def layout(self) -> ClassLayout:
        return ClassLayout(self.targets, len(self.classes), self.multi_class)

    def first_sample(self, values: float = FIRST_VALUES) -> Tensor:
        """A mask of rows that are spread over the whole file, with some of each class."""
        n, chosen = len(self.X), torch.zeros_like(self.targets, dtype=torch.bool)
        count = min(n, int(values) // self.X.width + 1)
        chosen[torch.from_numpy(np.random.default_rng(0).choice(n, count, replace=False))] = True
        for members in self.layout.members:
            chosen[members[:FIRST_OF_EACH_CLASS]] = True
        return chosen

    def task(self, rows: Tensor, positions: Tensor) -> Task:
        """Of some rows. It makes a single float64 copy of them."""
        device = self.X.device
        features = with_intercept(rows.to(device))
        samples = TrainingSet(
            features[:, :-1], self.targets[positions].to(device), self.classes, CPU
        )
        return Task(samples, features, get_loss(self.loss), None, 0.0, self.multi_class)

    def bytes_needed(self, held: float, copies: int = COPIES) -> float:
        return 8 * copies * held * (self.X.width + 1) + BYTES_PER_SAMPLE * len(self.X)


class WorkingSet:
    def __init__(self, samples: StoredSamples, limit: float = torch.inf) -> None:
        self.samples, self.limit = samples, limit
        self.held = torch.zeros_like(samples.targets, dtype=torch.bool)
        self._rows: list[Tensor] = []
        self._positions: list[Tensor] = []
        self.require_room(0)

    @property
    def positions(self) -> Tensor:
        return self.held.nonzero()[:, 0]

    def rows(self) -> tuple[Tensor, Tensor]:
        """Those that it has read, in order, and their positions."""
        if not self._rows:
            return torch.zeros(0, self.samples.X.width, device=CPU), self.samples.targets[:0]
        positions, order = torch.cat(self._positions).sort()
        self._rows, self._positions = [torch.cat(self._rows)[order]], [positions]
        return self._rows[0], positions

    def task(self) -> Task:
        return self.samples.task(*self.rows())

    def add(self, rows: Tensor, positions: Tensor) -> None:
        self._rows.append(rows.cpu())
        self._positions.append(positions)
        self.held[positions] = True

    def fetch(self, wanted: Tensor) -> None:
        """Read these rows (a mask)."""
        self.require_room(int((wanted | self.held).sum()))
        if len(positions := (wanted & ~self.held).nonzero()[:, 0]):
            self.add(self.samples.X[positions], positions)

    def retain(self, stays: Tensor) -> None:
        """Let go of the rows outside this mask."""
        own = [stays[positions] for positions in self._positions]
        self._rows = [rows[mask] for rows, mask in zip(self._rows, own, strict=True)]
        self._positions = [places[mask] for places, mask in zip(self._positions, own, strict=True)]
        self.held &= stays

    def scan(self, asked: Questions, below: float) -> Reading:
        """Bound every row's margin, and take in those that the premises leave `below` a level.

        Past the limit it only counts, and then says how much memory it would have needed.
        """
        samples, count = self.samples, int(self.held.sum())
        levels = torch.where(self.held, -torch.inf, below).float()
        found, X = Reading.blank(samples.layout), samples.X
        if not all(region.is_plain for region in asked.regions):
            X = X.scanned_by(1, X.progress)  # a search has state, which threads must not share

        def job_for(part: Part) -> Callable[[], tuple[Reading, Tensor, Tensor]]:
            targets, own = (values[part.span].clone() for values in (samples.targets, levels))
            layout = ClassLayout(targets, len(samples.classes), samples.multi_class)
            return partial(_scan_part, part, layout, asked, own, X.device)

        for span, (reading, rows, places) in X.scan(job_for):
            for whole, own in zip(found, reading, strict=True):
                whole[..., span] = own
            count += len(rows)
            if samples.bytes_needed(count) <= self.limit:
                self.add(rows, places + span.start)
        self.require_room(count)
        return found

    def require_room(self, count: int) -> None:
        if (needed := self.samples.bytes_needed(count)) > self.limit:
            raise InputError(
                f"Screening must hold {count:,} rows near the margin, and a few numbers for each "
                f"of all {len(self.held):,}. That takes about {needed / 1e9:.3g} GB, and "
                f"memory_limit is {self.limit / 1e9:.3g} GB. Raise it, or use a smaller shift, a "
                "smaller lam or narrower embeddings."
            )


def _scan_part(
    part: Part,
    layout: ClassLayout,
    asked: Questions,
    levels: Tensor,
    device: torch.device,
) -> tuple[Reading, Tensor, Tensor]:
    """The reading, and the rows under their level, with their positions in the part."""
    found, rows, places = Reading.blank(layout), [], []
    for own, batch in part.batches():
        some = ClassLayout(layout.targets[own].to(device), layout.n_classes, layout.multi_class)
        for whole, read in zip(found, read_rows(batch.to(device), some, asked), strict=True):
            whole[..., own] = read.cpu()
        wanted = ((found.in_premises[own] <= levels[own]) & (levels[own] > -torch.inf)).nonzero()
        rows.append(batch[wanted[:, 0]])
        places.append(wanted[:, 0] + own.start)
    return found, torch.cat(rows), torch.cat(places)
