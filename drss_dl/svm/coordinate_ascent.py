"""Dual coordinate ascent, for wide problems on the CPU.

Sweeps find out which samples lie on the margin, and a linear solve over those ends the job. Where
that takes too long the problem is ill-conditioned, and the block ascent carries on from here.
"""

from typing import Any

import torch
from torch import Tensor

from drss_dl.svm.problem import Point, Problems

MAX_ROUNDS = 60
MAX_PASSES = 600  # visits a sample, on average
TIGHTENING = 0.1  # of the worst violation, in one round
POLISH_FROM = 3e-3  # the violation at which the samples on the margin are mostly known
POLISH_STEPS = 6
MATRIX_SPEED = 10  # multiply-adds in a matrix product, for the time of one in a sweep
UNCAPPED = 1e300


def ascend(problems: Problems, start: Point | None, tol: float, max_iter: int) -> Point:
    """A round counts as one of `max_iter` steps."""
    features, count = problems.features.contiguous(), len(problems)
    squares = problems.norms.square()
    duals = features.new_zeros(count, len(features)) if start is None else start.dual.clone()
    betas = (problems.tilt if start is None else problems.pull(duals)) / problems.lam
    betas = betas.expand(count, -1).clone()
    for number in range(count):
        ascent = _Ascent(problems.pick(slice(number, number + 1)), features, squares)
        ascent.run(betas[number], duals[number], tol, min(MAX_ROUNDS, max_iter))
    return Point(betas, duals)


class _Ascent:
    def __init__(self, problem: Problems, features: Tensor, squares: Tensor) -> None:
        self.features, self.loss, self.lam = features, problem.loss, problem.lam.item()
        self.signs, self.weights = problem.signs[0].contiguous(), problem.weights[0]
        self.gains, self.kappa = self.weights / self.lam, problem.loss.dual_curvature
        self.thresholds = problem.each_threshold().contiguous()
        self.stiffness = self.gains * squares + self.kappa
        self.cap = 1.0 if problem.loss.dual_is_capped else UNCAPPED

    def run(self, beta: Tensor, dual: Tensor, tol: float, rounds: int) -> None:
        from drss_dl.svm.compiled import sweep  # slow to import

        (n, d), counted = self.features.shape, self.weights > 0
        constants = [
            part.numpy()
            for part in (self.features, self.signs, self.thresholds, self.gains, self.stiffness)
        ]
        visits_left, since_polish = MAX_PASSES * n, 0
        for _ in range(rounds):
            shortfall = self.thresholds - self.signs * (self.features @ beta)
            objective = self.weights @ self.loss.value(shortfall) + self.lam / 2 * (beta @ beta)
            if (
                self.weights @ self.loss.gap(shortfall, dual) <= tol / 2 * objective
                or visits_left <= 0
            ):
                return
            slope = shortfall - self.kappa * dual
            # How far each sample is from wanting to leave its bound. It is negative for the others.
            hold = (-slope).where(dual == 0, slope.where(dual == self.cap, -slope.abs()))
            worst = -hold[counted].min().item()
            active = ((hold < worst) & counted).nonzero()[:, 0]
            free = int((hold <= 0).sum())
            polish_work = free**2 * (d + free) / (MATRIX_SPEED * d)  # in visits
            if worst < POLISH_FROM and since_polish > polish_work / 2 and free < 2 * d:
                self._polish(((hold < worst / 4) & counted).nonzero()[:, 0], beta, dual, slope)
                since_polish = 0
                continue
            limit = min(visits_left, max(20 * len(active), int(polish_work)))
            state = active.numpy(), dual.numpy(), beta.numpy()
            terms: list[Any] = [*constants, self.kappa, self.cap, *state, TIGHTENING * worst, limit]
            visits = sweep(*terms)
            visits_left, since_polish = visits_left - visits, since_polish + visits

    def _polish(self, block: Tensor, beta: Tensor, dual: Tensor, slope: Tensor) -> None:
        """Maximise over the block by an active-set method, and keep the result if it is better."""
        rows = self.features[block].mul_(self.signs[block, None])
        gains, start, slope = self.gains[block], dual[block], slope[block]
        matrix = rows @ rows.T  # in terms of gain·α
        matrix.diagonal().add_(self.kappa / gains).mul_(1 + 1e-13)
        target, pull = start, slope
        for _ in range(POLISH_STEPS):
            pressed = target + pull / self.stiffness[block]
            free = ((pressed > 0) & (pressed < self.cap)).nonzero()[:, 0]
            target = pressed.clamp(0, self.cap).index_put((free,), target[free])
            pull = slope - matrix @ (gains * (target - start))
            lower = torch.linalg.cholesky_ex(matrix[free][:, free]).L
            target[free] += torch.cholesky_solve(pull[free, None], lower)[:, 0] / gains[free]
            pull = slope - matrix @ (gains * (target - start))
            if (
                (target + pull / self.stiffness[block]).clamp(0, self.cap) - target
            ).abs().max() < 1e-11:
                break
        target = target.clamp(0, self.cap)
        change = gains * (target - start)
        if change @ slope > change @ matrix @ change / 2:  # false for NaN
            dual[block] = target
            beta += change @ rows
