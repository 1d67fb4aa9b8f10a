"""What the rules may ask of a set of weights."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple, Self

import torch
from torch import Tensor

from drss_dl.limits import rounding


class Image(NamedTuple):
    """A cover of {Zᵀδ}: each point is factorᵀξ for some ‖ξ‖ ≤ 1, and no longer than `radius`."""

    factor: Tensor  # (at most d, d)
    radius: Tensor  # ()


class Shift(ABC):
    """A convex set W of sample weights w ≥ 0, placed around given nominal weights.

    Throughout, δ = w − center. Every bound holds for all of W, and `nominal` has shape (n,).
    """

    name: ClassVar[str]
    radius: float  # the size of the set, and the unit of critical radii

    def check(self, nominal: Tensor) -> None:  # noqa: B027 (most sets suit any data)
        """Raise an `InputError` if the set does not suit these samples."""

    def center(self, nominal: Tensor) -> Tensor:
        return nominal

    @abstractmethod
    def bounds(self, nominal: Tensor) -> tuple[Tensor, Tensor]:
        """The least and the greatest weight of each sample."""

    @abstractmethod
    def support(self, nominal: Tensor, scores: Tensor) -> Tensor:
        """An upper bound on |δ·scores|, from (..., n) to (...)."""

    @abstractmethod
    def image(self, nominal: Tensor, rows: Tensor) -> Image:
        """A cover of all rowsᵀδ, for rows of shape (n, d)."""

    def max_quadratic(self, nominal: Tensor, slope: Tensor, rows: Tensor, offset: Tensor) -> Tensor:
        """An upper bound on slope·δ + ‖offset + rowsᵀδ‖²/2."""
        length = offset.norm() + self.image(nominal, rows).radius
        return self.support(nominal, slope) + length.square() / 2

    @abstractmethod
    def worst(self, nominal: Tensor, scores: Tensor) -> Tensor:
        """For each row of (B, n) scores, the member of W with the greatest w·scores."""

    @abstractmethod
    def describe(self) -> str:
        """The set in plain words."""

    @abstractmethod
    def state(self) -> dict[str, Any]:
        """The tensors and JSON values from which `from_state` rebuilds the set."""

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        return cls(**state)


def ellipsoid_image(rows: Tensor) -> Image:
    """The image of the unit ball under rowsᵀ, without any n × n matrix."""
    rows = rows[rows.any(dim=1)]
    n, d = rows.shape
    if n == 0:
        return Image(rows, rows.new_zeros(()))
    # QR, unlike a Gram matrix, keeps small directions accurate beside huge ones.
    factor = torch.linalg.qr(rows, mode="r").R if n > d else rows
    top = torch.linalg.eigvalsh(factor @ factor.T)[-1]
    return Image(factor, top.relu().sqrt() * (1 + d * rounding(n + d)))
