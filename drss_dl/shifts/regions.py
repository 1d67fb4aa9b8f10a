"""A shift whose groups are clusters of the embeddings, for a change that nobody can name yet."""

import warnings
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from drss_dl._support.errors import InputError
from drss_dl._support.memory import batch_slices
from drss_dl.shifts.groups import GroupShift

CLUSTERED_VALUES = 2**25  # the centres come from evenly spaced rows with at most so many numbers
MAX_REGIONS = 10**5
USUAL = 0.99  # the share of a region's samples that lie within its `reach`


class RegionMap(NamedTuple):
    """A point belongs to the region of the nearest centre. The tensors are on the CPU."""

    centers: Tensor  # (R, d)
    weights: Tensor  # (R,) the nominal weight of each region's training samples
    reach: Tensor  # (R,) how far from the centre they usually lie

    @property
    def shares(self) -> Tensor:
        return self.weights / self.weights.sum()

    def locate(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """Each row's region, and its distance from that centre."""
        return _nearest(self.centers, X)

    def with_samples(self, X: Tensor, weights: Tensor) -> "RegionMap":
        return self._replace(
            weights=self.weights.index_add(0, self.locate(X)[0].cpu(), weights.cpu())
        )


class RegionShift(GroupShift):
    """Any region of the embeddings may become more or less common.

    The regions are found by k-means when the samples are screened. So the certificate's own `shift`
    and its kept set know them, and this object does not.

    Args:
        regions: how many.
        low: the least factor: one number for all regions, or one for each.
        high: the greatest factor, likewise.
        seed: for the clustering.

    Raises:
        InputError: unless 0 ≤ low ≤ high.
    """

    name = "regions"

    def __init__(self, regions: int = 20, low: Any = 0.5, high: Any = 2.0, seed: int = 0) -> None:
        for name, value, least in (("The number of regions", regions, 1), ("seed", seed, 0)):
            if isinstance(value, bool) or not hasattr(value, "__index__") or value < least:
                raise InputError(
                    f"{name} must be a whole number of at least {least}, not {value!r}."
                )
        if regions > MAX_REGIONS:
            raise InputError(f"There are {regions:,} regions, and the limit is {MAX_REGIONS:,}.")
        self.labels, self.seed = tuple(range(regions)), int(seed)
        self._set_ends(low, high)

    @property
    def region_map(self) -> RegionMap | None:
        """None until the shift has been placed on some samples."""
        own = vars(self)
        return RegionMap(*(own[name] for name in RegionMap._fields)) if "centers" in own else None

    def placed_on(self, X: Tensor, nominal: Tensor) -> Self:
        """A shift that already has its centres keeps them."""
        self.check(nominal)
        known = self.region_map
        centers = _cluster(X, len(self.labels), self.seed) if known is None else known.centers
        group, distances = (part.cpu() for part in _nearest(centers, X))
        weights = torch.zeros_like(self.low).index_add(0, group, nominal.cpu())
        reach = [_usual(distances[group == region]) for region in self.labels]
        found = RegionMap(centers, weights, weights.new_tensor(reach))
        return self.from_state(self.state() | found._asdict() | {"group": group})

    def check(self, nominal: Tensor) -> None:
        self._set_ends(self.low, self.high)  # again, since they may have been edited
        if len(nominal) < len(self.labels) and self.region_map is None:
            raise InputError(f"{len(self.labels)} regions need more than {len(nominal)} samples.")

    def describe(self, noun: str = "region") -> str:
        return super().describe(noun).replace(f"each {noun}", f"each of {len(self.labels)} {noun}s")

    def state(self) -> dict[str, Any]:
        names = "labels", "seed", "low", "high", "group", *RegionMap._fields
        return {name: vars(self)[name] for name in names if name in vars(self)}


def _cluster(X: Tensor, count: int, seed: int) -> Tensor:
    from sklearn.cluster import KMeans  # slow to import
    from sklearn.exceptions import ConvergenceWarning

    step = max(1, min(X.numel() // CLUSTERED_VALUES + 1, len(X) // count))
    with warnings.catch_warnings():
        warnings.simplefilter("error", ConvergenceWarning)
        try:
            found = KMeans(count, n_init=1, random_state=seed).fit(X[::step].cpu().double().numpy())
        except ConvergenceWarning:
            raise InputError(
                f"There are fewer than {count} different samples. Use fewer regions."
            ) from None
    # In float32, so that the order in which its threads add up hardly ever shows.
    return torch.from_numpy(found.cluster_centers_).float().double()


def _nearest(centers: Tensor, X: Tensor) -> tuple[Tensor, Tensor]:
    if X.shape[1] != centers.shape[1]:
        raise InputError(f"X has {X.shape[1]} columns, but the regions have {centers.shape[1]}.")
    centers, exactly = centers.to(X.device), "donot_use_mm_for_euclid_dist"
    parts = batch_slices(len(X), len(centers) + X.shape[1], device=X.device)
    found = [
        torch.cdist(X[part].to(centers), centers, compute_mode=exactly).min(1) for part in parts
    ]
    return torch.cat([own.indices for own in found]), torch.cat([own.values for own in found])


def _usual(distances: Tensor) -> float:
    return distances.sort().values[int(USUAL * len(distances))].item() if len(distances) else 0.0
