"""Which searches a two-class problem gets, and in what order."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from drss_dl.screening.proof.absorption import applies
from drss_dl.screening.proof.blocks import BlockBound
from drss_dl.screening.proof.rectangles import weight_plane
from drss_dl.screening.proof.verdict import Proofs
from drss_dl.screening.search import group, level_set, rectangles
from drss_dl.screening.search.absorption import propose_absorption
from drss_dl.screening.search.blocks import bound_by_blocks
from drss_dl.screening.search.effort import Budget
from drss_dl.screening.search.halves import is_promising, propose_cut, solve_center
from drss_dl.screening.search.response import propose_response

NARROW = 48  # with fewer columns, too few samples lie on the margin to absorb much
ABSORPTION_FIRST = 512  # with more, absorption is the likelier to succeed, and far the cheaper
MAX_CUTS = 2  # halvings of the groups' ranges, one within another
SMALL_RANGE = 2  # of factors, within which the squared hinge gains more by pulls than by blocks
ENOUGH = 0.1  # the share of the wanted samples that one of those must prove, or both are tried
MANY = 6  # problems, from which it pays to load the compiled search for narrow rows too


class Progress(NamedTuple):
    possible: Tensor  # the wanted samples that were not seen to be needed
    finished: bool  # whether no further search is worth trying


Search = Callable[[Proofs, Tensor, Budget, int], Progress]  # feeds the proofs, for those wanted


def quick_search(proofs: Proofs, wanted: Tensor, budget: Budget, problems: int) -> Progress:
    """The rules that work in the Gram matrix of the rows near the margin."""
    anchor = proofs.anchor
    (n, d), plane = anchor.rows.shape, weight_plane(anchor)
    with torch.inference_mode():  # which makes the many small operations much cheaper
        if plane is not None and (d > NARROW or (problems >= MANY and n <= rectangles.MAX_ROWS)):
            found = rectangles.propose_mesh(anchor, plane, wanted, budget)
            if found is not None:
                proofs.by_rectangles(found.mesh)
                return Progress(wanted & ~found.needed, found.finished or d > NARROW)
        elif d > NARROW and (proposal := propose_response(anchor, budget)) is not None:
            proofs.by_response(proposal)
            # After this, or with fewer rows than columns, the slower rules add little.
            well = (wanted & proofs.removable()).sum() > wanted.sum() / 2
            return Progress(wanted, (problems > 1 and n < d) or (problems >= MANY and bool(well)))
    return Progress(wanted, False)


def search(proofs: Proofs, wanted: Tensor, budget: Budget, problems: int = 1) -> Progress:
    """The slower rules, which take any number of rows."""
    candidates, cells = wanted, proofs.by_groups()
    if cells is not None and group.affordable(cells, budget):
        candidates = group.search_cells(cells, wanted, budget)
        if (candidates & ~proofs.removable()).sum() <= max(
            int(wanted.sum()), len(wanted) / 10
        ) / 10:
            return Progress(
                candidates, True
            )  # a few stragglers are not worth a search of their own
    anchor, searches = proofs.anchor, [_level_sets, _absorption]
    searches = searches[::-1] if len(anchor.beta) > ABSORPTION_FIRST else searches
    if anchor.shift.pulls(anchor.nominal, anchor.rows[:, :1]) is not None:
        searches = [_by_groups, _level_sets]
    for attempt in searches:
        left = candidates & ~proofs.removable()
        if left.any():
            budget.renew()
            attempt(proofs, left, budget)
        if (left & proofs.removable()).sum() > left.sum() / 2:
            break
    return Progress(candidates, True)


def _level_sets(
    proofs: Proofs, wanted: Tensor, budget: Budget, by_groups: bool | BlockBound = False
) -> None:
    if level_set.affordable(proofs.anchor, budget):
        level_set.search_level_sets(proofs.by_level_sets(), wanted, budget, by_groups)


def _by_groups(proofs: Proofs, wanted: Tensor, budget: Budget, cuts: int = MAX_CUTS) -> None:
    anchor = proofs.anchor
    cut = propose_cut(anchor, wanted) if cuts and len(anchor.beta) <= NARROW else None
    parts = proofs.by_halves(*cut, partial(solve_center, anchor)) if cut else []
    if not parts:
        _by_blocks_or_pulls(proofs, wanted, budget)
    for part in reversed(parts):  # the upper half is the harder, and leaves the other less
        if (wanted & ~part.removable()).any():
            _by_groups(part, wanted & ~part.removable(), budget, cuts - 1)
        wanted = wanted & part.removable()


def _by_blocks_or_pulls(proofs: Proofs, wanted: Tensor, budget: Budget) -> None:
    anchor, searches = proofs.anchor, [_by_blocks, _by_pulls]
    low = anchor.shift.bounds(anchor.nominal)[0]
    if anchor.loss.dual_curvature and (anchor.high <= SMALL_RANGE * low).all():
        searches.reverse()
    for attempt in searches:
        budget.renew()
        attempt(proofs, wanted & ~proofs.removable(), budget)
        if (wanted & proofs.removable()).sum() > ENOUGH * wanted.sum():
            return


def _by_blocks(proofs: Proofs, wanted: Tensor, budget: Budget) -> None:
    anchor = proofs.anchor
    if level_set.affordable(anchor, budget) and (blocks := bound_by_blocks(anchor, budget)):
        _level_sets(proofs, wanted, budget, blocks)


def _by_pulls(proofs: Proofs, wanted: Tensor, budget: Budget) -> None:
    if len(proofs.anchor.beta) > NARROW or is_promising(proofs.anchor):
        _level_sets(proofs, wanted, budget, by_groups=True)


def _absorption(proofs: Proofs, wanted: Tensor, budget: Budget) -> None:
    if len(proofs.anchor.beta) > NARROW and applies(proofs.anchor):
        proposal = propose_absorption(proofs.anchor, budget)
        if proposal is not None:
            proofs.by_absorption(proposal)
