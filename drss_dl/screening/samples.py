"""`screen_samples`: the public door to the sample rules."""

from dataclasses import replace
from typing import Any

import torch

from drss_dl._support.errors import InputError, unknown_name
from drss_dl._support.inputs import (
    CPU,
    announced_device,
    check_labels,
    check_lam,
    check_number,
    check_samples,
    check_weights,
    class_weighted,
    device_of,
)
from drss_dl._support.parallel import Workers, check_jobs
from drss_dl._support.rounding import CLEARANCE, require_in_range
from drss_dl._support.stored_rows import StoredRows, is_streamed
from drss_dl.screening.advice import advise
from drss_dl.screening.certificate import Certificate
from drss_dl.screening.problems import Anchors, Outcome, screen_problems
from drss_dl.screening.search.effort import TaskBudget
from drss_dl.screening.stream import Terms, sampled_lam, screen_stored
from drss_dl.screening.strength import cross_validated_lam
from drss_dl.screening.working_set import DEFAULT_LIMIT, StoredSamples
from drss_dl.shifts import RegionShift, Shift, check_shift
from drss_dl.svm.accuracy import warn_unless_accurate
from drss_dl.svm.block_ascent import MAX_ITER, TOLERANCE
from drss_dl.svm.classes import check_scheme
from drss_dl.svm.kernels import Kernel, check_kernel
from drss_dl.svm.losses import get_loss
from drss_dl.svm.task import Task

RULES = ("paper", "sphere", "best")


def check_rule(rule: str) -> str:
    if rule not in RULES:
        raise unknown_name("rule", rule, RULES)
    return rule


def check_memory_limit(gigabytes: float | None) -> float:
    """In bytes."""
    if gigabytes is None:
        return DEFAULT_LIMIT
    return 1e9 * check_number(gigabytes, "memory_limit, in GB,", positive=True)


