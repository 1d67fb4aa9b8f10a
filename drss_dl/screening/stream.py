"""A certificate for samples on disk: prove a region on a working set, and scan the rest."""

import math
from itertools import count
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from drss_dl._support.inputs import CPU, Samples
from drss_dl._support.rounding import require_in_range
from drss_dl.screening.advice import FEW
from drss_dl.screening.certificate import Certificate
from drss_dl.screening.problems import Anchors, screen_problems
from drss_dl.screening.proof.optima import Body, Optima
from drss_dl.screening.proof.paper import paper_body
from drss_dl.screening.proof.scan import FLOOR, Margins, premises_hold
from drss_dl.screening.search.effort import Budget, TaskBudget
from drss_dl.screening.search.hull import Aim
from drss_dl.screening.search.optima import enclose, sphere_only
from drss_dl.screening.search.plan import NARROW
from drss_dl.screening.strength import cross_validated_lam
from drss_dl.screening.working_set import COPIES, StoredSamples, WorkingSet
from drss_dl.shifts import Shift, restrict
from drss_dl.svm.accuracy import warn_unless_accurate
from drss_dl.svm.problem import Solution
from drss_dl.svm.task import Task

FIRST_VALUES = 2**22  # in the first sample of rows
FIRST_SHARE = 0.01  # if that is more
FIRST_OF_EACH_CLASS = 8
FIRST_HEADROOM, HEADROOM = 0.15, 0.1  # beyond the margin: the rows up to there are held too
SETTLED = 0.01  # the share of the working set that a rough scan may still find inside the margin
LOSSES_OF_RATE = 0.005, 0.04  # what the region's looseness may cost: at first, and after long work
FINEST = 0.01  # precision
WORTH_REFINING = 0.005  # the share of the samples in doubt, from which the rules go on in memory
REFINING_COPIES = 12
REFINED_VALUES = 2**21  # of wide rows under a few factors, where the rules gain little on the scan
ROUGH_EFFORT = 0.1
ROUGH = 1e-6


class Terms(NamedTuple):
    nominal: Tensor
    lam: float
    shift: Shift
    rule: str
    effort: float
    limits: dict[str, Any]  # the solver's


class Solved(NamedTuple):
    """For the working set."""

    anchors: Anchors
    nominal: Solution


