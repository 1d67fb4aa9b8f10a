"""Where a task's optima may go, and so which of its samples a guard can do without."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from drss_dl.keeping.guard import build_guards
from drss_dl.screening.proof.anchor import Anchors
from drss_dl.screening.proof.group.curvature import Ellipsoids
from drss_dl.screening.proof.guard import Guard
from drss_dl.screening.proof.renewal import Fences
from drss_dl.screening.search.guard import best_shrink, extreme_weights, remoteness, rough_optima
from drss_dl.svm.task import Task

MAX_WHITENED_WIDTH = 4096
SPARE = 0.85  # the ρ up to which a fence leaves room for the next batch


def optima_along(anchors: Anchors) -> Iterator[Tensor]:
    """For each problem, (M, d) optima at the extremes of the shift."""
    return (rough_optima(anchor, extreme_weights(anchor)) for anchor in anchors)


@dataclass(frozen=True, eq=False)
class Outlook:
    task: Task
    optima: Tensor  # (P, M, d): the nominal model, and then any from `optima_along`
    weights: Tensor
    lam: float
    inside: Tensor  # (K, n) where samples are to stay inside the margin

    @cached_property
    def distance(self) -> Tensor:
        """How far each sample is from crossing the margin, where it is nearest to that."""
        task, found = self.task, torch.full_like(self.weights, torch.inf)
        thresholds = task.layout.thresholds
        for number, optima in enumerate(self.optima):
            members, signs, slots = binary = task.problem(number)
            rows, inside = task.rows(binary) * signs[:, None], self.inside[slots, members]
            for beta in optima:
                beyond = rows @ beta - (1 if thresholds is None else thresholds)
                if len(beta) <= MAX_WHITENED_WIDTH:
                    own = remoteness(rows, beyond, self.weights[members], self.lam)
                else:
                    own = beyond / rows.norm(dim=1)
                task.layout.lower(found, members, own.where(~inside, -own))
        return found

    def grown(self, kept: Tensor, count: int) -> Tensor:
        """The mask, grown to `count` by the nearest samples."""
        if (missing := min(count, len(kept)) - int(kept.sum())) <= 0:
            return kept
        order = self.distance.masked_fill(kept, torch.inf).argsort(stable=True)
        return kept.index_fill(0, order[:missing], True)

    def guards(self, deleted: Tensor, positions: Tensor) -> tuple[Guard, ...]:
        distance = self.distance if self.optima.shape[1] > 1 else None
        return build_guards(self.task, self.optima, deleted, positions, self.inside, distance)


def have_room(guards: Sequence[Guard], optima: Tensor) -> bool:
    used = (
        Fences.of(guard, number, best_shrink).used_by_ellipsoids(Ellipsoids.at(own)).amin(1)
        for guard in guards
        for number, own in enumerate(optima)
    )
    return all(own.max() < SPARE for own in used)