def screen_samples(
    X: Any,
    y: Any,
    lam: float | str,
    shift: Shift,
    sample_weight: Any = None,
    loss: str = "hinge",
    rule: str = "best",
    *,
    kernel: Kernel | str | None = None,
    multi_class: str = "ovr",
    class_weight: Any = None,
    effort: float = 1.0,
    n_jobs: Workers = None,
    memory_limit: float | None = None,
    advice: bool = True,
    progress: bool = True,
    tol: float = TOLERANCE,
    max_iter: int = MAX_ITER,
) -> Certificate:
    """Find the samples that the SVM will not need under any weights that `shift` covers.

    A memory-mapped X of more than 2²² numbers is scanned, and only the rows near the margin are
    held in memory. A solver that stops early proves less, but nothing wrong.

    Args:
        X: (n, d) embeddings or features: a tensor, an array, or anything that converts to one. The
            work is done on its device.
        y: (n,) labels of any kind. Of two, the greater is the positive class.
        lam: λ > 0, the strength of the penalty. scikit-learn's C is 1/λ. "auto" chooses it by
            cross-validation.
        shift: the changes of the weights to cover, such as `GroupShift(y, 0.5, 2)`.
        sample_weight: (n,) nominal weights, around which the shift lies. The default is all ones.
        loss: "hinge" or "squared_hinge".
        rule: "best" uses every rule that applies. "sphere" and "paper" are instant, but need a
            large λ.
        kernel: a `Kernel` or its name. The default is linear.
        multi_class: "ovr" fits each class against the rest. "ovo" fits each pair of classes, which
            certifies far more.
        class_weight: "balanced", or a factor for each class named. It multiplies the weights.
        effort: scales the work that "best" may do. Any effort gives a valid certificate.
        n_jobs: how many processes share the work, -1 for one a core, or "ray" for Ray tasks. It
            never changes the result.
        memory_limit: the GB that a scanned X may take, by default 4. Giving it makes any X be
            scanned.
        advice: whether a small certificate says why it is small, and names a shift that does
            better.
        progress: whether to show a bar once the work has taken a second.
        tol: the relative duality gap at which the solver stops.
        max_iter: the most steps that the solver may take.

    Returns:
        A `Certificate`, whose `removable` has a flag for each sample.

    Raises:
        InputError: if the data or a setting cannot be used. The message names the cause.

    Examples:
        >>> from sklearn.datasets import make_blobs
        >>> X, y = make_blobs(400, centers=2, random_state=0)
        >>> certificate = screen_samples(X, y, lam=10, shift=GroupShift(y, 0.5, 2))
        >>> certificate.rate > 0.5
        True
    """
    check_shift(shift)
    check_rule(rule)
    if memory_limit is not None and check_kernel(kernel):
        raise InputError("A kernel holds all samples at once, so it takes no memory_limit.")
    if (memory_limit is not None or is_streamed(X)) and not check_kernel(kernel):
        rows = StoredRows.of(X).scanned_by(check_jobs(n_jobs), progress)
        home = device_of(X)
        rows = rows.on(announced_device(home, stacklevel=2)) if home != CPU else rows
        classes, targets = check_labels(y, len(rows))
        scheme = check_scheme(multi_class, len(classes))
        samples = StoredSamples(rows, targets, classes, get_loss(loss).name, scheme)
        weights = check_weights(sample_weight, len(rows), CPU)
        nominal = class_weighted(class_weight, classes, targets, weights).clone()
        shift, lam = check_shift(shift, nominal), check_lam(lam)
        limits = {"tol": check_number(tol, "tol"), "max_iter": max_iter}
        effort, limit = check_number(effort, "effort"), check_memory_limit(memory_limit)
        lam = sampled_lam(samples, nominal) if isinstance(lam, str) else lam
        shift = shift.placed_on(rows, nominal)  # type: ignore[arg-type]  # it is read by slices
        terms = Terms(nominal, lam, shift, rule, effort, limits)
        found = screen_stored(samples, terms, limit).to(home)
        return found if advice else replace(found, advice="")
    screener = Screener(
        X,
        y,
        lam,
        sample_weight,
        loss,
        kernel,
        multi_class=multi_class,
        class_weight=class_weight,
        tol=tol,
        max_iter=max_iter,
    )
    return screener.certify(
        shift, rule, effort=effort, n_jobs=n_jobs, advice=advice, progress=progress
    )


