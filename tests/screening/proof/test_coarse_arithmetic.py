"""Whole rules in 24-bit arithmetic, with allowances to match, never claim more than in 53 bits.

Real rounding is too small to see beside a rule's own slack. Made 10⁹ times larger, it is not.
"""

from dataclasses import replace

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

from drss_dl import Box, GroupShift, L2Ball, Screener, fit_svm
from drss_dl.arithmetic import rounding
from drss_dl.screening.proof.absorption import Absorbed
from drss_dl.screening.proof.closed_forms.paper import PaperBall
from drss_dl.screening.proof.closed_forms.sphere import Sphere
from drss_dl.screening.proof.group.tree import CellTree
from drss_dl.screening.proof.pairs.rectangles import Rectangles
from drss_dl.screening.proof.response import Responded
from drss_dl.screening.search.absorption import propose_absorption
from drss_dl.screening.search.effort import Budget
from drss_dl.screening.search.pairs.rectangles import propose_mesh
from drss_dl.screening.search.response import propose_response
from tests.datasets import blobs
from tests.screening.proof.cases import stacked

SIZE, LAM = 2**-6, 0.5


def coarse(tensor):
    return tensor.float().double() if tensor.dtype == torch.float64 else tensor


class CoarseArithmetic(TorchDispatchMode):
    """Products are summed in float32, and every other result is rounded to it."""

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        if operation.overloadpacket.__name__ in ("mm", "mv", "bmm", "dot"):
            return operation(*(own.float() for own in args)).double()
        found = operation(*args, **kwargs or {})
        for own in [] if operation.is_view else tree_leaves(found):
            if isinstance(own, torch.Tensor) and own.dtype == torch.float64:
                own.copy_(coarse(own))
        return found


def one_cell(anchor, solutions):
    tree = CellTree(anchor, anchor.nominal < 0, along_rays=False)
    tree.vertices.add(tree.corners([0])[0], *solutions)
    return tree


def solve_corners(anchor, _):
    tree = CellTree(anchor, anchor.nominal < 0, along_rays=False)
    weights = tree.vertices.weights(torch.tensor(tree.corners([0])[0]).double())
    fits = fit_svm(anchor.features[:, :-1], anchor.signs, LAM, weights)
    return 1.01 * stacked(fits), fits.dual


def rough_mesh(anchor, budget):
    """At an exact solution, any noise would only widen the gap."""
    mesh = propose_mesh(anchor, anchor.room > 0, budget).mesh
    return mesh._replace(mass=0.9 * mesh.mass)


def classes(y):
    return GroupShift(y, 1 - SIZE, 1 + SIZE)


RULES = {  # the shift, what proposes, and what checks
    "paper": (lambda y: L2Ball(SIZE), lambda *_: None, lambda anchor, _: PaperBall(anchor)),
    "sphere": (lambda y: Box(1 - SIZE, 1 + SIZE), lambda *_: None, lambda own, _: Sphere(own)),
    "absorption": (lambda y: L2Ball(SIZE), propose_absorption, Absorbed),
    "response": (lambda y: L2Ball(SIZE), propose_response, Responded),
    "rectangles": (classes, rough_mesh, Rectangles),
    "cells": (classes, solve_corners, one_cell),
}


@pytest.mark.slow
@pytest.mark.parametrize("rule", RULES)
def test_the_allowances_cover_the_rounding(rule, monkeypatch):
    (shift_of, propose, check), overclaims = RULES[rule], 0
    for seed, offset in enumerate([0, 0, 3, 30] * 4):  # far from the origin, the margins cancel
        X, y = blobs(24, 3, seed, separation=1.5)
        anchor = Screener(coarse(torch.tensor(X + offset)), y, LAM).anchors(shift_of(y))[0]
        anchor = replace(anchor, beta=coarse(anchor.beta * 1.01), dual=coarse(anchor.dual))
        proposal = tree_map_only(torch.Tensor, coarse, propose(anchor, Budget(1e9)))

        def least(epsilon, anchor=anchor, proposal=proposal):
            monkeypatch.setattr(rounding, "EPSILON", epsilon)
            return check(replace(anchor), proposal).least(anchor.rows)

        exact = least(0.0)
        with CoarseArithmetic():
            allowed, unguarded = least(2.0**-23), least(0.0)
        monkeypatch.undo()
        assert allowed.isfinite().all()
        assert (allowed <= exact).all()
        overclaims += (unguarded > exact).sum()
    assert overclaims > 0
