"""A shift without its samples, and the same shift for samples that have changed."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from drss_dl._support.inputs import Label
from drss_dl.arithmetic.rounding import rounding
from drss_dl.keeping.kept_samples import Followed, Kept, KeptSamples
from drss_dl.keeping.means import Means
from drss_dl.keeping.merged_weights import weigh_means
from drss_dl.keeping.weights import build_request
from drss_dl.samples.roster import UNKNOWN, Roster
from drss_dl.shifts import Box, GroupShift, L1Ball, L2Ball, RegionShift, Shift
from drss_dl.shifts.regions import RegionMap

ALIKE = Box, L1Ball, L2Ball  # which are the same set for any samples


def without_samples(shift: Shift, roster: Roster) -> Shift | None:
    """What is remembered of a shift. None if it says something of each single sample."""
    if type(shift) is RegionShift:
        return RegionShift(len(shift.labels), shift.low, shift.high, shift.seed)
    if type(shift) is GroupShift and shift.memberships is None:
        own = [place for place, name in enumerate(shift.labels) if name in roster.grouping()[1]]
        state = {"labels": [shift.labels[place] for place in own], "group": shift.group[:0]}
        return shift.from_state(state | {"low": shift.low[own], "high": shift.high[own]})
    is_plain = not any(isinstance(own, Tensor) and own.ndim for own in shift.state().values())
    return shift if is_plain else None


def placed_again(shift: Shift, groups: np.ndarray, regions: RegionMap | None) -> Shift:
    """For samples that are all at hand, and are about to be screened."""
    if type(shift) is RegionShift and regions is not None:
        return shift.from_state(shift.state() | regions._asdict())
    if type(shift) is not GroupShift:
        return shift
    return GroupShift(groups, *_ends(shift, np.unique(groups).tolist()))


def placed_at(kept: KeptSamples, shift: Shift, positions: Tensor) -> Shift | None:
    """None if it is of a kind that cannot be placed, or if some sample's group is not known."""
    if type(shift) in ALIKE:
        return shift
    places, names = kept.roster.grouping()
    if type(shift) is RegionShift and kept.region_map is not None:
        places, state = kept.roster.column("regions"), shift.state() | kept.region_map._asdict()
    elif type(shift) is GroupShift:
        names = kept.model.classes if kept.roster.groups is None else names
        state = dict(zip(("low", "high"), _ends(shift, names), strict=True), labels=names)
    else:
        return None
    group = torch.from_numpy(places[kept.roster.counted[positions.numpy()]]).long()
    return None if (group == UNKNOWN).any() else shift.from_state(state | {"group": group})


def under(kept: Kept, shift: Shift) -> Kept | None:
    """With the terms of a certificate of its present data, which is yet to be proven."""
    plain = replace(kept, shift=None, followed=Followed())
    own, nominal = placed_at(kept, shift, kept.indices), kept.roster.nominal()[kept.indices]
    if own is None or nominal.isnan().any():
        return None
    if (means := kept.means) is not None and (means := _means_under(plain, means, shift)) is None:
        return None
    terms = {"lam": kept.model_lam, "followed": kept.followed._replace(lam=None)}
    return replace(kept, shift=own, nominal_weights=nominal, means=means, **terms)  # type: ignore[arg-type]


def _means_under(kept: KeptSamples, means: Means, shift: Shift) -> Means | None:
    """Each set must still share one factor, and its weights must all have changed alike."""
    own, sets = placed_at(kept, shift, means.positions), means.sample_sets
    weighed = weigh_means(kept, means, build_request(kept), kept.lam)
    if not (isinstance(own, GroupShift) and weighed.is_even and weighed.weights.all()):
        return None
    groups = torch.zeros_like(means.set_groups).index_put_((sets,), own.group)
    if not groups[sets].equal(own.group):
        return None
    ratios = (
        torch.ones_like(groups).double().index_put_((means.sets,), weighed.weights / means.weights)
    )
    nominal = means.nominal.index_put((means.positions,), kept.merged_nominal * ratios[sets])
    errors = means.errors + rounding(1) * means.longest * (ratios[means.sets] != 1)
    return replace(
        means, weights=weighed.weights, nominal=nominal, errors=errors, set_groups=groups
    )


def _ends(shift: GroupShift, names: Sequence[Label]) -> list[tuple[float, ...]]:
    """A new group gets the range that all the others have, or else is held at 1."""
    ends = torch.stack([shift.low, shift.high], dim=1).tolist()
    known = dict(zip(map(str, shift.labels), ends, strict=True))
    of_new = ends[0] if ends and ends.count(ends[0]) == len(ends) else [1.0, 1.0]
    return list(zip(*(known.get(str(name), of_new) for name in names), strict=True))
