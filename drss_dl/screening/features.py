"""`screen_features`: the columns that no covered weights can bring into the sparse SVM."""

import warnings
from typing import Any

import torch
from torch import Tensor

from drss_dl.inputs import check_number, check_samples, check_weights
from drss_dl.limits import CLEARANCE
from drss_dl.screening.certificate import FeatureCertificate
from drss_dl.screening.samples import check_rule
from drss_dl.shifts import Shift, check_shift
from drss_dl.svm.block_ascent import MAX_ITER, TOLERANCE
from drss_dl.svm.fit import warn_unless_converged
from drss_dl.svm.sparse import TINY, SparseProblem, SparseSolution

VANISHING_WEIGHTS = (
    "No feature that varies can be certified, because the shift lets samples inside the margin "
    "lose all their weight, and the bound grows without limit as they do. Use a shift that keeps "
    "weights above zero: a Box or a GroupShift with low > 0, or a ball whose radius is below the "
    "smallest nominal weight."
)


def screen_features(
    X: Any,
    y: Any,
    lam: float,
    shift: Shift,
    sample_weight: Any = None,
    rule: str = "best",
    *,
    tol: float = TOLERANCE,
    max_iter: int = MAX_ITER,
) -> FeatureCertificate:
    """Find columns whose coefficient in `fit_l1_svm` is zero, for all weights in `shift`.

    The arguments are those of `screen_samples`. "best" and "sphere" are both the proven rule.
    The rule that the paper prints has no proof, so "paper" keeps only what the proven one confirms.
    """
    samples = check_samples(X, y)
    lam, tol = check_number(lam, "lam", positive=True), check_number(tol, "tol")
    nominal = check_weights(sample_weight, len(samples), samples.X.device)
    check_shift(shift, nominal)
    check_rule(rule)
    fits, proven, printed, lam_max = [], [], [], 0.0
    weights = shift.anchor_weights(nominal)
    for signs in samples.signs:
        problem = SparseProblem(samples.X, signs, nominal)
        fits.append(fit := problem.solve(lam, tol, max_iter))
        lam_max = max(lam_max, problem.lambda_max())
        if not torch.allclose(weights, nominal, rtol=1e-12, atol=0):
            problem = SparseProblem(samples.X, signs, weights)
            fit = problem.solve(lam, tol, max_iter)
        proven.append(_greatest_pull(problem, fit, lam, shift, nominal) < lam * (1 - CLEARANCE))
        printed.append(_printed_pull(samples.X * signs[:, None], fit, lam, shift, nominal) < lam)
    found = SparseSolution(*(torch.stack(parts).squeeze(0) for parts in zip(*fits, strict=True)))
    warn_unless_converged(found.gap, tol)
    removable = torch.stack(proven).all(0)
    by_paper = removable & torch.stack(printed).all(0)
    vanishing = (shift.bounds(nominal)[0] == 0) & (found.mass * found.slack > 0)
    if vanishing.any() and not removable[(samples.X[0] != samples.X).any(0)].any():
        warnings.warn(VANISHING_WEIGHTS, stacklevel=2)
    return FeatureCertificate(
        removable=samples.send_home(by_paper if rule == "paper" else removable),
        nominal_weights=samples.send_home(nominal.clone()),
        coef=samples.send_home(found.coef),
        intercept=samples.send_home(found.intercept),
        lam=lam,
        lam_max=lam_max,
        shift=shift,
        rule=rule,
        classes=samples.classes,
        fingerprint=samples.fingerprint,
        paper_rate=by_paper.double().mean().item(),
        gap=found.gap.max().item(),
    )


def _greatest_pull(
    problem: SparseProblem, fit: SparseSolution, lam: float, shift: Shift, nominal: Tensor
) -> Tensor:
    """An upper bound on |A_j·u| at every covered optimum: docs/proofs/features.md."""
    columns, slack, allowance = problem.rows.T, fit.slack, 4 * problem.rounding
    center, (low, high) = shift.center(nominal), shift.bounds(nominal)
    mass = problem.feasible(fit.mass * ((low > 0) & (slack > 0)), lam)

    def greatest(scores: Tensor) -> Tensor:
        return scores @ center + shift.support(nominal, scores)

    # Σ (2wr − u)²/(4w), apart for the samples whose weight may vanish, where it is Σ wr².
    scale = (low > 0) / (low + TINY).sqrt()
    offset = (center * slack - mass / 2).abs() + allowance * (high * slack + mass)
    steady = shift.max_norm(nominal, scale * slack) + (scale * offset).norm()
    penalty = lam * fit.coef.abs().sum()
    fixed_gap = penalty + mass @ (slack - 1) + allowance * (penalty + mass @ (slack + 1))
    squared = steady.square() + greatest((low == 0) * slack.square()) + 2 * fixed_gap.relu()
    middle = (columns @ (mass / 2 + center * slack)).abs() + shift.support(nominal, columns * slack)
    bound = middle + (squared * greatest(columns.square())).sqrt()
    return bound * (1 + allowance) + allowance * (columns.abs() @ (mass + high * slack))


def _printed_pull(
    rows: Tensor, fit: SparseSolution, lam: float, shift: Shift, nominal: Tensor
) -> Tensor:
    """The paper's expression. It bounds nothing: its dual point is infeasible once w moves."""
    center, dual = shift.center(nominal), 2 * fit.slack
    per_weight = dual * (fit.slack - 1)
    gap = center @ per_weight + shift.support(nominal, per_weight) + lam * fit.coef.abs().sum()
    radius = (4 * gap.relu() / shift.bounds(nominal)[0].min()).sqrt()
    lengths = (rows.T * center).norm(dim=1) + shift.max_norm(nominal, rows.T)
    pull = ((center * dual) @ rows).abs() + shift.support(nominal, rows.T * dual)
    return pull + lengths * radius
