"""The planner: it takes one two-class problem through a table of rules, until its goal is met."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from drss_dl._support.precision import no_autocast
from drss_dl.screening.proof.anchor import Anchor
from drss_dl.screening.proof.optima import Optima
from drss_dl.screening.search.effort import Budget
from drss_dl.screening.search.goal import Directions

# A task of many problems finishes one stage in all of them before it starts the next.
Stage = Literal["closed", "together", "quick", "slow"]


class Rule(NamedTuple):
    name: str
    stage: Stage
    applies: Callable[["Attempt"], object]
    run: Callable[["Attempt"], object]  # proposes to the checker. True if that ends the attempt
    cost: Callable[[Anchor], float] | None = None  # the least work that is worth starting
    until: float = 1  # it is skipped once such rules have met more than this share of the goal
    share: Callable[[Anchor], float] = lambda anchor: 1  # of the budget, that it may spend


@dataclass(eq=False)
class Attempt:
    """The goal is to hold the `wanted` samples on their sides, or else to bound `directions`."""

    optima: Optima
    wanted: Tensor  # a rule takes out those that it sees reach the margin
    budget: Budget
    problems: int  # of the task
    directions: Directions | None = None
    depth: int = 0  # of halves within halves
    tried: set[str] = field(default_factory=set)
    enclosed: bool = False  # whether a level set bounds the directions
    rules: tuple[Rule, ...] = ()

    @property
    def anchor(self) -> Anchor:
        return self.optima.anchor

    @property
    def left(self) -> Tensor:
        return self.wanted & ~self.optima.settled()

    def follow(self, rules: Iterable[Rule]) -> bool:
        """Whether no further rule is worth trying."""
        self.rules, start = tuple(rules), None
        # Inference mode makes small operations cheaper. Autocast would turn float32 into bfloat16.
        with torch.inference_mode(), no_autocast(self.wanted.device):
            for rule in self.rules:
                if rule.name in self.tried or not rule.applies(self):
                    continue
                if rule.stage != "closed":
                    left = int(self.left.sum())
                    start = left if start is None or rule.until == 1 else start
                    met = float(self.enclosed) if self.directions else 1 - left / max(start, 1)
                    if not (left or self.directions):
                        return True
                    if met > rule.until:
                        continue
                    self.budget.renew(rule.share(self.anchor))
                    if self.budget.is_late and not self.directions:
                        return True
                    if rule.cost and not self.budget.allows(rule.cost(self.anchor)):
                        continue
                    start = None if rule.until == 1 else start
                self.tried.add(rule.name)
                if rule.run(self):
                    return True
        return False


def for_samples(anchor: Anchor, wanted: Tensor, budget: Budget, problems: int = 1) -> Attempt:
    return Attempt(Optima(anchor, wanted), wanted & (anchor.room > 0), budget, problems)


def for_directions(anchor: Anchor, goal: Directions, budget: Budget, problems: int = 1) -> Attempt:
    return Attempt(Optima(anchor), anchor.nominal < 0, budget, problems, goal)
