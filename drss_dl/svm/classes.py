"""How many classes become two-class problems, and how their scores become one class again."""

from dataclasses import dataclass, field
from functools import cache, cached_property
from itertools import combinations
from typing import NamedTuple

import torch
from torch import Tensor

from drss_dl._support.errors import InputError, unknown_name

SCHEMES = ("ovr", "ovo")
MAX_PAIRS = 20_000


class BinaryProblem(NamedTuple):
    """One two-class problem. Its dual variables and margins are at [slots, members] of (K, n)."""

    members: Tensor  # (m,) the samples that take part
    signs: Tensor  # (m,)
    slots: Tensor  # (m,) the problem's class or, in pairs, each member's opposing class


@dataclass(frozen=True, eq=False)
class ClassLayout:
    """Which samples meet in each of the P two-class problems."""

    targets: Tensor  # (n,)
    n_classes: int
    multi_class: str
    thresholds: Tensor | None = None  # (2n,) in a regression, which has each sample twice
    # The same problem is often asked for several times running.
    _latest: dict[int, BinaryProblem] = field(default_factory=dict, repr=False)

    def __len__(self) -> int:
        if self.multi_class == "ovo":
            return len(self.pairs)
        return 1 if self.n_classes == 2 else self.n_classes

    @property
    def table_shape(self) -> tuple[int, int]:
        if self.thresholds is not None:
            return 2, len(self.targets)
        return 1 if len(self) == 1 else self.n_classes, len(self.targets)

    def problem(self, number: int) -> BinaryProblem:
        targets = self.targets
        if self.thresholds is not None:
            rows = torch.arange(2 * len(targets), device=targets.device)
            slots = rows // len(targets)
            return BinaryProblem(rows % len(targets), 1 - 2 * slots.double(), slots)
        if self.multi_class == "ovr":
            members = torch.arange(len(targets), device=targets.device)
            signs = (targets == (1 if len(self) == 1 else number)).double() * 2 - 1
            return BinaryProblem(members, signs, torch.full_like(members, number))
        negative, positive = self.pairs[number]
        if number in self._latest:
            return self._latest[number]
        members = torch.cat([self.members[negative], self.members[positive]]).sort().values
        own = targets[members]
        self._latest.clear()
        problem = BinaryProblem(
            members, (own == positive).double() * 2 - 1, negative + positive - own
        )
        return self._latest.setdefault(number, problem)

    def rows(self, features: Tensor, binary: BinaryProblem) -> Tensor:
        """The features of a problem's members, laid out in memory as all of them are."""
        if self.multi_class == "ovr" and self.thresholds is None:
            return features
        by_row = features.is_contiguous()
        return features[binary.members] if by_row else features.T[:, binary.members].T

    def lower(self, known: Tensor, members: Tensor, values: Tensor) -> None:
        """Bring each sample's entry in `known` down to the least of its rows' values."""
        if self.thresholds is not None:
            members, values = members.chunk(2)[0], torch.minimum(*values.chunk(2))
        known[members] = known[members].minimum(values)

    @cached_property
    def pairs(self) -> list[list[int]]:
        return class_pairs(self.n_classes, torch.device("cpu")).T.tolist()

    @cached_property
    def members(self) -> list[Tensor]:
        """Each class's samples."""
        return [(self.targets == target).nonzero()[:, 0] for target in range(self.n_classes)]


def check_scheme(multi_class: str, n_classes: int = 2) -> str:
    """The scheme in effect. Two classes are one problem either way, which counts as "ovr"."""
    if multi_class not in SCHEMES:
        raise unknown_name("multi_class", multi_class, SCHEMES)
    pairs = n_classes * (n_classes - 1) // 2
    if multi_class == "ovo" and pairs > MAX_PAIRS:
        raise InputError(
            f'{n_classes:,} classes make {pairs:,} pairs, and multi_class="ovo" takes at most '
            f'{MAX_PAIRS:,} (200 classes). Use "ovr", or merge classes.'
        )
    return multi_class if n_classes > 2 else "ovr"


def class_pairs(n_classes: int, device: torch.device) -> Tensor:
    """(2, P): each pair's negative and positive class, as (0, 1), (0, 2), ... (1, 2), ..."""
    return torch.triu_indices(n_classes, n_classes, 1, device=device)


def leads(scores: Tensor, n_classes: int) -> Tensor:
    """From (..., P) scores of the pairs to (..., K, K − 1): each class's against each other."""
    pairs, signs = _opponents(n_classes)
    return scores[..., torch.tensor(pairs, device=scores.device)] * scores.new_tensor(signs)


def votes(scores: Tensor, n_classes: int) -> Tensor:
    """From (..., P) scores of the pairs to (..., K): wins, plus a fraction that breaks ties."""
    own, is_lesser = leads(scores, n_classes), scores.new_tensor(_opponents(n_classes)[1]) < 0
    wins, summed = ((own > 0) | ((own == 0) & is_lesser)).to(scores.dtype).sum(-1), own.sum(-1)
    return wins + summed / (2 * summed.abs().amax(-1, keepdim=True) + 2)


def class_scores(scores: Tensor, n_classes: int, scheme: str) -> Tensor:
    """From (..., P) to (..., K), whose first greatest is that of the predicted class."""
    if n_classes == 2:
        return torch.cat([-scores, scores], dim=-1)
    return votes(scores, n_classes) if scheme == "ovo" else scores


@cache
def _opponents(n_classes: int) -> tuple[list[list[int]], list[list[int]]]:
    """For each class, the number of its pair with each other one, and its sign there."""
    number = {pair: place for place, pair in enumerate(combinations(range(n_classes), 2))}
    meetings = [
        [(own, other) for other in range(n_classes) if other != own] for own in range(n_classes)
    ]
    pairs = [[number[min(pair), max(pair)] for pair in row] for row in meetings]
    return pairs, [[1 if own > other else -1 for own, other in row] for row in meetings]
