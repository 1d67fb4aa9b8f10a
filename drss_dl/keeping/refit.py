"""`refit`: the model that the full data would give, from the kept samples and any new ones."""

from collections.abc import Mapping
from typing import Any

import torch

from drss_dl._support.errors import InputError
from drss_dl._support.inputs import CPU
from drss_dl._support.storage import PathLike
from drss_dl.keeping.kept_set import KeptSet, load_kept_set
from drss_dl.keeping.update import batch_of, given_archive, refitted
from drss_dl.keeping.weights import placed_weights
from drss_dl.models.model import Model
from drss_dl.samples.change import Change


def refit(
    kept: KeptSet | PathLike,
    sample_weight: Any = None,
    *,
    new: Any = None,
    class_factors: Mapping[Any, float] | None = None,
    group_factors: Mapping[Any, float] | None = None,
    lam: float | None = None,
    strict: bool = True,
    allow_repeat: bool = False,
    embeddings: Any = None,
    archive: Any = None,
    device: torch.device | str = CPU,
) -> Model:
    """Fit the last layer again, and prove that the deleted samples would not have changed it.

    Args:
        kept: a kept set, or the path of one.
        sample_weight: new weights, for the kept samples or for all the earlier ones, and optionally
            the new ones after those. Or a mapping from some earlier samples' ids to their weights.
            The default is the nominal weights.
        new: more samples, as (X, y) or (X, y, weights). They count as in `KeptSet.extend`.
        class_factors: multiplies the weights of the classes named.
        group_factors: the same, for the groups or regions of the shift.
        lam: another λ.
        strict: whether to raise if the model cannot be proven exact. Otherwise it is returned as
            "unproven", with `excess` and `restore`.
        allow_repeat: whether `new` may be a batch that the kept set has taken in before.
        embeddings: embeddings that were computed again, to check against the certified ones: all,
            or the kept.
        archive: all the earlier samples, the deleted ones included: (X, y) in memory or mapped, or
            the path of the run's data, or a list of that and each added batch. It is read only if
            neither the certificate nor the guard suffices.
        device: where to solve, and to leave the model.

    Returns:
        A `Model`. Its `assurance` is "certified" if the certificate covered this refit in advance,
        and "checked" if it was proven afterwards. With an archive it is always "checked".

    Raises:
        UnprovenRefitError: if it cannot be proven to be the full data's model.
        InputError: if an argument does not suit the kept set, or the archive is other data.

    Examples:
        >>> from sklearn.datasets import make_blobs
        >>> X, y = make_blobs(400, centers=2, random_state=0)
        >>> certificate = screen_samples(X, y, lam=10, shift=GroupShift(y, 0.5, 2))
        >>> kept = keep(certificate, X, y)
        >>> refit(kept, class_factors={0: 2}).assurance
        'certified'
        >>> refit(kept, lam=300, archive=(X, y)).assurance
        'checked'
    """
    kept = kept if isinstance(kept, KeptSet) else load_kept_set(kept)
    if embeddings is not None:
        kept.verify(embeddings)
    if new is not None and (not isinstance(new, tuple | list) or len(new) not in (2, 3)):
        raise InputError("new must be (X, y), or (X, y, weights).")
    batch = None if new is None else batch_of(kept, *new)
    weights = placed_weights(kept, len(batch or ()), sample_weight)
    change = Change(batch, {}, (), weights, class_factors, group_factors, lam, allow_repeat)
    return refitted(kept, change, strict, given_archive(kept, archive), torch.device(device))
