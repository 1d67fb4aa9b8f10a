"""`screen_samples`: the public door to the sample rules."""

from typing import Any

from drss_dl.errors import unknown_name
from drss_dl.inputs import check_number, check_samples, check_weights
from drss_dl.limits import CLEARANCE
from drss_dl.screening.anchor import Anchor
from drss_dl.screening.certificate import Certificate
from drss_dl.screening.paper import paper_margins
from drss_dl.screening.sphere import Sphere
from drss_dl.shifts import Shift, check_shift
from drss_dl.svm.block_ascent import MAX_ITER, TOLERANCE, solve
from drss_dl.svm.fit import warn_unless_converged
from drss_dl.svm.losses import get_loss
from drss_dl.svm.problem import Problems, with_intercept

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
    tol: float = TOLERANCE,
    max_iter: int = MAX_ITER,
) -> Certificate:
    """Find samples whose margin exceeds 1 at the SVM's optimum, for all weights in `shift`."""
    samples = check_samples(X, y)
    lam = check_number(lam, "lam", positive=True)
    nominal = check_weights(sample_weight, len(samples), samples.X.device)
    check_shift(shift, nominal)
    check_rule(rule)
    features = with_intercept(samples.X)
    problems = Problems.untilted(features, samples.signs, nominal, lam, get_loss(loss))
    fit = solve(problems, tol=tol, max_iter=max_iter)
    warn_unless_converged(fit.gap, tol)
    rows = features * samples.signs[0, :, None]
    anchor = Anchor(rows, nominal, shift, lam, problems.loss, fit.beta[0], fit.dual[0])
    removable = by_paper = paper_margins(anchor) > 1 + CLEARANCE
    sphere = Sphere(anchor)
    if rule != "paper":
        removable = by_paper | (sphere.margins() > 1 + CLEARANCE)
    return Certificate(
        removable=samples.send_home(removable),
        critical_radius=samples.send_home(sphere.critical_scales() * shift.radius),
        margins=samples.send_home(fit.margins[0]),
        nominal_weights=samples.send_home(nominal.clone()),
        coef=samples.send_home(fit.beta[0, :-1]),
        intercept=samples.send_home(fit.beta[0, -1]),
        lam=lam,
        loss=loss,
        shift=shift,
        rule=rule,
        classes=samples.classes,
        fingerprint=samples.fingerprint,
        paper_rate=by_paper.double().mean().item(),
        gap=fit.gap.max().item(),
    )
