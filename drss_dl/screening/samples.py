"""`screen_samples`: the public door to the sample rules."""

from typing import Any

from drss_dl._support.errors import InputError
from drss_dl._support.inputs import (
    check_lam,
    check_number,
    check_samples,
)
from drss_dl._support.parallel import Workers
from drss_dl._support.targets import Target, require_classes, target_for
from drss_dl.arithmetic.rounding import require_in_range
from drss_dl.rows.stored_rows import is_streamed
from drss_dl.screening.certificate import Certificate
from drss_dl.screening.certifier import Certifier, Findings, Scanner, check_time_limit
from drss_dl.screening.problems import Method, Outcome, claim_of, screen_problems, solve_anchors
from drss_dl.screening.proof.anchor import Anchors
from drss_dl.screening.proof.claim import Claim
from drss_dl.screening.rules import check_rule
from drss_dl.screening.search.effort import TaskBudget
from drss_dl.screening.stream import NominalModel
from drss_dl.screening.strength import cross_validated_lam
from drss_dl.screening.working_set import DEFAULT_LIMIT
from drss_dl.shifts import RegionShift, Shift, check_shift
from drss_dl.svm.accuracy import warn_unless_accurate
from drss_dl.svm.block_ascent import MAX_ITER, TOLERANCE
from drss_dl.svm.kernels import Kernel, check_kernel
from drss_dl.svm.task import Task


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
    epsilon: float | Target | None = None,
    kernel: Kernel | str | None = None,
    multi_class: str = "ovr",
    class_weight: Any = None,
    merge: bool = False,
    effort: float = 1.0,
    time_limit: float | None = None,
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
        loss: "hinge", "squared_hinge" or, for a regression on numbers y, "epsilon_insensitive".
        rule: "best" uses every rule that applies. "sphere" and "paper" are instant, but need a
            large λ.
        epsilon: in a regression, the error that costs nothing, in the units of y. By default 0.1.
        kernel: a `Kernel` or its name. The default is linear.
        multi_class: "ovr" fits each class against the rest. "ovo" fits each pair of classes, which
            certifies far more.
        class_weight: "balanced", or a factor for each class named. It multiplies the weights.
        merge: whether to also find the samples that stay inside the margin, which `keep` then
            replaces by their means. It needs the hinge, no kernel, and groups or regions.
        effort: scales the work that "best" may do. Any effort gives a valid certificate.
        time_limit: the seconds after which the search ends, with what it has proven so far. The
            first solve comes on top. The result then depends on the machine's speed.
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
    check_time_limit(time_limit)
    if memory_limit is not None and check_kernel(kernel):
        raise InputError("A kernel holds all samples at once, so it takes no memory_limit.")
    target = target_for(loss, epsilon)
    if memory_limit is not None:
        require_classes(target, "Scanning the rows under a memory_limit")
    terms: dict[str, Any] = {"class_weight": class_weight, "tol": tol, "max_iter": max_iter}
    screener: Certifier
    if (memory_limit is not None or is_streamed(X)) and not (check_kernel(kernel) or target):
        limit = check_memory_limit(memory_limit)
        screener = Scanner(X, y, lam, loss, multi_class, limit, weights=sample_weight, **terms)
    else:
        screener = Screener(
            X, y, lam, sample_weight, loss, kernel, epsilon=target, multi_class=multi_class, **terms
        )
    search: dict[str, Any] = {"effort": effort, "time_limit": time_limit, "n_jobs": n_jobs}
    return screener.certify(shift, rule, advice=advice, progress=progress, merge=merge, **search)


class Screener(Certifier):
    """A problem that is solved once, in memory, and then certified under any number of shifts.

    Args:
        X: (n, d) embeddings or features: a tensor, an array, or anything that converts to one.
        y: (n,) labels of any kind. Of two, the greater is the positive class.
        lam: λ > 0, the strength of the penalty. scikit-learn's C is 1/λ. "auto" chooses it by
            cross-validation.
        sample_weight: (n,) nominal weights, around which the shift lies. The default is all ones.
        loss: "hinge", "squared_hinge" or, for a regression on numbers y, "epsilon_insensitive".
        kernel: a `Kernel` or its name. The default is linear.
        epsilon: in a regression, the error that costs nothing, in the units of y. By default 0.1.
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
        epsilon: float | Target | None = None,
        multi_class: str = "ovr",
        class_weight: Any = None,
        tol: float = TOLERANCE,
        max_iter: int = MAX_ITER,
    ) -> None:
        samples, lam = check_samples(X, y, target_for(loss, epsilon)), check_lam(lam)
        if class_weight:
            require_classes(samples.target, "class_weight")
        self._take(samples, sample_weight, class_weight, tol=tol, max_iter=max_iter)
        self.task, self._home = Task.of(samples, loss, kernel, multi_class), samples.home
        self._loss, self._has_kernel = self.task.loss, self.task.kernel is not None
        terms = {"loss": loss, "kernel": self.task.kernel, "multi_class": multi_class}
        self.lam = (
            cross_validated_lam(samples, self.nominal, **terms) if isinstance(lam, str) else lam
        )
        require_in_range(self.lam, features=self.task.features, weights=self.nominal)
        self.fit = self.task.solve(self.nominal, self.lam, tol=self.tol, max_iter=max_iter)
        warn_unless_accurate(self.fit, self.lam, self.task.features, self.tol, stacklevel=4)

    def anchors(self, shift: Shift) -> Anchors:
        """Each two-class problem, solved where the shift's rules start."""
        return solve_anchors(self.task, self._claim(shift), self.fit, **self._limits)

    def _find(self, claim: Claim, method: Method) -> Findings:
        anchors = solve_anchors(self.task, claim, self.fit, **self._limits)
        outcome = screen_problems(anchors, method)

        def retry(smaller: Shift, work: float) -> Outcome:
            # Twice the reach, since a smaller shift may have another centre.
            within_reach = smaller.radius <= 2 * outcome.closed_reach
            rules = [rule for rule in method.rules if within_reach or rule.stage != "closed"]
            own = method._replace(rules=rules, both_sides=False)
            budget = TaskBudget(method.effort, work, method.deadline)
            return screen_problems(self.anchors(smaller), own, budget)

        model = NominalModel(self.task, self.fit, self.fit.margins[0].amin(0))
        return Findings(outcome, model, self.task.samples.fingerprint, retry)

    def _claim(self, shift: Shift, method: Method | None = None) -> Claim:
        kernel = self.task.kernel
        if isinstance(shift, RegionShift) and kernel and kernel.name == "precomputed":
            raise InputError("Regions need embeddings, which a precomputed kernel does not give.")
        placed = check_shift(shift, self.nominal).placed_on(self.task.samples.X, self.nominal)
        return claim_of(self.task, self.nominal, placed, self.lam)
