"""Storing many models as combinations of their own few samples, where that takes far less room."""

import torch
from torch import Tensor

from drss_dl.svm.classes import ClassLayout

LEAST_BYTES = 2**20  # smaller models are stored as they are, bit for bit
SUPPORT = 1 + 1e-6  # the margin up to which a sample may have a dual variable
AGREEMENT = 1e-10  # relative to the greatest coefficient
PARTS = ("counts", "rows", "values", "dense")


def pack_models(
    name: str, coef: Tensor, intercept: Tensor, X: Tensor, layout: ClassLayout
) -> dict[str, Tensor]:
    """A model that its samples do not give back, up to rounding, keeps its coefficients."""
    if coef.nbytes < LEAST_BYTES or coef.ndim != 2 or coef.dtype != torch.float64:
        return {name: coef}
    rows, values = [], []
    for number, (own, bias) in enumerate(zip(coef, intercept, strict=True)):
        members, signs, _ = layout.problem(number)
        support = members[(X[members] @ own + bias) * signs <= SUPPORT]
        support = support if 2 * len(support) < len(own) else support[:0]
        mix = torch.linalg.lstsq(X[support].T, own[:, None], driver="gelsd").solution[:, 0]
        agrees = (mix @ X[support] - own).abs().max() <= AGREEMENT * own.abs().max()
        rows.append(support if agrees else support[:0])
        values.append(mix if agrees else mix[:0])
    counts, small = layout.targets.new_tensor(list(map(len, rows))), len(X) < 2**15
    places = torch.cat(rows).to(torch.int16 if small else torch.int32)
    parts = counts.int(), places, torch.cat(values), coef[counts == 0]
    return {f"{name}.{part}": value for part, value in zip(PARTS, parts, strict=True)}


def unpack_models(name: str, tensors: dict[str, Tensor], X: Tensor) -> Tensor:
    if name in tensors:
        return tensors[name]
    counts, rows, values, dense = (tensors[f"{name}.{part}"] for part in PARTS)
    pairs = zip(rows.long().split(counts.tolist()), values.split(counts.tolist()), strict=True)
    coef = torch.stack([mix @ X[support] for support, mix in pairs])
    return coef.index_put_((counts == 0,), dense)
