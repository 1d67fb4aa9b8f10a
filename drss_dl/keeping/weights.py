"""What a kept set's samples weigh, and so what a refit is asked to fit."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from drss_dl._support.errors import InputError
from drss_dl._support.inputs import CPU, Label, as_float64, check_weights, factors_of
from drss_dl._support.names import check_ids
from drss_dl.keeping.kept_samples import KeptSamples
from drss_dl.samples.roster import Roster, present
from drss_dl.shifts import GroupShift


class Request(NamedTuple):
    """The kept samples, at the weights that the model is to have."""

    X: Tensor
    targets: Tensor
    weights: Tensor
    heaviest_removed: float  # at least the weight of any deleted sample
    factors: Tensor | None  # of the shift's groups, if those were given
    merged_weights: Tensor | None  # of the merged samples, if there are any


def build_request(kept: KeptSamples) -> Request:
    nominal, (multipliers, greatest) = kept.roster.nominal(), _multipliers(kept, kept.roster)
    bounds = nominal.nan_to_num(kept.roster.heaviest_unknown) * multipliers.nan_to_num(greatest)
    weights, factors = nominal * multipliers, None
    if (given := kept.followed.group_factors) and isinstance(shift := kept.shift, GroupShift):
        factors = factors_of(present(given, shift.labels), shift.labels, "group")
    own = weights[kept.indices]
    merged = None if kept.means is None else weights[kept.means.positions]
    if own.isnan().any() or (merged is not None and merged.isnan().any()):
        raise InputError(
            "Some samples' groups are not known. In place of group_factors, give weights."
        )
    heaviest = bounds.index_fill(0, kept.indices, 0).max().item()
    return Request(kept.embeddings.double(), kept.targets, own, heaviest, factors, merged)


def all_weights(kept: KeptSamples, roster: Roster) -> Tensor:
    """At each position, or NaN where even this roster does not tell."""
    return roster.nominal() * _multipliers(kept, roster)[0]


def group_names(kept: KeptSamples) -> Sequence[Label]:
    """Those that `group_factors` may name."""
    shift, roster = kept.shift, kept.roster
    if kept.region_map is not None:
        return range(len(kept.region_map.centers))
    if isinstance(shift, GroupShift) and shift.memberships is not None:
        return shift.labels
    if roster.groups is None and not (shift is None or isinstance(shift, GroupShift)):
        raise InputError("group_factors needs a kept set that was certified for a GroupShift.")
    return kept.model.classes if roster.groups is None else roster.group_names


def placed_weights(
    kept: KeptSamples, added: int, given: Any
) -> Mapping[str, float] | np.ndarray | None:
    """From any form of `sample_weight`: for the kept samples or for all, and then the new ones."""
    if given is None or isinstance(given, Mapping):
        return given and dict(zip(check_ids(given, len(given)), given.values(), strict=True))
    given, needed = (
        as_float64(given, "sample_weight", CPU),
        kept.indices[slice(None) if kept.needed is None else kept.needed],
    )
    sizes = [size + more for more in (0, added) for size in (len(kept), kept.n_total)]
    if given.ndim != 1 or len(given) not in (*sizes, len(needed)):
        raise InputError(
            f"sample_weight has shape {tuple(given.shape)}. Give one weight for each of the "
            f"{len(kept):,} kept samples, or for each of all {kept.n_total:,}."
        )
    if added and len(given) == sizes[1] == sizes[2]:
        raise InputError(
            "sample_weight may be for all the earlier samples, or for the kept and the new "
            "ones. Give one weight for each earlier and each new sample."
        )
    values, weights = (
        check_weights(given, len(given), CPU).numpy(),
        np.full(kept.n_total + added, np.nan),
    )
    if added and len(values) in sizes[2:]:
        values, weights[-added:] = values[:-added], values[-added:]
    if len(values) == kept.n_total:
        weights[: kept.n_total] = values
    elif kept.means is None:
        weights[kept.indices if len(values) == len(kept) else needed] = values
    else:
        raise InputError(
            f"The weights of the {kept.n_merged:,} merged samples matter too. Give a sample_weight "
            f"for each of all {kept.n_total:,} samples, or use class_factors or group_factors."
        )
    return weights


def _multipliers(kept: KeptSamples, roster: Roster) -> tuple[Tensor, float]:
    """What the factors make of each position's weight, or NaN, and a bound on all of them."""
    by_class, by_group, _ = kept.followed
    found, greatest = torch.ones(len(roster.counted), dtype=torch.float64, device=CPU), 1.0
    shift = kept.shift if by_group else None
    if isinstance(shift, GroupShift) and shift.memberships is not None and by_group:
        factors, by_group = factors_of(present(by_group, shift.labels), shift.labels, "group"), None
        found = (found * torch.nan).index_put_((kept.indices,), shift.multipliers(factors))
        if kept.means is not None and kept.means.memberships is not None:
            found[kept.means.positions] = kept.means.memberships @ factors
        greatest = factors.max().item() * shift.heaviest_row
    groups = roster.grouping()
    if kept.region_map is not None:
        groups = roster.column("regions"), tuple(range(len(kept.region_map.centers)))
    for given, (places, names) in (
        (by_class, (roster.targets, roster.classes)),
        (by_group, groups),
    ):
        if given:
            factors = factors_of(present(given, names), names, "class")
            own = np.append(factors.numpy(), np.nan)[places[roster.counted]]  # `UNKNOWN` is last
            found, greatest = found * torch.from_numpy(own), greatest * factors.max().item()
    return found, greatest
