"""Putting the rules' verdicts together: the last section of docs/proofs/README.md."""

import torch
from torch import Tensor

from drss_dl.screening.proof.absorption import Absorption, absorption_rule
from drss_dl.screening.proof.anchor import Anchor
from drss_dl.screening.proof.group import GroupProof
from drss_dl.screening.proof.level_set import LevelSetProof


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

    def removable(self) -> Tensor:
        return torch.stack([self._proven, *(proof.removable() for proof in self._open)]).any(0)


def in_every_problem(n: int, members: list[Tensor], verdicts: list[Tensor]) -> Tensor:
    """A sample is removable if it is so in each two-class problem of which it is a member."""
    removable = verdicts[0].new_ones(n)
    for samples, proven in zip(members, verdicts, strict=True):
        removable[samples] &= proven
    return removable
