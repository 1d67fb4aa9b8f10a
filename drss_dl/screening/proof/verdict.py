"""Putting the rules' verdicts together: the last section of docs/proofs/README.md."""

import torch
from torch import Tensor

from drss_dl.screening.proof import rectangles, response
from drss_dl.screening.proof.absorption import Absorption, absorption_rule
from drss_dl.screening.proof.anchor import Anchor
from drss_dl.screening.proof.group import GroupProof
from drss_dl.screening.proof.level_set import LevelSetProof
from drss_dl.svm.classes import ClassLayout


class Proofs:
    """One two-class problem's proofs. The searches feed them, and any one of them suffices."""

    def __init__(self, anchor: Anchor, closed_forms: Tensor) -> None:
        self.anchor, self._proven = anchor, closed_forms
        self._open: list[GroupProof | LevelSetProof] = []

    def by_groups(self) -> GroupProof | None:
        factors = self.anchor.shift.factors(self.anchor.nominal)
        if factors is None:
            return None
        self._open.append(proof := GroupProof(self.anchor, factors))
        return proof

    def by_level_sets(self) -> LevelSetProof:
        self._open.append(proof := LevelSetProof(self.anchor))
        return proof

    def by_absorption(self, proposal: Absorption) -> None:
        self._proven = self._proven | absorption_rule(self.anchor, proposal)

    def by_rectangles(self, proposal: rectangles.Mesh) -> None:
        least = rectangles.least_margins(self.anchor, proposal)
        self._proven = self._proven | (least > self.anchor.floor)

    def by_response(self, proposal: response.Response) -> None:
        least = response.least_margins(self.anchor, proposal)
        self._proven = self._proven | (least > self.anchor.floor)

    def removable(self) -> Tensor:
        return torch.stack([self._proven, *(proof.removable() for proof in self._open)]).any(0)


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
