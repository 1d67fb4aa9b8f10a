"""`audit`: a search of the shift for weights that make a sample matter.

It uses the solver and the shift's extreme points, and no bound of any rule.
"""

from collections import defaultdict
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from drss_dl._support.errors import InputError
from drss_dl._support.memory import batch_slices
from drss_dl._support.progress import progress_bar
from drss_dl.arithmetic.rounding import CLEARANCE
from drss_dl.screening.certificate import Certificate
from drss_dl.shifts import restrict
from drss_dl.svm.block_ascent import solve
from drss_dl.svm.problem import Point, Problems
from drss_dl.svm.task import Task

BATCH = 32
PUSHES = (1.0, 0.6, 0.3, 0.15)  # the falls that the tilts aim for, as shares of the way to 1
ACCURATE = 1e-10


@dataclass(frozen=True, eq=False)
class AuditReport:
    """What `audit` found.

    Attributes:
        violating_indices: the removable or mergeable samples that some covered weights bring to
            the margin. There must be none.
        ceiling: the share of the samples that never reached the margin. No safe rule can remove
            more.
        max_difference: the greatest distance between the kept samples' model and the full data's,
            relative to its norm.
        least_margins: (n,) each sample's least margin under the weights that were tried.
        n_weights: how many weight vectors were tried.
        merging_ceiling: the share that never crossed or reached the margin, from either side. No
            safe rule can remove and merge more.
    """

    violating_indices: Tensor
    ceiling: float
    max_difference: float
    least_margins: Tensor
    n_weights: int
    merging_ceiling: float = 1.0

    @property
    def violations(self) -> int:
        """How many removable or mergeable samples reached the margin."""
        return len(self.violating_indices)

    def __str__(self) -> str:
        return (
            f"{self.violations} violations under {self.n_weights:,} searched weights. "
            f"No safe rule can remove more than {self.ceiling:.1%}. The models fitted on the kept "
            f"and on all samples differ by at most {self.max_difference:.1e}."
        )