def first_sample(samples: StoredSamples, values: int = FIRST_VALUES) -> Tensor:
    """A mask of rows that are spread over the whole file, with some of each class."""
    n, targets = len(samples.X), samples.targets
    drawn = np.random.default_rng(0).choice(n, min(n, values // samples.X.width + 1), replace=False)
    chosen = torch.zeros_like(targets, dtype=torch.bool).index_fill(0, torch.from_numpy(drawn), 1)
    for target in range(len(samples.classes)):
        chosen[(targets == target).nonzero()[:FIRST_OF_EACH_CLASS, 0]] = True
    return chosen


def sampled_lam(samples: StoredSamples, nominal: Tensor) -> float:
    """By cross-validation on a sample, whose weights stand for all the rows."""
    chosen = first_sample(samples).nonzero()[:, 0]
    X = samples.X[chosen].to(samples.X.device).double()
    own = Samples(X, samples.targets[chosen].to(X.device), samples.classes, CPU)
    terms = {"loss": samples.loss, "kernel": None, "multi_class": samples.multi_class}
    return cross_validated_lam(own, nominal[chosen].to(X.device) * len(nominal) / len(X), **terms)


def screen_stored(samples: StoredSamples, terms: Terms, limit: float) -> Certificate:
    working = WorkingSet(samples, limit)
    require_in_range(terms.lam, weights=terms.nominal.maximum(terms.shift.bounds(terms.nominal)[1]))
    fingerprint = samples.X.fingerprint(samples.targets)
    precisions = _gather(working, terms)
    # Narrow rows that can all be held need only a rough region, since `_refined` does far better.
    roomy = samples.bytes_needed(len(samples.X), REFINING_COPIES) <= limit
    scale = ROUGH_EFFORT if roomy and samples.X.width <= NARROW else 1
    for_region = terms._replace(effort=scale * terms.effort)
    while True:
        held, solved = working.held.clone(), _solve(working, terms, terms.lam)
        regions = [_regions(solved, for_region, *precisions), _models(solved), _papers(solved)]
        fit, shape = solved.nominal, solved.anchors.task.class_shape
        warn_unless_accurate(fit, terms.lam, solved.anchors.task.features, terms.limits["tol"], 4)
        del solved
        found = working.scan(regions, 1 + HEADROOM / 2)
        if premises_hold(found.in_premises, held):
            break
    proven, margins, by_paper = found.in_regions
    removable = _refined(working, terms, found, (proven > FLOOR) | (by_paper > FLOOR))
    beta = fit.beta[0].cpu()
    return Certificate(
        removable=removable,
        critical_radius=removable.double() * math.nextafter(terms.shift.radius, math.inf),
        margins=margins.clone(),
        nominal_weights=terms.nominal,
        coef=beta[:, :-1].reshape(*shape, -1).clone(),
        intercept=beta[:, -1].reshape(shape).clone(),
        lam=terms.lam,
        loss=samples.loss,
        kernel=None,
        multi_class=samples.multi_class,
        shift=terms.shift,
        rule=terms.rule,
        classes=samples.classes,
        fingerprint=fingerprint,
        paper_rate=(by_paper > FLOOR).double().mean().item(),
        gap=fit.gap.max().item(),
        advice=_advice(removable, margins),
    )


def _gather(working: WorkingSet, terms: Terms) -> list[float]:
    """Fill the working set by rough rounds. Returns the precisions for `LOSSES_OF_RATE`."""
    samples, n = working.samples, len(working.held)
    working.fetch(first := first_sample(samples, _first_values(working)))
    lam, headroom = terms.lam * int(first.sum()) / n, FIRST_HEADROOM  # it stands for all the rows
    rough = terms._replace(limits=terms.limits | {"tol": max(ROUGH, terms.limits["tol"])})
    for turn in count():
        held, solved = working.held.clone(), _solve(working, rough, lam)
        regions = _regions(solved, terms, math.inf)
        del solved
        if turn == 0:
            working.retain(torch.zeros_like(held))
        least = working.scan([regions], 1 + headroom).in_premises
        if turn == 0:  # so that no class is missing
            working.fetch(first_sample(samples, 0))
        elif turn <= 2:
            working.retain((least <= 1 + 2 * HEADROOM) | first_sample(samples, 0))
        if turn and (~held & (least <= FLOOR)).sum() <= SETTLED * held.sum():
            break
        lam, headroom = terms.lam, HEADROOM
    outside = least[least > FLOOR]
    if not len(outside):
        return [math.inf]
    ranks = (min(len(outside), math.ceil(loss * n)) for loss in LOSSES_OF_RATE)
    return [max(FINEST, outside.kthvalue(rank).values.item() - 1) for rank in ranks]


def _first_values(working: WorkingSet) -> int:
    """At most half of what the limit allows."""
    spare = working.limit - working.samples.bytes_needed(0)
    return int(
        min(max(FIRST_VALUES, FIRST_SHARE * working.samples.X.numel()), spare / (2 * 8 * COPIES))
    )


def _solve(working: WorkingSet, terms: Terms, lam: float) -> Solved:
    task, positions = working.task(), working.positions
    shift = restrict(terms.shift, terms.nominal, positions)
    nominal = terms.nominal[positions].to(task.features.device)
    at_nominal = fit = task.solve(nominal, lam, **terms.limits)
    if not torch.allclose(weights := shift.anchor_weights(nominal), nominal, rtol=1e-12, atol=0):
        fit = task.solve(weights, lam, fit.point, **terms.limits)
    return Solved(Anchors(task, fit, nominal, shift, lam), at_nominal)


def _regions(solved: Solved, terms: Terms, precision: float, passable: float = 0) -> list[Optima]:
    """Their premises include the nominal model, which is then the full data's too."""
    anchors, found = solved.anchors, []
    whole = _budget(anchors.task, terms.effort)
    for number, (anchor, beta) in enumerate(zip(anchors, solved.nominal.beta[0], strict=True)):
        budget = Budget(whole.share(len(anchor.dual), len(beta), 1, len(anchors) - number))
        if terms.rule == "best":
            optima = enclose(anchor, Aim(precision, len(anchors), True, passable), budget)
        elif terms.rule == "sphere":
            optima = sphere_only(anchor)
        else:
            optima = Optima([paper_body(anchor)], [Body.around(anchor.beta)])
        found.append(optima._replace(premises=[*optima.premises, Body.around(beta)]))
        whole.spend(budget.spent)
    return found


def _models(solved: Solved) -> list[Optima]:
    return [Optima([Body.around(beta)], ()) for beta in solved.nominal.beta[0]]


def _papers(solved: Solved) -> list[Optima]:
    return [Optima([paper_body(anchor)], ()) for anchor in solved.anchors]


def _budget(task: Task, effort: float) -> TaskBudget:
    n, d = task.features.shape
    return TaskBudget.of(effort, n, d, len(task))


def _refined(working: WorkingSet, terms: Terms, found: Margins, removable: Tensor) -> Tensor:
    """The samples that are left have the same optima as all, so the usual rules apply to them."""
    samples, left = working.samples, ~removable | working.held
    size, width = int(left.sum()), samples.X.width
    doubtful = (~removable & (found.in_premises > FLOOR)).double().mean()
    factors = terms.shift.factors(terms.nominal)
    tight = factors is not None and (len(factors.low) <= 3 or samples.multi_class == "ovo")
    if (
        terms.rule != "best"
        or doubtful < WORTH_REFINING
        or samples.bytes_needed(size, REFINING_COPIES) > working.limit
        or (tight and width > NARROW and size * width > REFINED_VALUES and doubtful < 0.1)
    ):
        return removable
    working.fetch(left)
    anchors = _solve(working, terms, terms.lam).anchors
    budget, X = _budget(anchors.task, terms.effort), samples.X
    outcome = screen_problems(anchors, "best", budget, X.n_jobs, X.progress)
    return removable | torch.zeros_like(left).masked_scatter(left, outcome.removable.cpu())


def _advice(removable: Tensor, margins: Tensor) -> str:
    removed, outside = int(removable.sum()), int((margins > FLOOR).sum())
    if removed >= FEW * outside:
        return ""
    return (
        f"Only {removed:,} of the {outside:,} samples outside the margin are certified. Try a "
        "smaller shift, or a larger memory_limit, which lets the stronger rules hold more rows."
    )
