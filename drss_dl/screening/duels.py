"""Screening each two-class problem of a task, on the samples that no other has ruled out."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from tqdm.auto import tqdm

from drss_dl.jobs import job_runner
from drss_dl.precision import no_autocast
from drss_dl.progress import progress_bar
from drss_dl.screening.proof.anchor import Anchor
from drss_dl.screening.proof.paper import paper_critical_scales, paper_rule
from drss_dl.screening.proof.sphere import Sphere
from drss_dl.screening.proof.verdict import Proofs, Tally
from drss_dl.screening.search.effort import Budget, allowed_work
from drss_dl.screening.search.plan import search
from drss_dl.shifts import Shift, restrict
from drss_dl.svm.problem import Solution
from drss_dl.svm.task import Task

FIRST_WAVE = 4


class Anchors(Sequence[Anchor]):
    """Each problem's anchor, made afresh on each use, since it comes to hold large values."""

    def __init__(
        self, task: Task, fit: Solution, nominal: Tensor, shift: Shift, lam: float
    ) -> None:
        self.task, self.fit, self.nominal, self.shift, self.lam = task, fit, nominal, shift, lam

    def __len__(self) -> int:
        return len(self.task)

    def __getitem__(self, number: int) -> Anchor:  # type: ignore[override]
        task, beta = self.task, self.fit.beta[0, number]
        members, signs, slots = duel = task.duel(number)
        terms = (
            self.nominal[members],
            restrict(self.shift, self.nominal, members),
            self.lam,
            task.loss,
        )
        dual = self.fit.dual[0, slots, members]
        return Anchor(task.rows(duel), signs, *terms, beta, dual, task.kernel_error)


class Outcome(NamedTuple):
    removable: Tensor
    by_paper: Tensor
    critical_radius: Tensor
    hopeful: Tensor  # the samples that were not seen to be needed under any covered weights
    exhausted: bool  # whether some search ran out of budget, or could not be afforded
    closed_reach: float  # the widest radius at which the closed forms prove anything


def screen_duels(
    anchors: Anchors,
    rule: str,
    effort: float,
    n_jobs: int | None,
    progress: bool,
    closed_forms: bool = True,
) -> Outcome:
    members = [anchors.task.duel(i).members for i in range(len(anchors))]
    tally, by_paper = Tally(anchors.task.layout), Tally(anchors.task.layout)
    critical = torch.full_like(anchors.nominal, math.inf)
    hopeful, proven, crowding = critical > 0, [], []
    reach = 0.0
    for number, (own, anchor) in enumerate(zip(members, anchors, strict=True)):
        paper, closed, radii = _closed_forms(anchor, rule) if closed_forms else _nothing(anchor)
        reach = max(reach, radii.max().item())
        by_paper.record(number, paper)
        tally.record(number, closed)
        proven.append(closed)
        critical[own] = critical[own].minimum(radii)
        hopeful[own] &= anchor.spare > 0
        crowding.append(int((anchor.spare <= 0).sum()))
    exhausted = False
    if rule == "best":
        # The hardest problems rule out the most, which leaves the others less to prove.
        order = sorted(range(len(anchors)), key=lambda number: -crowding[number])
        alive = hopeful.clone()
        with (
            progress_bar("Screening", len(order), progress) as bar,
            job_runner(n_jobs, len(order)) as run,
        ):
            for wave in _waves(order):
                wanted = {number: alive[members[number]] & ~proven[number] for number in wave}
                busy = [number for number in wave if wanted[number].any()]
                jobs = (
                    partial(
                        _search,
                        anchors[i],
                        proven[i],
                        wanted[i],
                        effort,
                        bar if len(order) == 1 else None,
                    )
                    for i in busy
                )
                for number, (verdicts, possible, fell_short) in zip(busy, run(jobs), strict=True):
                    proven[number], exhausted = verdicts, exhausted or fell_short
                    tally.record(number, verdicts)
                    hopeful[members[number]] &= possible | ~wanted[number]
                    alive[members[number]] &= verdicts
                    bar.update(len(order) > 1)
                bar.update(len(wave) - len(busy))
    removable = tally.removable()
    just_beyond = math.nextafter(anchors.shift.radius, math.inf)
    critical = critical.maximum(removable.double() * just_beyond)
    return Outcome(removable, by_paper.removable(), critical, hopeful, exhausted, reach)


def _waves(order: list[int]) -> Iterator[list[int]]:
    """Problems of one wave learn nothing from each other, so `n_jobs` changes no result."""
    start = 0
    while start < len(order):
        size = max(FIRST_WAVE, start)
        yield order[start : start + size]
        start += size


def _search(
    anchor: Anchor, proven: Tensor, wanted: Tensor, effort: float, bar: tqdm | None
) -> tuple[Tensor, Tensor, bool]:
    proofs, budget = Proofs(anchor, proven), Budget(allowed_work(effort, *anchor.rows.shape), bar)
    with no_autocast(wanted.device):  # which would turn the searches' float32 into bfloat16
        hopeful = search(proofs, wanted, budget)
    return proofs.removable(), hopeful, budget.fell_short


def _closed_forms(anchor: Anchor, rule: str) -> tuple[Tensor, Tensor, Tensor]:
    """The paper's verdicts, the verdicts of `rule` so far, and the critical radii."""
    # The paper's radius exceeds this one, which often spares its eigendecomposition.
    within_reach = anchor.norms * (0.99 * anchor.image.radius / anchor.lam) < anchor.spare
    by_paper = paper_rule(anchor) if within_reach.any() else within_reach
    yardstick = anchor.shift.yardstick()
    measured = anchor if yardstick is anchor.shift else replace(anchor, shift=yardstick)
    if rule == "paper":
        proven, scales = by_paper, paper_critical_scales(measured)
    else:
        sphere = Sphere(anchor)
        proven = by_paper | sphere.removable()
        scales = (sphere if measured is anchor else Sphere(measured)).critical_scales()
    return by_paper, proven, (scales * yardstick.radius).nan_to_num(0, posinf=math.inf)


def _nothing(anchor: Anchor) -> tuple[Tensor, Tensor, Tensor]:
    radii = torch.zeros_like(anchor.nominal)
    return radii.bool(), radii.bool(), radii
