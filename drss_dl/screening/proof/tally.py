"""Joining the two-class problems' verdicts: docs/proofs/README.md, and optima.md for scans."""

import math
from collections.abc import Callable
from typing import Self

import torch
from torch import Tensor

from drss_dl.screening.proof.claim import Claim
from drss_dl.screening.proof.merging import merge_sets, worth_merging
from drss_dl.screening.proof.optima import RULE_NAMES, Verdicts, code_of
from drss_dl.screening.proof.pairs.unmoved import unmoved_sides
from drss_dl.screening.proof.scan import Questions, Reading, premises_hold
from drss_dl.shifts.groups import members_of
from drss_dl.svm.pair_tables import PairTables


class Tally:
    """A (K, n) table of verdicts. A problem that has not reported keeps its samples."""

    def __init__(self, claim: Claim) -> None:
        self.claim, layout, targets = claim, claim.layout, claim.targets
        self.layout = layout
        self._codes = targets.new_zeros(layout.table_shape, dtype=torch.int8)
        if layout.multi_class == "ovo":  # no class meets itself
            self._codes.scatter_(0, targets[None], code_of(RULE_NAMES[0]))

    def record(self, verdicts: Verdicts) -> None:
        self.claim.require_own(verdicts.claim)
        members, _, slots = self.layout.problem(verdicts.problem)
        self._codes[slots, members] = _first(self._codes[slots, members], verdicts.codes)

    def record_unmoved(self, dual: Tensor) -> None:
        claim = self.claim
        assert claim.features is not None
        mass = dual * claim.shift.anchor_weights(claim.nominal)
        terms = claim.shift.bounds(claim.nominal), claim.lam, claim.loss, claim.kernel_error
        sides = unmoved_sides(PairTables(claim.features, claim.layout), *terms, mass)
        self._codes = _first(self._codes, sides * code_of("unmoved"))

    def record_scan(
        self, part: Claim, asked: Questions, scan: Callable[[Questions], Reading]
    ) -> Reading | None:
        """Against regions that were proven for some rows. None if they fail for the rest."""
        held = self._held_by(part)
        for region in asked.regions:
            part.require_own(region.claim)
        if not premises_hold((reading := scan(asked)).in_premises, held):
            return None
        self._codes = _first(self._codes, reading.codes)
        return reading

    def record_rest(self, rest: "Tally") -> None:
        """The verdicts on a part of the samples count if all the others are removable."""
        if ((held := self._held_by(rest.claim)) | self.removable()).all():
            self._codes[:, held] = _first(self._codes[:, held], rest._codes.to(held.device))

    def of(self, claim: Claim) -> Self:
        """For whoever is about to act on its verdicts, as those of this claim."""
        claim.require_own(self.claim.name)
        claim.require_intact()
        return self

    def _held_by(self, part: Claim) -> Tensor:
        self.claim.require_own(part.whole)
        part.require_intact()
        assert part.held is not None
        return part.held

    def settled_in(self, problem: int) -> Tensor:
        members, _, slots = self.layout.problem(problem)
        return self._codes[slots, members] != 0

    def removable(self) -> Tensor:
        """The samples that stay outside the margin in each of their problems."""
        return (self._codes > 0).all(0)

    def settled(self) -> Tensor:
        """The samples that stay on one side of the margin in each of their problems."""
        return (self._codes != 0).all(0)

    def inner_sides(self) -> Tensor:
        """(K, n): where a sample stays inside the margin."""
        return self._codes < 0

    def inside(self) -> Tensor:
        """(K, n): where each sample that can be merged, and is worth it, stays inside."""
        inside, groups = self.inner_sides().cpu(), members_of(self.claim.shift)
        chosen = self.settled().cpu() & inside.any(0) & (self.claim.nominal.cpu() > 0)
        sets = merge_sets(chosen, self.layout.targets.cpu(), inside, groups)
        return (inside & worth_merging(sets, groups)).to(self._codes.device)

    def proven_by(self) -> dict[str, int]:
        """A sample counts for the last of the rules that its problems needed."""
        last = self._codes.amax(0).long() * self.removable()
        counts = last.cpu().bincount(minlength=len(RULE_NAMES) + 1).tolist()[1:]
        return {rule: count for rule, count in zip(RULE_NAMES, counts, strict=True) if count}

    def critical_radii(self, closed_forms: Tensor | None = None) -> Tensor:
        """A removable sample is so under any smaller shift."""
        radii = self.removable().double() * math.nextafter(self.claim.shift.radius, math.inf)
        return radii if closed_forms is None else radii.maximum(closed_forms)


def _first(earlier: Tensor, later: Tensor) -> Tensor:
    return earlier.where(earlier != 0, later)
