"""Tiny problems with good and bad anchors, on which each bound is nearly attained."""

from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np
import torch

from drss_dl import fit_svm
from drss_dl.screening.proof.anchor import Anchor
from drss_dl.svm.losses import get_loss
from drss_dl.svm.problem import with_intercept
from tests.datasets import LOSSES, SHIFTS, blobs


class Case(NamedTuple):
    anchor: Anchor
    weights: torch.Tensor  # (M, n) extreme members of the shift
    optima: torch.Tensor  # (M, d)
    random: np.random.Generator

    def draw(self, *shape):
        return torch.tensor(self.random.normal(size=shape))

    def uniform(self, *shape):
        return torch.tensor(self.random.uniform(size=shape))


def stacked(fit):
    return torch.cat([fit.coef, fit.intercept[..., None]], dim=-1)


@cache
def _solved(kind, loss, seed):
    n, lam, size = [(3, 0.3, 0.3), (12, 3.0, 0.1), (6, 10.0, 1.5), (24, 0.5, 0.4)][seed]
    X, y = blobs(n, 1 + seed % 2, seed, separation=1)
    random, shift = np.random.default_rng(seed), SHIFTS[kind](size, y)
    nominal = torch.tensor(random.uniform(0.3, 2.5, n))
    features, signs = with_intercept(torch.tensor(X)), torch.tensor(y).double()
    fit = fit_svm(X, y, lam, shift.center(nominal), loss)
    scores = torch.tensor(random.normal(size=(60, X.shape[1] + 1))) @ features.T * signs * fit.dual
    weights = shift.worst(nominal, torch.cat([scores, torch.tensor(random.normal(size=(40, n)))]))
    terms = features, signs, nominal, shift, lam, get_loss(loss)
    return terms, fit, weights, stacked(fit_svm(X, y, lam, weights, loss))


def cases(kinds=tuple(SHIFTS), losses=LOSSES, noises=(0, 0.3)):
    """The anchor is the solution, with so much noise on β and on α."""
    for kind, loss, seed, noise in product(kinds, losses, range(4), noises):
        terms, fit, weights, optima = _solved(kind, loss, seed)
        random = np.random.default_rng(seed)
        beta, dual = (
            v + noise * torch.tensor(random.normal(size=v.shape)) for v in (stacked(fit), fit.dual)
        )
        yield Case(Anchor(*terms, beta, dual), weights, optima, random)


def objective(anchor, weights, beta):
    losses = anchor.loss.value(1 - beta @ anchor.rows.T)
    return (weights * losses).sum(-1) + anchor.lam / 2 * beta.square().sum(-1)


def dual_objective(anchor, weights, dual):
    gain = (weights * (dual - anchor.loss.dual_curvature / 2 * dual.square())).sum(-1)
    return gain - ((weights * dual) @ anchor.rows).square().sum(-1) / (2 * anchor.lam)


def boundary(inside, start, directions):
    """The last points inside a convex set, along rays from a point in it."""
    low, high = (directions.new_full((len(directions), 1), end) for end in (0, 1e3))
    for _ in range(45):
        middle = (low + high) / 2
        within = inside(start + middle * directions)[:, None]
        low, high = middle.where(within, low), high.where(within, middle)
    return start + low * directions


def assert_at_most(values, bounds):
    assert (values <= bounds + 1e-7 * (1 + abs(values))).all()


def held(region):
    return region.holds(torch.arange(len(region.anchor.rows))) & (region.anchor.room > 0)


def removed_by(region):
    return held(region) & (region.anchor.side > 0)


def least_outward(case):
    """Over the case's optima."""
    return (case.optima @ case.anchor.rows.T * case.anchor.side).amin(0)
