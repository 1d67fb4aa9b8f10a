"""The squared-hinge SVM with an L1 penalty and a free intercept.

The interior-point method solves it over a working set of columns, which grows by the columns
that violate optimality.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from drss_dl.arithmetic.rounding import TINY, rounding
from drss_dl.svm.interior_point import InteriorPoint
from drss_dl.svm.losses import Hinge
from drss_dl.svm.problem import with_intercept
from drss_dl.svm.rows import Rows

FIRST_COLUMNS = 32
STEPS_PER_SET = 80
PATIENCE = 8


class SparseSolution(NamedTuple):
    coef: Tensor  # (d,)
    intercept: Tensor  # ()
    slack: Tensor  # (n,) r ≥ max(0, 1 − margin), rounded up
    mass: Tensor  # (n,) u, feasible for the dual; 2wr at the optimum
    objective: Tensor  # ()
    gap: Tensor  # () relative to the objective


class SparseProblem:
    def __init__(self, X: Tensor, signs: Tensor, weights: Tensor) -> None:
        self.signs, self.weights = signs, weights
        # A free intercept absorbs any offset, and centred columns are shorter.
        self.means = weights @ X / (weights.sum() + TINY)
        self.rows = (X - self.means) * signs[:, None]
        self.rounding = rounding(sum(X.shape))

    def lambda_max(self) -> float:
        mass = 2 * self.weights * (1 - self.signs * self._lone_intercept())
        return (mass @ self.rows).abs().max().item()

    def feasible(self, mass: Tensor, lam: float) -> Tensor:
        """Shrink u ≥ 0 until y·u = 0, up to a relative rounding, and every |A_j·u| ≤ λ."""
        positive, negative = mass @ (self.signs > 0).double(), mass @ (self.signs < 0).double()
        own = positive.where(self.signs > 0, negative)
        mass = mass * (positive.minimum(negative) / (own + TINY))
        pull = (mass @ self.rows).abs() + 2 * self.rounding * (mass @ self.rows.abs())
        return mass * (lam / pull.max()).clamp(max=1)

    def solve(self, lam: float, tol: float, max_iter: int) -> SparseSolution:
        d = self.rows.shape[1]
        intercept = self._lone_intercept()
        mass = 2 * self.weights * (1 - self.signs * intercept)
        best = self._assess(self.rows.new_zeros(d), intercept, mass, lam)
        chosen = torch.zeros_like(best.coef, dtype=torch.bool)
        while max_iter > 0 and not best.gap <= tol:
            pull = (mass @ self.rows).abs().masked_fill(chosen, 0)
            if not (pull > lam).any():
                break
            count = min(max(FIRST_COLUMNS, int(chosen.sum())), int((pull > 0.7 * lam).sum()))
            chosen[pull.topk(count).indices] = True
            coef, intercept, mass, steps = self._solve_on(chosen, lam, tol, max_iter)
            max_iter -= steps
            best = min(
                best, self._assess(coef, intercept, mass, lam), key=lambda fit: float(fit.gap)
            )
        return best

    def _lone_intercept(self) -> Tensor:
        return self.weights @ self.signs / (self.weights.sum() + TINY)

    def _assess(self, coef: Tensor, intercept: Tensor, mass: Tensor, lam: float) -> SparseSolution:
        shortfall = 1 - self.rows @ coef - self.signs * intercept
        error = rounding(len(coef)) * (self.rows.abs() @ coef.abs() + intercept.abs() + 1)
        slack, mass = (shortfall + error).relu(), self.feasible(mass, lam)
        objective = self.weights @ slack.square() + lam * coef.abs().sum()
        dual = (mass - mass.square() / (4 * self.weights + TINY)).sum()
        gap = ((objective - dual).relu() / (objective + self.rounding)).nan_to_num(torch.inf)
        return SparseSolution(coef, intercept - self.means @ coef, slack, mass, objective, gap)

    def _solve_on(
        self, chosen: Tensor, lam: float, tol: float, max_steps: int
    ) -> tuple[Tensor, Tensor, Tensor, int]:
        """(coef, intercept, u, steps), with the other columns held at zero."""
        counted = self.weights > 0
        weights, columns = self.weights[counted], self.rows[counted][:, chosen]
        n, m = columns.shape
        scales = (weights @ columns.square() / weights.sum()).sqrt()
        # λ|β| = 2λ max(0, −β) + λβ is a hinge row. A sample's α = 2r cannot reach `cap`, since
        # the optimum costs no more than β = 0 does, so its row may be a capped one too.
        cap, price = 4 * (weights.sum() / weights).sqrt(), lam / scales
        samples = with_intercept(columns / scales)
        samples[:, -1] = self.signs[counted]
        penalties = torch.eye(m, m + 1, dtype=samples.dtype, device=samples.device)
        method = InteriorPoint(
            Rows(torch.cat([samples, penalties])),
            Hinge(),
            weights=torch.cat([weights * cap, 2 * price])[None],
            thresholds=torch.cat([torch.ones_like(cap), 0 * price]),
            lam=samples.new_zeros(1, 1),
            tilt=(-price @ penalties)[None],
            start=samples.new_zeros(1, m + 1),
            kappa=torch.cat([cap / 2, 0 * price]),
        )
        best, record, stalled, steps = (method.beta[0], method.dual[0]), torch.inf, 0, 0
        while steps < min(max_steps, STEPS_PER_SET) and record > tol / 1000 and stalled < PATIENCE:
            method.step(method.residual())
            steps += 1
            beta, dual = method.beta[0], method.dual[0]
            mass = weights * cap * dual[:n]
            primal = weights @ method.shortfall[0, :n].relu().square() + price @ beta[:-1].abs()
            mismatch = (1 - (mass - mass.square() / (4 * weights)).sum() / primal).abs()
            infeasible = (method.residual()[0, :-1] / price).abs().max()
            error = (mismatch + infeasible).item()
            stalled = 0 if error < 0.9 * record or error > 1e-3 else stalled + 1
            if error < record:
                best, record = (beta, dual), error
        beta, dual = best
        # The iterates only approach zero. A coefficient is zero if its dual is the further inside.
        active = beta[:-1].abs() > torch.minimum(dual[n:], 1 - dual[n:])
        coef = self.rows.new_zeros(len(chosen)).masked_scatter_(chosen, beta[:-1] * active / scales)
        mass = torch.zeros_like(self.weights).masked_scatter_(counted, weights * cap * dual[:n])
        return coef, beta[-1], mass, steps
