"""`refit`: the model that the full data would give, from the kept samples and any new ones."""

from collections.abc import Mapping
from typing import Any

import torch

from drss_dl._support.inputs import CPU, check_number
from drss_dl._support.storage import PathLike
from drss_dl.keeping.archive import Reweighting, check_archive
from drss_dl.keeping.fitting import fit_request
from drss_dl.keeping.kept_set import KeptSet, load_kept_set
from drss_dl.keeping.model import Model
from drss_dl.keeping.weights import build_request


def refit(
    kept: KeptSet | PathLike,
    sample_weight: Any = None,
    *,
    new: Any = None,
    class_factors: Mapping[Any, float] | None = None,
    group_factors: Mapping[Any, float] | None = None,
    lam: float | None = None,
    strict: bool = True,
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
        new: more samples, as (X, y) or (X, y, weights).
        class_factors: multiplies the weights of the classes named.
        group_factors: the same, for the groups or regions of the shift.
        lam: another λ.
        strict: whether to raise if the model cannot be proven exact. Otherwise it is returned as
            "unproven", with `excess` and `restore`.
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
    lam = kept.lam if lam is None else check_number(lam, "lam", positive=True)
    if embeddings is not None:
        kept.verify(embeddings)
    request = build_request(kept, new, sample_weight, class_factors, group_factors)
    change = Reweighting(request.earlier_weights, class_factors, group_factors, request.unplaced)
    terms = lam, strict, torch.device(device), check_archive(archive), change
    return fit_request(kept, request, *terms)[0]
