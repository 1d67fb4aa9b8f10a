"""An independent solver (CVXPY), and a search for bad weights that uses nothing else."""

import cvxpy as cp
import numpy as np
import torch


def solve_accurately(problem, **options):
    def attempt(tol):
        tolerances = dict.fromkeys(["tol_gap_abs", "tol_gap_rel", "tol_feas"], tol)
        return problem.solve(cp.CLARABEL, warm_start=False, **tolerances, **options)

    try:
        return attempt(1e-11)
    except cp.SolverError:  # degenerate problems cannot always give the last digits
        return attempt(1e-8)


def signed_rows(X, y):
    signs = np.where(np.asarray(y) == max(y), 1.0, -1.0)
    return signs[:, None] * np.column_stack([X, np.ones(len(X))])


def beta_of(fit):
    return torch.cat([fit.coef, fit.intercept[..., None]], dim=-1).cpu().numpy()


class Oracle:
    def __init__(self, X, y, lam, loss="hinge"):
        self.rows, self.lam, self.power = signed_rows(X, y), lam, 1 if loss == "hinge" else 2
        n, d = self.rows.shape
        self._beta, slack = cp.Variable(d), cp.Variable(n, nonneg=loss == "hinge")
        self._weights, self._tilt = cp.Parameter(n, nonneg=True), cp.Parameter(d)
        total = self._weights @ (slack if self.power == 1 else cp.square(slack))
        total += lam / 2 * cp.sum_squares(self._beta) - self._tilt @ self._beta
        self._problem = cp.Problem(cp.Minimize(total), [slack >= 1 - self.rows @ self._beta])

    def solve(self, weights, tilt=0.0):
        self._weights.value = np.asarray(weights, dtype=float).clip(min=0)
        self._tilt.value = tilt + np.zeros(self.rows.shape[1])
        solve_accurately(self._problem, ignore_dpp=len(self.rows) > 400)
        return self._beta.value

    def losses(self, beta):
        return np.maximum(0, 1 - self.rows @ beta) ** self.power

    def objective(self, beta, weights):
        return weights @ self.losses(beta) + self.lam / 2 * beta @ beta

    def worst_weights(self, shift, nominal, target, rounds=3, side=1):
        """Covered weights that push the target's margin down, or from the inner side up."""
        weights, row = nominal, side * self.rows[target]
        for push in np.geomspace(0.5, 0.05, rounds):
            fall = self.losses(self.solve(weights)) - self.losses(self.solve(weights, -push * row))
            weights = extreme_weights(shift, nominal, fall[None])[0]
        return weights


def extreme_weights(shift, nominal, scores):
    return shift.worst(torch.as_tensor(nominal), torch.as_tensor(scores)).numpy()


def assert_safe(certificate, X, y, extra_weights=(), targets=3, draws=3):
    """Under random and worst-case weights, the kept samples alone give the full solution."""
    removable, mergeable = certificate.removable.numpy(), certificate.mergeable.numpy()
    assert not (removable & mergeable).any()
    if not (removable | mergeable).any():
        return
    nominal, shift = certificate.nominal_weights.numpy(), certificate.shift
    oracle = Oracle(X, y, certificate.lam, certificate.loss)
    closest = np.flatnonzero(removable)[np.argsort(certificate.margins.numpy()[removable])]
    scores = np.random.default_rng(0).normal(size=(draws, len(nominal)))
    worst = [oracle.worst_weights(shift, nominal, target) for target in closest[:targets]]
    inner = np.flatnonzero(mergeable)[np.argsort(-certificate.margins.numpy()[mergeable])]
    worst += [oracle.worst_weights(shift, nominal, target, side=-1) for target in inner[:targets]]
    for weights in [*extreme_weights(shift, nominal, scores), *worst, *extra_weights]:
        full, kept = oracle.solve(weights), oracle.solve(weights * ~removable)
        assert ((oracle.rows @ full)[removable] > 1 - 1e-6).all()
        assert ((oracle.rows @ full)[mergeable] < 1 + 1e-6).all()
        np.testing.assert_allclose(kept, full, atol=1e-4 * (1 + np.abs(full).max()))
