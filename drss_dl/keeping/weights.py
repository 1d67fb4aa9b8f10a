"""What a refit is asked to fit: the kept and the new samples, and the weight of each."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from drss_dl._support.errors import InputError
from drss_dl._support.inputs import (
    CPU,
    as_float64,
    check_matrix,
    check_weights,
    factors_of,
)
from drss_dl.keeping.kept_samples import KeptSamples
from drss_dl.keeping.means import Means
from drss_dl.keeping.names import check_ids, known_targets
from drss_dl.shifts import GroupShift


class Request(NamedTuple):
    """The kept samples come first."""

    X: Tensor
    targets: Tensor
    weights: Tensor
    heaviest_removed: float  # at least the weight of any deleted sample
    earlier_weights: Tensor | None = None  # of all earlier samples: NaN where none was given
    factors: Tensor | None = None  # of the shift's groups, if those were given
    unplaced: bool = False  # whether a weight was given for a deleted sample of unknown position
    merged_weights: Tensor | None = None  # of the merged samples, if there are any


def build_request(
    kept: KeptSamples,
    new: Any = None,
    sample_weight: Any = None,
    class_factors: Mapping[Any, float] | None = None,
    group_factors: Mapping[Any, float] | None = None,
) -> Request:
    request = Request(
        kept.embeddings.double(), kept.targets, kept.nominal_weights.double(), kept.heaviest_removed
    )
    if new is not None:
        added = zip(request[:3], _new_samples(kept, new), strict=True)
        X, targets, weights = (torch.cat(pair) for pair in added)
        request = Request(X, targets, weights, kept.heaviest_removed)
    if isinstance(sample_weight, Mapping):
        request = _by_ids(kept, request, sample_weight)
    elif sample_weight is not None:
        request = _reweighted(kept, request, as_float64(sample_weight, "sample_weight", CPU))
    if (means := kept.means) is not None:
        request = request._replace(merged_weights=_of_merged(kept, means, request, sample_weight))
    if class_factors is not None:
        factors = factors_of(class_factors, kept.model.classes, "class")
        merged = means and factors[means.set_targets[means.sample_sets]]
        request = _times(request, factors[request.targets], merged, factors.max().item())
    if group_factors is not None:
        request = _by_groups(kept, request, group_factors)
    return request


def _of_merged(kept: KeptSamples, means: Means, request: Request, sample_weight: Any) -> Tensor:
    if request.earlier_weights is not None:
        given = request.earlier_weights[means.positions]
        return given.where(~given.isnan(), kept.merged_nominal)
    if sample_weight is not None:
        raise InputError(
            f"The weights of the {kept.n_merged:,} merged samples matter too. Give a sample_weight "
            f"for each of all {kept.n_total:,} samples, or use class_factors or group_factors."
        )
    return kept.merged_nominal


def _by_groups(kept: KeptSamples, request: Request, given: Mapping[Any, float]) -> Request:
    shift, grown = kept.shift, len(request.X) > len(kept)
    if kept.region_map is not None and (shift is None or grown):
        factors = factors_of(given, range(len(kept.region_map.centers)), "region")
        own = factors[kept.regions(request.X)]
        return _times(request, own, _merged_multipliers(kept, factors), factors.max().item())
    if not isinstance(shift, GroupShift):
        raise InputError("group_factors needs a kept set that was certified for a GroupShift.")
    if grown:
        raise InputError("The new samples' groups are not known. Use sample_weight.")
    factors = factors_of(given, group_names(kept, shift), "group")
    greatest, merged = factors.max().item() * shift.heaviest_row, _merged_multipliers(kept, factors)
    return _times(request, shift.multipliers(factors), merged, greatest)._replace(factors=factors)


def group_names(kept: KeptSamples, shift: GroupShift) -> tuple[Any, ...]:
    return kept.model.classes if shift.labels == kept.model.classes else shift.labels


def _merged_multipliers(kept: KeptSamples, factors: Tensor) -> Tensor | None:
    if (means := kept.means) is None:
        return None
    if means.memberships is not None:
        return means.memberships @ factors
    return factors[means.set_groups[means.sample_sets]]


def _by_ids(kept: KeptSamples, request: Request, given: Mapping[Any, float]) -> Request:
    values = check_weights(list(given.values()), len(given), CPU).tolist() if given else []
    earlier = request.weights.new_full([kept.n_total], torch.nan)
    indices = kept.indices_of(check_ids(given, len(given)))
    placed = {index: w for index, w in zip(indices, values, strict=True) if index is not None}
    earlier[list(placed)] = earlier.new_tensor(list(placed.values()))
    weights, own = request.weights.clone(), earlier[kept.indices]
    weights[: len(kept)] = own.where(~own.isnan(), weights[: len(kept)])
    return request._replace(
        weights=weights,
        heaviest_removed=max([request.heaviest_removed, *values]),
        earlier_weights=earlier,
        unplaced=None in indices,
    )


def _new_samples(kept: KeptSamples, new: Any) -> tuple[Tensor, Tensor, Tensor]:
    if not isinstance(new, tuple | list) or len(new) not in (2, 3):
        raise InputError("new must be (X, y), or (X, y, weights).")
    if kept.model.kernel and kept.model.kernel.name == "precomputed":
        raise InputError("A precomputed kernel cannot take new samples.")
    X = check_matrix(kept.model.encoded(new[0]), CPU)
    targets = known_targets(new[1], kept.model.classes)
    if X.shape[1] != kept.embeddings.shape[1]:
        raise InputError(
            f"The new samples have {X.shape[1]} columns, not {kept.embeddings.shape[1]}."
        )
    if len(X) != len(targets):
        raise InputError(f"The new samples have {len(X)} rows but {len(targets)} labels.")
    return X, targets, check_weights(new[2] if new[2:] else None, len(X), CPU)


def _reweighted(kept: KeptSamples, request: Request, given: Tensor) -> Request:
    """The weights are for the kept samples or for all, and may go on with the new ones."""
    added, weights = len(request.X) - len(kept), request.weights.clone()
    needed = len(kept) if kept.needed is None else int(kept.needed.sum())
    sizes = [size + more for more in (0, added) for size in (len(kept), kept.n_total)]
    if given.ndim != 1 or len(given) not in (*sizes, needed):
        raise InputError(
            f"sample_weight has shape {tuple(given.shape)}. Give one weight for each of the "
            f"{len(kept):,} kept samples, or for each of all {kept.n_total:,}."
        )
    given = check_weights(given, len(given), CPU)
    if added and len(given) == sizes[1] == sizes[2]:
        raise InputError(
            "sample_weight may be for all the earlier samples, or for the kept and the new "
            "ones. Give one weight for each earlier and each new sample."
        )
    if added and len(given) in sizes[2:]:
        given, weights[-added:] = given[:-added], given[-added:]
    if len(given) == kept.n_total:
        weights[: len(kept)] = given[kept.indices]
        heaviest = given.index_fill(0, kept.indices, 0).max().item()
        return request._replace(weights=weights, heaviest_removed=heaviest, earlier_weights=given)
    weights[: len(kept)][slice(None) if len(given) == len(kept) else kept.needed] = given
    return request._replace(weights=weights)


def _times(request: Request, multipliers: Tensor, of_merged: Any, greatest: float) -> Request:
    """`greatest` is at least the multiplier of any deleted sample."""
    heaviest = request.heaviest_removed * greatest
    if request.merged_weights is not None:
        request = request._replace(merged_weights=request.merged_weights * of_merged)
    return request._replace(weights=request.weights * multipliers, heaviest_removed=heaviest)