class Screener:
    """A problem that is solved once, in memory, and then certified under any number of shifts.

    Args:
        X: (n, d) embeddings or features: a tensor, an array, or anything that converts to one.
        y: (n,) labels of any kind. Of two, the greater is the positive class.
        lam: λ > 0, the strength of the penalty. scikit-learn's C is 1/λ. "auto" chooses it by
            cross-validation.
        sample_weight: (n,) nominal weights, around which the shift lies. The default is all ones.
        loss: "hinge" or "squared_hinge".
        kernel: a `Kernel` or its name. The default is linear.
        multi_class: "ovr" fits each class against the rest. "ovo" fits each pair of classes, which
            certifies far more.
        class_weight: "balanced", or a factor for each class named. It multiplies the weights.
        tol: the relative duality gap at which the solver stops.
        max_iter: the most steps that the solver may take.

    Raises:
        InputError: if the data or a setting cannot be used. The message names the cause.
    """

    def __init__(
        self,
        X: Any,
        y: Any,
        lam: float | str,
        sample_weight: Any = None,
        loss: str = "hinge",
        kernel: Kernel | str | None = None,
        *,
        multi_class: str = "ovr",
        class_weight: Any = None,
        tol: float = TOLERANCE,
        max_iter: int = MAX_ITER,
    ) -> None:
        samples = check_samples(X, y)
        lam, weights = check_lam(lam), check_weights(sample_weight, len(samples), samples.X.device)
        self.nominal = class_weighted(
            class_weight, samples.classes, samples.targets, weights
        ).clone()
        self.tol, self.max_iter = check_number(tol, "tol"), max_iter
        self.task = Task.of(samples, loss, kernel, multi_class)
        terms = {"loss": loss, "kernel": self.task.kernel, "multi_class": multi_class}
        self.lam = (
            cross_validated_lam(samples, self.nominal, **terms) if isinstance(lam, str) else lam
        )
        require_in_range(self.lam, features=self.task.features, weights=self.nominal)
        self.fit = self.task.solve(self.nominal, self.lam, tol=self.tol, max_iter=max_iter)
        warn_unless_accurate(self.fit, self.lam, self.task.features, self.tol, stacklevel=4)

    def certify(
        self,
        shift: Shift,
        rule: str = "best",
        *,
        effort: float = 1.0,
        n_jobs: Workers = None,
        advice: bool = False,
        progress: bool = False,
    ) -> Certificate:
        """Screen the samples under one shift.

        Args:
            shift: the changes of the weights to cover, such as `GroupShift(y, 0.5, 2)`.
            rule: "best" uses every rule that applies. "sphere" and "paper" are instant, but need a
                large λ.
            effort: scales the work that "best" may do. Any effort gives a valid certificate.
            n_jobs: how many processes share the work, -1 for one a core, or "ray" for Ray tasks. It
                never changes the result.
            advice: whether a small certificate says why it is small, and names a shift that does
                better.
            progress: whether to show a bar once the work has taken a second.

        Returns:
            The `Certificate` that `screen_samples` would give.
        """
        rule, effort, n_jobs = check_rule(rule), check_number(effort, "effort"), check_jobs(n_jobs)
        (n, d), shift = self.task.features.shape, self._placed(shift)
        budget = TaskBudget.of(effort, n, d, len(self.task))
        outcome = screen_problems(self.anchors(shift), rule, budget, n_jobs, progress)

        def screen(smaller: Shift, work: float) -> Outcome:
            # Twice the reach, since a smaller shift may have another centre.
            within_reach = smaller.radius <= 2 * outcome.closed_reach
            terms = rule, TaskBudget(effort, work), n_jobs, progress
            return screen_problems(self.anchors(smaller), *terms, closed_forms=within_reach)

        task, home = self.task, self.task.samples.send_home
        margins = self.fit.margins[0].amin(0)
        outside = margins > 1 + CLEARANCE
        coef, intercept = task.coefficients(self.nominal, self.lam, self.fit)
        return Certificate(
            removable=home(outcome.removable),
            critical_radius=outcome.critical_radius,
            margins=home(margins),
            nominal_weights=self.nominal.clone(),
            coef=home(coef.reshape(*task.class_shape, -1)),
            intercept=home(intercept.reshape(task.class_shape)),
            lam=self.lam,
            loss=task.loss.name,
            kernel=task.kernel,
            multi_class=task.multi_class,
            shift=shift,
            rule=rule,
            classes=task.samples.classes,
            fingerprint=task.samples.fingerprint,
            paper_rate=outcome.by_paper.double().mean().item(),
            gap=self.fit.gap.max().item(),
            advice=advise(task, shift, rule, outside, outcome, screen) if advice else "",
        )

    def anchors(self, shift: Shift) -> Anchors:
        """Each two-class problem, solved where the shift's rules start."""
        shift = self._placed(shift)
        require_in_range(self.lam, weights=shift.bounds(self.nominal)[1])
        fit, weights = self.fit, shift.anchor_weights(self.nominal)
        if not torch.allclose(weights, self.nominal, rtol=1e-12, atol=0):
            fit = self.task.solve(
                weights, self.lam, fit.point, tol=self.tol, max_iter=self.max_iter
            )
        return Anchors(self.task, fit, self.nominal, shift, self.lam)

    def _placed(self, shift: Shift) -> Shift:
        kernel = self.task.kernel
        if isinstance(shift, RegionShift) and kernel and kernel.name == "precomputed":
            raise InputError("Regions need embeddings, which a precomputed kernel does not give.")
        return check_shift(shift, self.nominal).placed_on(self.task.samples.X, self.nominal)
