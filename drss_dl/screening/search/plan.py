"""Which searches a two-class problem gets, and in what order."""

from torch import Tensor

from drss_dl.screening.proof.absorption import applies
from drss_dl.screening.proof.verdict import Proofs
from drss_dl.screening.search import group, level_set
from drss_dl.screening.search.absorption import propose_absorption
from drss_dl.screening.search.effort import Budget

NARROW = 48  # with fewer columns, too few samples lie on the margin to absorb much
WIDE = 512  # with more, absorption is the likelier to succeed, and far the cheaper


def search(proofs: Proofs, wanted: Tensor, budget: Budget) -> Tensor:
    """Feed the proofs, for the `wanted` samples. Returns those not seen to be needed."""
    hopeful, cells = wanted, proofs.by_groups()
    if cells is not None and group.affordable(cells, budget):
        hopeful = group.search_cells(cells, wanted, budget)
        if (hopeful & ~proofs.removable()).sum() <= max(int(wanted.sum()), len(wanted) / 10) / 10:
            return hopeful  # a few stragglers are not worth a search of their own
    searches = [_level_sets, _absorption]
    for attempt in reversed(searches) if len(proofs.anchor.beta) > WIDE else searches:
        left = hopeful & ~proofs.removable()
        if left.any():
            budget.renew()
            attempt(proofs, left, budget)
        if (left & proofs.removable()).sum() > left.sum() / 2:
            break
    return hopeful


def _level_sets(proofs: Proofs, wanted: Tensor, budget: Budget) -> None:
    if level_set.affordable(proofs.anchor, budget):
        level_set.search_level_sets(proofs.by_level_sets(), wanted, budget)


def _absorption(proofs: Proofs, wanted: Tensor, budget: Budget) -> None:
    if len(proofs.anchor.beta) > NARROW and applies(proofs.anchor):
        proposal = propose_absorption(proofs.anchor, budget)
        if proposal is not None:
            proofs.by_absorption(proposal)
