"""The weights of the means, from those that a refit asks for the merged samples."""

from typing import NamedTuple

import torch
from torch import Tensor

from drss_dl.arithmetic.rounding import WEIGHT_SLACK
from drss_dl.keeping.kept_samples import KeptSamples
from drss_dl.keeping.means import Means
from drss_dl.keeping.weights import Request
from drss_dl.screening.proof.merging import NONE, weight_drift
from drss_dl.shifts import GroupShift


class Weighed(NamedTuple):
    weights: Tensor  # (m,) of the means
    drift: float  # how far the optimum may be from the one that was asked for
    is_even: bool  # whether that is only for rounding
    factors: Tensor | None = None  # of overlapping groups, if the means were weighed by those


def weigh_means(kept: KeptSamples, means: Means, request: Request, lam: float) -> Weighed:
    wanted, nominal, sets = request.merged_weights, kept.merged_nominal, means.sample_sets
    assert wanted is not None
    totals = wanted.new_zeros(len(means.set_targets))
    ratios = totals.scatter_reduce(0, sets, wanted / nominal, "amax")

    def weighed(of_means: Tensor, of_samples: Tensor, factors: Tensor | None = None) -> Weighed:
        modelled = of_samples * nominal
        is_even = bool(((wanted - modelled).abs() <= 2 * WEIGHT_SLACK * modelled).all())
        drift = weight_drift(wanted, modelled, means.longest, lam)
        return Weighed(of_means * means.weights, drift, is_even, factors)

    shift, plain = kept.shift, means.columns == NONE
    if means.memberships is not None and isinstance(shift, GroupShift):
        factors = request.factors
        for own in ([] if factors is None else [factors]) + [_fitted(kept, shift, means, request)]:
            found = weighed(own[means.columns] * ~plain, means.memberships @ own, own)
            if found.is_even:
                return found
    return weighed(ratios[means.sets] * plain, ratios[sets])


def _fitted(kept: KeptSamples, shift: GroupShift, means: Means, request: Request) -> Tensor:
    """The covered factors that come nearest to giving all the weights that matter."""
    needed, merged = kept.needed, request.merged_weights
    assert needed is not None
    assert shift.memberships is not None
    assert means.memberships is not None
    assert merged is not None
    memberships = torch.cat([shift.memberships[needed], means.memberships])
    nominal = torch.cat([kept.nominal_weights[needed].double(), kept.merged_nominal])
    weights = torch.cat([request.weights[: len(kept)][needed], merged])
    whole = shift.from_state(shift.state() | {"memberships": memberships})
    return whole.nearest_factors(nominal, weights)
