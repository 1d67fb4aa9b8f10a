"""The search for a level set that is tight in every direction, whatever that does for samples."""

import torch
from torch import Tensor

from drss_dl.screening.proof.level_set.ranges import LevelSet
from drss_dl.screening.search.effort import WORK_PER_SAMPLE, Budget
from drss_dl.screening.search.level_set.rounds import OVERDRAFT, Inequality, Round, Rounds
from drss_dl.screening.search.level_set.survey import Survey

WORTH_A_ROUND = 0.96  # the factor by which a level set must be expected to shrink
USELESS = 5.0  # a level set that moves most scores by this much is given up


def enclose_by_level_set(proof: LevelSet, budget: Budget, inequality: Inequality) -> bool:
    """Whether one was confirmed. The proof can then ask for cuts along any direction."""
    search = _Tightest(proof, proof.anchor.nominal >= 0, budget, inequality)
    guess = search.rehearse()
    with budget.overdraft(OVERDRAFT):
        found = search.prove(guess)
    if (found := search.shrink(found)) is not None:
        proof.search = _Cutter(found.survey)
    return found is not None


class _Tightest(Rounds):
    def clear(self, found: Round) -> None:
        """No sample is to be proven."""

    def _promises(self, reach: Tensor) -> bool:
        return bool(reach.median() < USELESS)

    def _undecided(self) -> Tensor:
        return self.anchor.nominal >= 0

    def _worth(self, last: Round, growth: float, done: int) -> bool:
        work = last.survey.work_to_bound(len(last.binding))
        return growth < WORTH_A_ROUND and self.budget.left > work


class _Cutter:
    """It has a budget of its own, since it may be asked long after the search has ended."""

    def __init__(self, survey: Survey) -> None:
        self.survey, survey.budget = survey, Budget(survey.budget.total)

    def __call__(self, rows: Tensor, falls: Tensor | None) -> None:
        survey, sides = self.survey, torch.arange(len(rows), device=rows.device)
        with torch.inference_mode():
            if falls is None:
                survey.budget.renew()
                survey.tighten(survey.trial.along(rows), sides)
            else:  # a scan, whose work may grow with its rows as it would in memory
                survey.budget.grant(WORK_PER_SAMPLE * len(rows))
                survey.push_along(rows, falls)
