"""What a certificate is to say, from which the checker derives the terms of every proof."""

import uuid
from dataclasses import dataclass, field, replace
from typing import Self

from torch import Tensor

from drss_dl.screening.proof.seal import Sealed, sealed_property
from drss_dl.shifts import Shift, restrict
from drss_dl.svm.classes import ClassLayout
from drss_dl.svm.losses import Loss


@dataclass(frozen=True, eq=False)
class Claim(Sealed):
    """Samples, weights, a shift and λ. A verdict counts only for the claim that it was proven of.

    A changed copy is another claim, with another `name`.
    """

    layout: ClassLayout
    nominal: Tensor
    shift: Shift
    lam: float
    loss: Loss
    features: Tensor | None = None  # (n, d), unless they are on disk
    kernel_error: float = 0.0
    name: str = field(init=False, default_factory=lambda: uuid.uuid4().hex)
    whole: str = field(init=False, default="")  # the name of the claim that this is a part of
    held: Tensor | None = field(init=False, default=None)  # and which of its samples this has

    def __post_init__(self) -> None:
        self._seal("nominal", "shift", "lam", "features")
        self.targets, self.thresholds  # noqa: B018 (which seals them)

    @sealed_property
    def targets(self) -> Tensor:
        return self.layout.targets

    @sealed_property
    def thresholds(self) -> Tensor | None:
        return self.layout.thresholds

    def on(self, held: Tensor, features: Tensor) -> Self:
        """The part of it that these samples (a mask) make up."""
        self.require_intact()
        assert self.thresholds is None  # a regression is never scanned
        positions, device = held.nonzero()[:, 0], features.device
        layout = ClassLayout(
            self.targets[positions].to(device), self.layout.n_classes, self.layout.multi_class
        )
        shift, nominal = restrict(self.shift, self.nominal, positions), self.nominal[positions]
        part = replace(
            self, layout=layout, nominal=nominal.to(device), shift=shift, features=features
        )
        vars(part).update(whole=self.name, held=held.clone())
        part._seal("held")
        return part

    def require_own(self, name: str) -> None:
        if name != self.name:
            raise RuntimeError("A verdict was proven under other terms than the certificate's.")