def audit(
    certificate: Certificate, X: Any, y: Any, *, targets: int = 256, progress: bool = True
) -> AuditReport:
    """Search the shift for weights that make a removable sample matter.

    It uses the solver and none of the rules' bounds. So it can refute a certificate, but it does
    not prove one. It holds all of X in memory.

    Args:
        certificate: a certificate of samples.
        X: the certified embeddings.
        y: their labels.
        targets: how many of the samples nearest to mattering get a search of their own. More may
            lower the ceiling.
        progress: whether to show a bar once the work has taken a second.

    Returns:
        An `AuditReport`.

    Raises:
        InputError: if X and y are not the certified samples.

    Examples:
        >>> from sklearn.datasets import make_blobs
        >>> X, y = make_blobs(400, centers=2, random_state=0)
        >>> certificate = screen_samples(X, y, lam=10, shift=GroupShift(y, 0.5, 2))
        >>> audit(certificate, X, y, targets=8).violations
        0
    """
    if not isinstance(certificate, Certificate):
        raise InputError(f"audit takes a sample certificate, not a {type(certificate).__name__}.")
    if not isinstance(targets, int) or targets < 1:
        raise InputError(f"targets must be a whole number above 0, not {targets!r}.")
    samples = certificate.verify(X, y)
    task = Task.of(samples, certificate.loss, certificate.kernel, certificate.multi_class)
    search = _Search(task, certificate)
    size = batch_slices(BATCH, 16 * len(task.features), device=task.features.device)[0].stop
    with progress_bar("Audit", targets, progress) as bar:
        for start in range(0, targets, size):
            # Every third batch goes for the certificate itself, and the others for the ceiling.
            chosen = search.nearest(min(size, targets - start), start // size % 3 == 0)
            if not len(chosen):
                break
            search.attack(chosen)
            bar.update(len(chosen))
    home = task.samples.send_home
    return AuditReport(
        violating_indices=home(search.violating.nonzero()[:, 0]),
        ceiling=1 - search.matters.double().mean().item(),
        max_difference=search.max_difference,
        least_margins=home(search.least.amin(0)),
        n_weights=search.n_weights,
        merging_ceiling=(search.distance.amin(0) > CLEARANCE / 2).double().mean().item(),
    )


class _Search:
    def __init__(self, task: Task, certificate: Certificate) -> None:
        self.task, self.shift, self.lam = task, certificate.shift, certificate.lam
        self.nominal = certificate.nominal_weights.to(task.features.device).double()
        self.removable = certificate.removable.to(task.features.device)
        self.mergeable = certificate.mergeable.to(task.features.device)
        self.inside = certificate.inside_table.to(task.features.device) & self.mergeable
        self.inside, self.both_sides = self.inside.expand(task.table_shape), certificate.merge
        self.center = self.shift.center(self.nominal)
        self.base = task.solve(self.center, self.lam, tol=ACCURATE)
        self.least = self.base.margins[0].clone()  # (K, n)
        self.most, self.tried = self.least.clone(), torch.zeros_like(self.removable)
        self.max_difference, self.n_weights = 0.0, len(task)
        kept = task.solve(self.center * ~self.removable, self.lam, tol=ACCURATE)
        self._compare(kept.beta[0], self.base.beta[0])

    @property
    def matters(self) -> Tensor:
        return self.least.amin(0) <= 1 + CLEARANCE / 2

    @property
    def distance(self) -> Tensor:
        """(K, n) from the margin, on whichever side a sample has kept to."""
        return (self.least - 1).maximum(1 - self.most)

    @property
    def violating(self) -> Tensor:
        claimed = (1 - self.most).where(self.inside, self.least - 1).amin(0)
        return (self.removable | self.mergeable) & (claimed <= CLEARANCE / 2)

    def nearest(self, count: int, claimed_first: bool) -> Tensor:
        """Untried samples that are closest to the margin, for how far they have moved so far."""
        left = (self.distance if self.both_sides else self.least - 1).amin(0)
        moved = (self.base.margins[0] - 1).abs().amin(0) - left
        distance = left / (moved + moved.mean() + 1e-12)
        if claimed_first:
            distance += ~(self.removable | self.mergeable) * distance.abs().max() * 2
        open_ = (~self.tried & (left > CLEARANCE / 2)).nonzero()[:, 0]
        return open_[distance[open_].argsort()[:count]]

    def attack(self, chosen: Tensor) -> None:
        """Attack each target in the two-class problem in which it is nearest to the margin."""
        self.tried[chosen] = True
        targets = defaultdict(list)
        for slot, sample in zip(
            self.distance[:, chosen].argmin(0).tolist(), chosen.tolist(), strict=True
        ):
            targets[self.task.problem_number(slot, sample)].append(sample)
        for number, samples in targets.items():
            self._attack_in(number, chosen.new_tensor(samples))

    def _attack_in(self, number: int, targets: Tensor) -> None:
        """Tilt against each target, and move weight to the samples whose loss falls with it."""
        loss, binary = self.task.loss, self.task.problem(number)
        members, signs, slots = binary
        features, thresholds = self.task.rows(binary), self.task.layout.thresholds
        # A regression's rows of one sample share its weight.
        copies = 1 if thresholds is None else 2
        samples = members.chunk(copies)[0]
        shift, nominal = restrict(self.shift, self.nominal, samples), self.nominal[samples]
        chosen = torch.searchsorted(samples, targets)[:, None]
        chosen += (copies - 1) * len(samples) * self.distance[:, targets].argmin(0)[:, None]
        rows = features[chosen[:, 0]] * signs[chosen]
        problems = Problems.untilted(
            features, signs, self.center[members], self.lam, loss, thresholds
        )
        point = Point(self.base.beta[:, number], self.base.dual[:, slots, members])
        margins = problems.margins(point.beta).expand(len(chosen), -1)
        way = margins.gather(1, chosen) - 1
        side, way = way.sign(), way.abs()
        rows, force = rows * side, torch.ones_like(way) * (self.center.mean() + 1e-9)
        for push in PUSHES:
            tilted = solve(replace(problems, tilt=-force * push * rows), point, tol=1e-6)
            fall = (margins - tilted.margins).gather(1, chosen) * side
            force *= (push * way / fall.clamp(min=1e-12)).clamp(0.1, 3)
            relief = loss.value(1 - margins) - loss.value(1 - tilted.margins)
            worst = shift.worst(nominal, relief.unflatten(1, (copies, -1)).sum(1))
            problems = replace(problems, weights=worst.repeat(1, copies))
            found = solve(problems, tilted.point, tol=ACCURATE)
            point, margins = found.point, found.margins
            self.least[slots, members] = self.least[slots, members].minimum(margins.amin(0))
            self.most[slots, members] = self.most[slots, members].maximum(margins.amax(0))
            self.n_weights += len(chosen)
        # Inside the margin the loss is linear, so there a mean acts as a tilt.
        tilt = problems.weights * self.inside[slots, members] * signs @ features
        weights = problems.weights * ~(self.removable | self.mergeable)[members]
        kept = replace(problems, weights=weights, tilt=tilt)
        # Starting elsewhere makes the solver find this model, and not merely accept the other.
        self._compare(
            solve(kept, Point(0.9 * point.beta, point.dual), tol=ACCURATE).beta, point.beta
        )

    def _compare(self, kept: Tensor, full: Tensor) -> None:
        relative = (kept - full).norm(dim=1) / (full.norm(dim=1) + 1e-9)
        self.max_difference = max(self.max_difference, relative.max().item())
