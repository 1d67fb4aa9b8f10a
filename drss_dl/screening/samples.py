"""`screen_samples`: the public door to the sample rules."""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from drss_dl.errors import unknown_name
from drss_dl.inputs import check_number, check_samples, check_weights
from drss_dl.screening.anchor import Anchor
from drss_dl.screening.certificate import Certificate
from drss_dl.screening.effort import allowed_work, budgets
from drss_dl.screening.group import group_rule
from drss_dl.screening.level_set import level_set_rule
from drss_dl.screening.paper import paper_critical_scales, paper_rule
from drss_dl.screening.sphere import Sphere
from drss_dl.shifts import Shift, check_shift
from drss_dl.svm.block_ascent import MAX_ITER, TOLERANCE, solve
from drss_dl.svm.fit import warn_unless_converged
from drss_dl.svm.kernels import Kernel
from drss_dl.svm.task import Task

RULES = ("paper", "sphere", "best")


def check_rule(rule: str) -> str:
    if rule not in RULES:
        raise unknown_name("rule", rule, RULES)
    return rule


def screen_samples(
    X: Any,
    y: Any,
    lam: float,
    shift: Shift,
    sample_weight: Any = None,
    loss: str = "hinge",
    rule: str = "best",
    *,
    kernel: Kernel | str | None = None,
    effort: float = 1.0,
    progress: bool = True,
    tol: float = TOLERANCE,
    max_iter: int = MAX_ITER,
) -> Certificate:
    """Find samples whose margin exceeds 1 at the SVM's optimum, for all weights in `shift`.

    Args:
        X, y, lam, loss, kernel: as for `fit_svm`, with one λ. With more than two classes, a
            sample is removable only if it is so for each class against the rest.
        shift: the weights to cover, such as `Box(0.9, 1.1)`.
        sample_weight: (n,) nominal weights, around which `shift` lies. The default is all ones.
        rule: "paper", "sphere", or "best", which is the union of all rules that apply.
        effort: scales the work that "best" may do. Any effort gives a valid certificate.
        progress: whether to show a bar once screening has taken a second.
        tol, max_iter: as for `fit_svm`. A solver stopped early proves less, never wrongly.
    """
    check_shift(shift)
    check_rule(rule)
    screener = Screener(X, y, lam, sample_weight, loss, kernel, tol=tol, max_iter=max_iter)
    return screener.certify(shift, rule, effort=effort, progress=progress)


class Screener:
    """A problem solved once, to be certified under any number of shifts."""

    def __init__(
        self,
        X: Any,
        y: Any,
        lam: float,
        sample_weight: Any = None,
        loss: str = "hinge",
        kernel: Kernel | str | None = None,
        *,
        tol: float = TOLERANCE,
        max_iter: int = MAX_ITER,
    ) -> None:
        samples = check_samples(X, y)
        self.lam = check_number(lam, "lam", positive=True)
        self.nominal = check_weights(sample_weight, len(samples), samples.X.device).clone()
        self.tol, self.max_iter = check_number(tol, "tol"), max_iter
        self.task = Task.of(samples, loss, kernel)
        self.problems = self.task.problems(self.nominal, self.lam)
        self.fit = solve(self.problems, tol=self.tol, max_iter=max_iter)
        warn_unless_converged(self.fit.gap, self.tol, stacklevel=4)

    def certify(
        self, shift: Shift, rule: str = "best", *, effort: float = 1.0, progress: bool = False
    ) -> Certificate:
        check_shift(shift, self.nominal)
        work = allowed_work(check_number(effort, "effort"), *self.task.features.shape)
        anchors = self.anchors(shift)
        # A copy of each anchor holds its large intermediate values, and is then let go.
        verdicts = zip(*(_closed_forms(replace(anchor), rule) for anchor in anchors), strict=True)
        by_paper, proven, critical = map(torch.stack, verdicts)
        if rule == "best":
            _prove_more(anchors, proven, work, progress)
        removable = proven.all(0)
        just_beyond = math.nextafter(shift.radius, math.inf)
        critical = critical.amin(0).maximum(removable.double() * just_beyond)
        task, home = self.task, self.task.samples.send_home
        coef, intercept = task.coefficients(self.problems, self.fit)
        return Certificate(
            removable=home(removable),
            critical_radius=home(critical),
            margins=home(self.fit.margins.amin(0)),
            nominal_weights=home(self.nominal),
            coef=home(coef.reshape(*task.class_shape, -1)),
            intercept=home(intercept.reshape(task.class_shape)),
            lam=self.lam,
            loss=task.loss.name,
            kernel=task.kernel,
            shift=shift,
            rule=rule,
            classes=task.samples.classes,
            fingerprint=task.samples.fingerprint,
            paper_rate=by_paper.all(0).double().mean().item(),
            gap=self.fit.gap.max().item(),
        )

    def anchors(self, shift: Shift) -> list[Anchor]:
        """Each class's problem, solved where the shift's rules start."""
        task, fit, weights = self.task, self.fit, shift.anchor_weights(self.nominal)
        if not torch.allclose(weights, self.nominal, rtol=1e-12, atol=0):
            problems = task.problems(weights, self.lam)
            fit = solve(problems, fit.point, tol=self.tol, max_iter=self.max_iter)
        terms = self.nominal, shift, self.lam, task.loss
        slack = self._kernel_slack(shift) if task.kernel else 0.0
        return [
            Anchor(task.features, signs, *terms, beta, dual, slack)
            for signs, beta, dual in zip(task.signs, fit.beta, fit.dual, strict=True)
        ]

    def _kernel_slack(self, shift: Shift) -> Tensor:
        """How far the factorisation's error can move each margin: docs/proofs/kernels.md."""
        task, high = self.task, shift.bounds(self.nominal)[1]
        mass = high.norm() if task.loss.dual_is_capped else 2 * (high.max() * high.sum()).sqrt()
        moved = task.features.norm(dim=1) * (2 * task.kernel_error) ** 0.5 + task.kernel_error
        return moved * mass / self.lam


def _closed_forms(anchor: Anchor, rule: str) -> tuple[Tensor, Tensor, Tensor]:
    """The paper's verdicts, the verdicts of `rule` so far, and the critical radii."""
    by_paper = paper_rule(anchor)
    yardstick = anchor.shift.yardstick()
    measured = anchor if yardstick is anchor.shift else replace(anchor, shift=yardstick)
    if rule == "paper":
        proven, scales = by_paper, paper_critical_scales(measured)
    else:
        sphere = Sphere(anchor)
        proven = by_paper | sphere.removable()
        scales = (sphere if measured is anchor else Sphere(measured)).critical_scales()
    return by_paper, proven, (scales * yardstick.radius).nan_to_num(0, posinf=math.inf)


def _prove_more(anchors: list[Anchor], proven: Tensor, work: float, progress: bool) -> None:
    """Add to (K, n) `proven`, class by class, on the samples that no class has ruled out."""
    alive = torch.stack([replace(anchor).spare > 0 for anchor in anchors]).all(0)
    with budgets(work, len(anchors), progress) as each_budget:
        for anchor, done, budget in zip(map(replace, anchors), proven, each_budget, strict=True):
            wanted = alive & ~done
            if wanted.any():
                found, hopeful = group_rule(anchor, wanted, budget)
                done |= found
                wanted = hopeful & ~found
                # After the group rule, a few stragglers are not worth a search of their own.
                if wanted.sum() > found.sum() / 10:
                    done |= level_set_rule(anchor, wanted, budget)
            alive &= done
