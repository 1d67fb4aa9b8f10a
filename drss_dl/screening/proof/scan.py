"""Verdicts on rows that are read from disk, against regions of optima: docs/proofs/optima.md."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from drss_dl._support.rounding import CLEARANCE
from drss_dl.screening.proof.optima import Optima
from drss_dl.svm.classes import ClassLayout

FLOOR = 1 + CLEARANCE


class Margins(NamedTuple):
    """Lower bounds for each row, over all the problems that it takes part in."""

    in_premises: Tensor  # (m,)
    in_regions: Tensor  # (R, m), for each list of regions


def least_margins(X: Tensor, layout: ClassLayout, regions: Sequence[Sequence[Optima]]) -> Margins:
    """Each list of `regions` has one for each problem. The premises are those of the first."""
    features = pad(X, (0, 1), value=1)
    least = features.new_full((1 + len(regions), len(X)), torch.inf)
    for number, own in zip(range(len(layout)), zip(*regions, strict=True), strict=True):
        members, signs, _ = layout.problem(number)
        if len(members):
            rows = features[members].mul_(signs[:, None])
            found = [own[0].least_in_premises(rows), *(region.least(rows) for region in own)]
            least[:, members] = least[:, members].minimum(torch.stack(found))
    return Margins(least[0], least[1:])


def premises_hold(in_premises: Tensor, held: Tensor) -> bool:
    """Whether regions that were proven for the `held` rows alone are those of all rows."""
    return bool((held | (in_premises > FLOOR)).all())
