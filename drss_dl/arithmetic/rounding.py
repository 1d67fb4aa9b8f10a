"""The rounding error that the proofs allow for, and the range of values in which that suffices."""

import torch
from torch import Tensor

from drss_dl._support.errors import InputError
from drss_dl._support.memory import CHUNK_BYTES, batch_slices

CLEARANCE = 1e-6
"""A removable sample's proven margin exceeds 1 by at least this much."""

WEIGHT_SLACK = 1e-9
"""Weights count as covered if only rounding, of this relative size, puts them outside a set."""

RANGE = 1e30
"""Features, weights, λ and 1/λ stay below this, so that underflow is lost in the clearance."""

TINY = 1e-300
EPSILON = torch.finfo(torch.float64).eps


def rounding(terms: int) -> float:
    """A bound, with room to spare, on the relative error of a float64 sum of products."""
    return 4 * (terms + 16) * EPSILON


def raised(values: Tensor, terms: int) -> Tensor:
    """At least the true values, where these were computed as sums of so many positive terms."""
    return values * (1 + rounding(terms))


def lengths(rows: Tensor) -> Tensor:
    """At least the norm of each row."""
    return raised(rows.norm(dim=-1), rows.shape[-1])


def shortfall_errors(rows: Tensor, beta: Tensor) -> Tensor:
    """At least the error in each computed 1 − row·β, from (n, d) and (..., d) to (..., n)."""
    sizes, magnitudes = beta.new_empty(*beta.shape[:-1], len(rows)), beta.abs()
    # In parts, so that the rows are never copied whole.
    for part in batch_slices(len(rows), rows.shape[1], CHUNK_BYTES):
        sizes[..., part] = magnitudes @ rows[part].abs().T
    return rounding(rows.shape[1]) * (sizes + 1)


def require_in_range(lam: float, **values: Tensor) -> None:
    """Refuse a problem whose bounds could underflow or overflow."""
    if not 1 / RANGE <= lam <= RANGE:
        raise InputError(
            f"lam is {lam:g}, outside {1 / RANGE:g} to {RANGE:g}, where rounding is accounted for. "
            "Multiplying lam and all weights by one number leaves the model as it is."
        )
    for name, tensor in values.items():
        largest = max(map(abs, torch.stack(tensor.aminmax()).tolist())) if tensor.numel() else 0
        if not largest <= RANGE:
            raise InputError(
                f"The {name} reach {largest:g}, but rounding is accounted for only up to "
                f"{RANGE:g}. Scale them down."
            )
