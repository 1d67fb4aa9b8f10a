"""What the rules may ask of a set of weights."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import torch
from torch import Tensor

from drss_dl.arithmetic.rounding import TINY, rounding

EARLIER_NAMES = {"why_outside": "objection", "with_radius": "yardstick"}  # in users' subclasses


class Ellipsoid(NamedTuple):
    """A cover of {Zᵀδ}: each point is factorᵀξ for some ‖ξ‖ ≤ 1, and no longer than `radius`."""

    factor: Tensor  # (at most d, d)
    radius: Tensor  # ()


class Terms(NamedTuple):
    """What is known of the terms d_i of a sum Σ w_i d_i. Each field has shape (n,)."""

    least: Tensor  # ≤ 0
    greatest: Tensor  # ≥ 0
    typical: Tensor  # a guess at |d_i|, which decides how tight a bound is, never whether it holds
    curved: Tensor  # bool: where a bound may use d_i²


class Relaxation(NamedTuple):
    """Σ w_i d_i ≥ Σ (slope_i d_i − bend_i d_i²) − cost, for all covered w. All three are ≥ 0."""

    slope: Tensor
    bend: Tensor
    cost: Tensor


class Factors(NamedTuple):
    """W is the nominal weights, each times the factor of its group."""

    group: Tensor  # (n,)
    low: Tensor  # (G,)
    high: Tensor  # (G,)


class Shift(ABC):
    """The base class of all shifts: a convex set W of sample weights, none of them negative.

    The manual's page "A shift of your own" shows how to subclass it. In its methods, `nominal` is
    the (n,) weights around which W lies, and δ is a member of W less its centre. The proofs trust
    that every bound holds for all of W.
    """

    name: ClassVar[str]
    solid: ClassVar[bool] = False  # whether the bounds on δ also hold once its entries are shrunk
    radius: float  # the size of the set about its centre, and the unit of critical radii

    def check(self, nominal: Tensor) -> None:  # noqa: B027 (most sets suit any data)
        """Raise an `InputError` if the set does not suit these samples."""

    def placed_on(self, X: Tensor, nominal: Tensor) -> Self:
        """The set for these very samples, if it depends on their embeddings."""
        return self

    def center(self, nominal: Tensor) -> Tensor:
        return nominal

    def anchor_weights(self, nominal: Tensor) -> Tensor:
        """The weights at which to solve the problem that the rules start from."""
        return self.center(nominal)

    def factors(self, nominal: Tensor) -> Factors | None:
        """The set as one factor a group, if it has that form."""
        return None

    def pulls(self, nominal: Tensor, rows: Tensor) -> Tensor | None:
        """(G, d) vectors such that each rowsᵀδ is a sum of them, each times a number from −1 to 1.

        None unless there are few of them, beside the samples.
        """
        return None

    def with_radius(self) -> Self:
        """A set of this shape whose radius is not zero, where there is one."""
        return self

    def restricted(self, keep: Tensor) -> Self:
        """The set of all w[keep] for w in W. Without this method, a slower general one serves."""
        raise NotImplementedError(f"{type(self).__name__} does not define restricted().")

    def nearest(self, nominal: Tensor, weights: Tensor) -> Tensor:
        """A member of W near weights that `why_outside` accepts. Needed if that has slack."""
        return weights

    @abstractmethod
    def scaled(self, scale: float) -> Self:
        """The shift that departs `scale` times as far from the nominal weights."""

    @abstractmethod
    def bounds(self, nominal: Tensor) -> tuple[Tensor, Tensor]:
        """The least and the greatest weight of each sample."""

    @abstractmethod
    def support(self, nominal: Tensor, scores: Tensor) -> Tensor:
        """An upper bound on |δ·scores|, from (..., n) to (...)."""

    @abstractmethod
    def image(self, nominal: Tensor, rows: Tensor) -> Ellipsoid:
        """A cover of all rowsᵀδ, for rows of shape (n, d)."""

    def max_quadratic(self, nominal: Tensor, slope: Tensor, rows: Tensor, offset: Tensor) -> Tensor:
        """An upper bound on slope·δ + ‖offset + rowsᵀδ‖²/2."""
        length = offset.norm() + self.image(nominal, rows).radius
        return self.support(nominal, slope) + length.square() / 2

    def max_norm(self, nominal: Tensor, scales: Tensor) -> Tensor:
        """An upper bound on ‖scales ⊙ δ‖, from (..., n) to (...)."""
        (low, high), center = self.bounds(nominal), self.center(nominal)
        return (scales * torch.maximum(high - center, center - low)).norm(dim=-1)

    @abstractmethod
    def relax(self, nominal: Tensor, terms: Terms) -> Relaxation:
        """A lower bound on Σ w_i d_i in which the weights no longer appear."""

    @abstractmethod
    def worst(self, nominal: Tensor, scores: Tensor) -> Tensor:
        """For each row of (B, n) scores, the member of W with the greatest w·scores."""

    def why_outside(self, nominal: Tensor, weights: Tensor) -> str | None:
        """By how much these weights (≥ 0) lie outside W, in words. None if they are covered."""
        if (earlier := getattr(self, EARLIER_NAMES["why_outside"], None)) is None:
            raise NotImplementedError(f"{type(self).__name__} does not define why_outside().")
        return earlier(nominal, weights)

    @abstractmethod
    def describe(self) -> str:
        """The set in plain words."""

    @abstractmethod
    def state(self) -> dict[str, Any]:
        """The tensors and JSON values from which `from_state` rebuilds the set."""

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        return cls(**state)


GEOMETRY = (
    *(
        "center",
        "anchor_weights",
        "factors",
        "pulls",
        "bounds",
        "support",
        "image",
        "max_quadratic",
    ),
    *("max_norm", "relax", "worst", "why_outside", "objection", "nearest", "_swings"),
)


def is_up_to_date(kind: type, attribute: str) -> bool:
    """False if the class inherits this attribute from an ancestor that stood for another set."""
    for ancestor in kind.__mro__:
        if ancestor is not Shift and attribute in vars(ancestor):
            return True
        if any(name in vars(ancestor) for name in GEOMETRY):
            break
    return False


def own_factors(shift: Shift, nominal: Tensor) -> Factors | None:
    """An ancestor's factors would describe the ancestor's set."""
    return shift.factors(nominal) if is_up_to_date(type(shift), "factors") else None


def own_pulls(shift: Shift, nominal: Tensor, rows: Tensor) -> Tensor | None:
    return shift.pulls(nominal, rows) if is_up_to_date(type(shift), "pulls") else None


def overridden(shift: Shift, name: str) -> Any:
    """A method, under whichever of its two names the nearest class gave it."""
    names = name, EARLIER_NAMES[name]
    return next(getattr(shift, n) for kind in type(shift).__mro__ for n in names if n in vars(kind))


def ellipsoid_image(rows: Tensor) -> Ellipsoid:
    """The image of the unit ball under rowsᵀ, without any n × n matrix."""
    rows = rows[rows.any(dim=1)]
    n, d = rows.shape
    if n == 0:
        return Ellipsoid(rows, rows.new_zeros(()))
    # QR, unlike a Gram matrix, keeps small directions accurate beside huge ones.
    factor = torch.linalg.qr(rows, mode="r").R if n > d else rows
    top = torch.linalg.eigvalsh(factor @ factor.T)[-1]
    return Ellipsoid(factor, top.relu().sqrt() * (1 + d * rounding(n + d)))


def chord(concave: Callable[[Tensor], Tensor], terms: Terms) -> tuple[Tensor, Tensor]:
    """(slope, cost) of a line under each non-decreasing concave function, across its range."""
    at_least, at_greatest = concave(terms.least), concave(terms.greatest)
    slope = ((at_greatest - at_least) / (terms.greatest - terms.least + TINY)).relu()
    # Checking both ends keeps the line below, whatever rounding did to its slope.
    cost = torch.maximum(slope * terms.least - at_least, slope * terms.greatest - at_greatest)
    return slope, cost.relu()
