"""`screen_features`: the columns that no covered weights can bring into the sparse SVM."""

import warnings
from typing import Any

import torch
from torch import Tensor

from drss_dl._support.inputs import check_number, check_samples, check_weights
from drss_dl.arithmetic.rounding import require_in_range
from drss_dl.screening.certificate import FeatureCertificate
from drss_dl.screening.proof.features import feature_rule
from drss_dl.screening.rules import check_rule
from drss_dl.shifts import Shift, check_shift
from drss_dl.svm.accuracy import warn_unless_converged
from drss_dl.svm.block_ascent import MAX_ITER, TOLERANCE
from drss_dl.svm.l1 import SparseProblem, SparseSolution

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
    """Find the columns whose coefficient in `fit_l1_svm` is zero under all covered weights.

    Args:
        X: (n, d) embeddings or features: a tensor, an array, or anything that converts to one.
        y: (n,) labels of any kind. Of two, the greater is the positive class.
        lam: λ > 0. Choose it below `lambda_max`, from which on no column is used.
        shift: the changes of the weights to cover, such as `GroupShift(y, 0.5, 2)`.
        sample_weight: (n,) nominal weights, around which the shift lies. The default is all ones.
        rule: "best" and "sphere" are both the proven rule. The paper's rule has no proof, so
            "paper" reports only those of its columns that the proven rule confirms.
        tol: the relative duality gap at which the solver stops.
        max_iter: the most steps that the solver may take.

    Returns:
        A `FeatureCertificate`, whose `removable` has a flag for each column.

    Raises:
        InputError: if the data or a setting cannot be used. The message names the cause.
    """
    samples = check_samples(X, y)
    lam, tol = check_number(lam, "lam", positive=True), check_number(tol, "tol")
    nominal = check_weights(sample_weight, len(samples), samples.X.device)
    shift = check_shift(shift, nominal).placed_on(samples.X, nominal)
    check_rule(rule)
    require_in_range(lam, features=samples.X, weights=shift.bounds(nominal)[1])
    fits, proven, printed, lam_max = [], [], [], 0.0
    weights = shift.anchor_weights(nominal)
    for signs in samples.signs:
        problem = SparseProblem(samples.X, signs, nominal)
        fits.append(fit := problem.solve(lam, tol, max_iter))
        lam_max = max(lam_max, problem.lambda_max())
        if not torch.allclose(weights, nominal, rtol=1e-12, atol=0):
            problem = SparseProblem(samples.X, signs, weights)
            fit = problem.solve(lam, tol, max_iter)
        proposal = fit.coef, fit.intercept + problem.means @ fit.coef, fit.mass
        proven.append(feature_rule(problem.rows, signs, nominal, shift, lam, proposal))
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
        nominal_weights=nominal.clone(),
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
