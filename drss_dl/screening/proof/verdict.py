"""Putting the rules' verdicts together: the last section of docs/proofs/README.md."""

from collections.abc import Callable
from copy import deepcopy
from dataclasses import replace

import torch
from torch import Tensor

from drss_dl.screening.proof import rectangles, response
from drss_dl.screening.proof.absorption import Absorption, absorption_rule
from drss_dl.screening.proof.anchor import Anchor
from drss_dl.screening.proof.group import GroupProof
from drss_dl.screening.proof.level_set import LevelSetProof
from drss_dl.screening.proof.sphere import Sphere
from drss_dl.shifts import GroupShift
from drss_dl.svm.classes import ClassLayout


class Proofs:
    """One two-class problem's proofs. The searches feed them, and any one of them suffices."""

    def __init__(self, anchor: Anchor, closed_forms: Tensor) -> None:
        self.anchor, self._proven = anchor, closed_forms
        self._open: list[GroupProof | LevelSetProof] = []
        self._parts: list[list[Proofs]] = []  # each list covers the shift

    def by_groups(self) -> GroupProof | None:
        factors = self.anchor.shift.factors(self.anchor.nominal)
        if factors is None:
            return None
        self._open.append(proof := GroupProof(self.anchor, factors))
        return proof

    def by_level_sets(self) -> LevelSetProof:
        self._open.append(proof := LevelSetProof(self.anchor))
        return proof

    def by_halves(
        self, group: int, at: float, solve: Callable[[GroupShift], tuple[Tensor, Tensor]]
    ) -> list["Proofs"]:
        """Proofs for the two halves of a group's range, each from a proposed anchor of its own."""
        shift, parts = self.anchor.shift, []
        for half in (isinstance(shift, GroupShift) and shift.halves(group, at)) or ():
            beta, dual = solve(deepcopy(half))
            anchor = replace(self.anchor, shift=half, beta=beta, dual=dual)
            parts.append(Proofs(anchor, self.removable() | Sphere(anchor).removable()))
        self._parts += [parts.copy()] if parts else []
        return parts

    def by_absorption(self, proposal: Absorption) -> None:
        self._proven = self._proven | absorption_rule(self.anchor, proposal)

    def by_rectangles(self, proposal: rectangles.Mesh) -> None:
        least = rectangles.least_margins(self.anchor, proposal)
        self._proven = self._proven | (least > self.anchor.floor)

    def by_response(self, proposal: response.Response) -> None:
        least = response.least_margins(self.anchor, proposal)
        self._proven = self._proven | (least > self.anchor.floor)

    def removable(self) -> Tensor:
        by_parts = [torch.stack([p.removable() for p in parts]).all(0) for parts in self._parts]
        by_rules = [proof.removable() for proof in self._open]
        return torch.stack([self._proven, *by_rules, *by_parts]).any(0)


class Tally:
    """Joins the two-class problems' verdicts. A problem that has not reported keeps its samples."""

    def __init__(self, layout: ClassLayout) -> None:
        self.layout, targets = layout, layout.targets
        self._proven = targets.new_zeros(layout.table_shape, dtype=torch.bool)
        if layout.multi_class == "ovo":  # no class meets itself
            self._proven.scatter_(0, targets[None], True)

    def record(self, number: int, proven: Tensor) -> None:
        members, _, slots = self.layout.problem(number)
        self._proven[slots, members] |= proven

    def record_table(self, proven: Tensor) -> None:
        self._proven |= proven

    def proven(self, number: int) -> Tensor:
        members, _, slots = self.layout.problem(number)
        return self._proven[slots, members]

    def removable(self) -> Tensor:
        """The samples that are so in each problem of which they are a member."""
        return self._proven.all(0)
