"""Estimating each region's factor from unlabelled samples: a histogram of the density ratio."""

import warnings

from torch import Tensor

from drss_dl.keeping.label_shift import Estimate
from drss_dl.shifts.regions import RegionMap

NORMAL_QUANTILE = 1.96  # for 95%
FAR = 0.15  # the share of the target beyond its regions' reach, where 0.01 is to be expected


def estimate_region_factors(regions: RegionMap, X: Tensor) -> dict[int, Estimate]:
    """A region's share of X over its share of the training weight, with Wilson's interval."""
    group, distances = (part.cpu() for part in regions.locate(X))
    n, far = len(X), (distances > regions.reach[group]) | (regions.weights[group] == 0)
    if far.sum() > max(FAR * n, 2):
        warnings.warn(
            f"{far.double().mean():.0%} of the target lies far from every region of the training "
            "data. No reweighting of the training samples can cover that part: label some of it, "
            "and add it.",
            stacklevel=3,
        )
    share, pull = (
        group.bincount(minlength=len(regions.weights)).double() / n,
        NORMAL_QUANTILE**2 / n,
    )
    spread = (pull * (share * (1 - share) + pull / 4)).sqrt()
    low, high = ((share + pull / 2 + side * spread) / (1 + pull) for side in (-1, 1))
    columns = (share, low.relu().minimum(share), high.maximum(share))
    ratios = [(own / regions.shares).where(regions.weights > 0, 1).tolist() for own in columns]
    return {region: Estimate(*row) for region, row in enumerate(zip(*ratios, strict=True))}
