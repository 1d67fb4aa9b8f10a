"""Verdicts on rows that are read from disk, against regions of optima: docs/proofs/optima.md."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from drss_dl.arithmetic.rounding import CLEARANCE
from drss_dl.screening.proof.optima import Enclosed
from drss_dl.svm.classes import ClassLayout
from drss_dl.svm.problem import with_intercept

FLOOR, CEILING = 1 + CLEARANCE, 1 - CLEARANCE


class Questions(NamedTuple):
    """What a scan asks of each row."""

    regions: Sequence[Enclosed]  # one for each problem
    models: Tensor | None = None  # (P, d), for margins and verdicts. Otherwise only premises count
    both_sides: bool = False


class Reading(NamedTuple):
    """The last axis runs over the rows."""

    in_premises: Tensor  # (m,) a lower bound on the margins, in all of a row's problems
    margins: Tensor  # (m,) the least under the models
    codes: Tensor  # (K, m) as in `Tally`

    @classmethod
    def blank(cls, layout: ClassLayout) -> "Reading":
        least = layout.targets.new_full((2, len(layout.targets)), torch.inf, dtype=torch.float64)
        return cls(least[0], least[1], least.new_zeros(layout.table_shape, dtype=torch.int8))


def read_rows(X: Tensor, layout: ClassLayout, asked: Questions) -> Reading:
    if [region.problem for region in asked.regions] != list(range(len(layout))):
        raise ValueError("A scan needs one region for each problem, in their order.")
    features, found = with_intercept(X), Reading.blank(layout)
    for region in asked.regions:
        members, signs, slots = binary = layout.problem(region.problem)
        if not len(members):
            continue
        rows = layout.rows(features, binary) * signs[:, None]
        in_premises = region.least_in_premises(rows)
        found.in_premises[members] = found.in_premises[members].minimum(in_premises)
        if asked.models is not None:
            margins = rows @ asked.models[region.problem]
            found.margins[members] = found.margins[members].minimum(margins)
            outside = rows @ region.center > 1
            for side, level, hopeful in ((1, FLOOR, outside), (-1, -CEILING, ~outside)):
                if side > 0 or asked.both_sides:
                    own = rows[hopeful].mul_(side)
                    codes = region.rule_above(own, own.new_full([len(own)], level))
                    found.codes[slots[hopeful], members[hopeful]] = side * codes
    return found


def premises_hold(in_premises: Tensor, held: Tensor) -> bool:
    """Whether regions that were proven for the `held` rows alone are those of all rows."""
    return bool((held | (in_premises > FLOOR)).all())
