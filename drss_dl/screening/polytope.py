"""Half-spaces for many directions, mixed from a fixed stock, at a cost that does not grow with n.

A non-negative mixture of valid half-spaces is valid, however its shares were chosen. So they are
chosen in float32, and only the mixing is done in float64.
"""

import torch
from torch import Tensor
from torch.nn.functional import normalize

from drss_dl.limits import batch_slices, rounding

FACES = 1024
STEPS = 12
SHARPNESS = 20.0  # of the soft maximum that gives the shares
CACHE_BYTES = 2**22


def mixing_work(width: int) -> float:
    """About how many multiply-adds one direction costs."""
    return 2 * STEPS * FACES * (width + 64)


class Polytope:
    """The points with normals·x ≤ bounds and ‖x‖ ≤ longest.

    It should be about round in y, where x = center + shape·y.
    """

    def __init__(
        self, normals: Tensor, bounds: Tensor, longest: Tensor, center: Tensor, shape: Tensor
    ) -> None:
        # Each face brings along its share of any mixture's rounding error.
        bounds = bounds + rounding(len(bounds)) * (bounds.abs() + normals.norm(dim=1) * longest)
        distances = (bounds - normals @ center).clamp(min=1e-200)
        self.faces = torch.cat([normals, bounds[:, None]], dim=1) / distances[:, None]
        self.shape = shape
        seen = self.faces[:, :-1] @ shape  # each face is seen·y ≤ 1
        self._seen = (seen / seen.norm(dim=1).median()).float()

    def mix(self, aims: Tensor) -> tuple[Tensor, Tensor]:
        """(normals, bounds): for each aim, a valid half-space whose normal is close to it."""
        seen = aims @ self.shape
        units = normalize(seen, eps=1e-300).float()
        parts = batch_slices(len(aims), len(self.faces), CACHE_BYTES)
        mixed = torch.cat([self._shares(units[part]).double() @ self.faces for part in parts])
        found = mixed[:, :-1] @ self.shape
        mixed *= ((seen * found).sum(1) / found.square().sum(1)).relu()[:, None]
        return mixed[:, :-1], mixed[:, -1]

    def _shares(self, units: Tensor) -> Tensor:
        """Move a probe until the faces that it leans on add up to the aim."""
        probe, rate = SHARPNESS * units, 1.2 * units.shape[1]
        for _ in range(STEPS):
            shares = torch.softmax(probe @ self._seen.T, dim=1)
            normal = shares @ self._seen
            probe -= rate * (normal - (normal * units).sum(1, keepdim=True) * units)
        return shares
