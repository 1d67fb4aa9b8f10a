"""Joining the two-class problems' verdicts: docs/proofs/README.md, and optima.md for scans."""

import math

import torch
from torch import Tensor

from drss_dl.screening.proof.anchor import Anchors
from drss_dl.screening.proof.merging import merge_sets, worth_merging
from drss_dl.screening.proof.optima import RULE_NAMES, Verdicts, code_of
from drss_dl.screening.proof.pairs.unmoved import unmoved_sides
from drss_dl.screening.proof.scan import Reading, premises_hold
from drss_dl.svm.classes import ClassLayout
from drss_dl.svm.pair_tables import PairTables


class Tally:
    """A (K, n) table of verdicts. A problem that has not reported keeps its samples."""

    def __init__(self, layout: ClassLayout) -> None:
        self.layout, targets = layout, layout.targets
        self._codes = targets.new_zeros(layout.table_shape, dtype=torch.int8)
        if layout.multi_class == "ovo":  # no class meets itself
            self._codes.scatter_(0, targets[None], code_of(RULE_NAMES[0]))

    def record(self, verdicts: Verdicts) -> None:
        members, _, slots = self.layout.problem(verdicts.problem)
        self._codes[slots, members] = _first(self._codes[slots, members], verdicts.codes)

    def record_unmoved(self, anchors: Anchors) -> None:
        mass = anchors.dual * anchors.shift.anchor_weights(anchors.nominal)
        terms = anchors.shift.bounds(anchors.nominal), anchors.lam, anchors.loss
        tables = PairTables(anchors.features, anchors.layout)
        sides = unmoved_sides(tables, *terms, anchors.kernel_error, mass)
        self._codes = _first(self._codes, sides * code_of("unmoved"))

    def record_scan(self, reading: Reading, held: Tensor) -> bool:
        """Against regions that were proven on the `held` rows. False if they fail for the rest."""
        if holds := premises_hold(reading.in_premises, held):
            self._codes = _first(self._codes, reading.codes)
        return holds

    def record_rest(self, rest: "Tally", among: Tensor) -> None:
        """The verdicts on some samples alone count if all the others are removable."""
        if (among | self.removable()).all():
            self._codes[:, among] = _first(self._codes[:, among], rest._codes.to(among.device))

    def settled_in(self, problem: int) -> Tensor:
        members, _, slots = self.layout.problem(problem)
        return self._codes[slots, members] != 0

    def removable(self) -> Tensor:
        """The samples that stay outside the margin in each of their problems."""
        return (self._codes > 0).all(0)

    def settled(self) -> Tensor:
        """The samples that stay on one side of the margin in each of their problems."""
        return (self._codes != 0).all(0)

    def inside(self, nominal: Tensor, groups: Tensor | None) -> Tensor:
        """(K, n): where each sample that can be merged, and is worth it, stays inside."""
        inside, settled = (self._codes < 0).cpu(), self.settled().cpu()
        chosen = settled & inside.any(0) & (nominal.cpu() > 0)
        sets = merge_sets(chosen, self.layout.targets.cpu(), inside, groups)
        return (inside & worth_merging(sets, groups)).to(self._codes.device)

    def proven_by(self) -> dict[str, int]:
        """A sample counts for the last of the rules that its problems needed."""
        last = self._codes.amax(0).long() * self.removable()
        counts = last.cpu().bincount(minlength=len(RULE_NAMES) + 1).tolist()[1:]
        return {rule: count for rule, count in zip(RULE_NAMES, counts, strict=True) if count}

    def critical_radii(self, radius: float, closed_forms: Tensor | None = None) -> Tensor:
        """A removable sample is so under any smaller shift."""
        radii = self.removable().double() * math.nextafter(radius, math.inf)
        return radii if closed_forms is None else radii.maximum(closed_forms)


def _first(earlier: Tensor, later: Tensor) -> Tensor:
    return earlier.where(earlier != 0, later)
