"""Certifying a kept set again after a change, without its deleted samples."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from drss_dl._support.inputs import moved_fields, working_device
from drss_dl._support.precision import no_autocast
from drss_dl.arithmetic.rounding import require_in_range
from drss_dl.keeping.fitting import EMPTY_PAIR, has_empty_pair
from drss_dl.keeping.kept_samples import KeptSamples
from drss_dl.keeping.outlook import optima_along
from drss_dl.keeping.placing import under
from drss_dl.screening.problems import (
    Method,
    claim_of,
    enclose_problems,
    screen_problems,
    solve_anchors,
)
from drss_dl.screening.proof.group.curvature import Ellipsoids
from drss_dl.screening.proof.guard import TAIL
from drss_dl.screening.proof.optima import Enclosed
from drss_dl.screening.proof.renewal import Fences, carries_over
from drss_dl.screening.rules import RULES
from drss_dl.screening.search.goal import Directions
from drss_dl.screening.search.guard import best_shrink

SEARCH = Method(RULES)
PRECISION = 0.03  # of the solves, in margins
HALVINGS = 4  # of the shift, that the advice tries


class Renewal(NamedTuple):
    """The tables are (K, k), of the kept samples."""

    kept: Any  # with its new certificate
    settled: Tensor  # (k,) which stay on one side of the margin, in each of their problems
    inside: Tensor  # where that is the inner side
    optima: Tensor  # (P, M, d) along the shift


class Lapse(NamedTuple):
    """What would have renewed a certificate."""

    scale: float | None  # of the shift, at which it can be proven
    share: float | None  # about so many of all samples, had they been kept


def why_never_renewed(kept: KeptSamples) -> str:
    if kept.unguarded:
        return f"the deleted samples have no guard, since {kept.unguarded}"
    if has_empty_pair(kept):
        return EMPTY_PAIR
    if kept.model.kernel or kept.lapsed_shift is None:
        return "it is for a kernel, or for a shift that says something of each single sample"
    if under(kept, kept.lapsed_shift) is None:
        return "some samples' groups or weights are not known, or differ within one mean"
    return ""


def renewed(kept: KeptSamples, method: Method, device: torch.device) -> Renewal | None:
    """Under the shift that has lapsed, if that can be proven."""
    if (
        why_never_renewed(kept)
        or (optima := (held := _Held(kept, method, device)).proven()) is None
    ):
        return None
    method, own = method._replace(both_sides=kept.merge), slice(len(kept))
    tally = screen_problems(held.anchors, method).tally.of(held.anchors.claim)
    later = replace(held.kept, needed=~tally.removable()[own].cpu(), lapsed_shift=None)
    return Renewal(later, tally.settled()[own], tally.inner_sides()[:, own], optima)


def lapse_of(
    kept: KeptSamples, earlier: KeptSamples, method: Method, device: torch.device
) -> Lapse:
    """For a kept set that `renewed` could try, and failed on."""
    assert kept.lapsed_shift is not None
    scales = (2.0**-count for count in range(1, HALVINGS + 1))
    smaller = ((own, replace(kept, lapsed_shift=kept.lapsed_shift.scaled(own))) for own in scales)
    found = (scale for scale, own in smaller if _Held(own, method, device).proven() is not None)
    before = replace(kept, guards=earlier.guards)
    return Lapse(next(found, None), _Held(before, method, device).share_needed(earlier))


class _Held:
    """The kept samples and the means, as a task under the shift."""

    def __init__(self, kept: KeptSamples, method: Method, device: torch.device) -> None:
        assert kept.lapsed_shift is not None
        later, place = under(kept, kept.lapsed_shift), working_device(device)
        assert later is not None
        X, targets, nominal, _, shift, errors, values = replace(later, needed=None).stand_ins()
        assert shift is not None
        task = kept.task_of(X, targets, values, place)
        require_in_range(later.lam, features=task.features)
        self.anchors = solve_anchors(
            task, claim_of(task, nominal.to(place), shift, later.lam), None
        )
        self.kept, self.errors = later, None if errors is None else errors.to(place)
        self.guards = [moved_fields(guard, place) for guard in kept.guards]
        rules = [rule for rule in RULES[1:] if rule.name != "rectangles"]  # which know no fence
        self.method = method._replace(rules=rules)

    def proven(self) -> Tensor | None:
        """Some optima along the shift, which are tried first, if all are the full data's."""
        optima = []
        with no_autocast(self.anchors.features.device):
            for number, own in enumerate(optima_along(self.anchors)):
                if not self._used(number, Ellipsoids.at(own)).max() < 1:
                    return None
                optima.append(own)
            terms = self.anchors.claim, self._regions(), self.guards, self.errors, best_shrink
            holds = not self.guards or carries_over(*terms)
        return torch.stack(optima) if holds else None

    def share_needed(self, earlier: KeptSamples) -> float | None:
        """With so much more headroom, the same fences would have held. Older guards cannot say."""
        step = 0
        for region in self._regions():
            for guard in self.guards:
                own = Fences.of(guard, region.problem, best_shrink)
                while step < TAIL:
                    level = 1 if guard.tail is None else guard.tail[region.problem, :, step]
                    if own.used_by(region, level=level) < 1:
                        break
                    if guard.tail is None:
                        return None
                    step += 1
        gone = len(earlier.deleted_indices) / earlier.n_total * (1 - step / TAIL)
        return math.ceil(100 * (1 - gone)) / 100 if step else None

    def _regions(self) -> Iterator[Enclosed]:
        goal = Directions(PRECISION, room_used=self._used)
        return (own.enclosed() for own in enclose_problems(self.anchors, self.method, goal))

    def _used(self, problem: int, pieces: Ellipsoids) -> Tensor:
        """For each, the ρ of its best fence in the worst guard."""
        fenced = (Fences.of(guard, problem, best_shrink) for guard in self.guards)
        found = [own.used_by_ellipsoids(pieces).amin(1) for own in fenced]
        return torch.stack([torch.zeros_like(pieces.error), *found]).amax(0)
