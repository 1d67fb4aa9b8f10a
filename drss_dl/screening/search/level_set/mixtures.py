"""Shares in which to mix a stock of half-spaces, at a cost that does not grow with n."""

import torch
from torch import Tensor
from torch.nn.functional import normalize

FACES = 1024
STEPS = 12
SHARPNESS = 20.0  # of the soft maximum that gives the shares


def mixing_work(width: int) -> float:
    """About how many multiply-adds one direction costs."""
    return 2 * STEPS * FACES * (width + 64)


class Mixer:
    """For the faces normal·y ≤ distance of a polytope that is about round."""

    def __init__(self, normals: Tensor, distances: Tensor) -> None:
        self._distances = distances.clamp(min=1e-200)
        seen = normals / self._distances[:, None]  # each face is seen·y ≤ 1
        self._columns = (seen / seen.norm(dim=1).median()).float().T.contiguous()

    def shares(self, aims: Tensor) -> Tensor:
        """Move a probe until the faces that it leans on add up to the aim."""
        units = normalize(aims, eps=1e-300).float()
        probe, rate = SHARPNESS * units, 1.2 * units.shape[1]
        for _ in range(STEPS):
            shares = torch.softmax(probe @ self._columns, dim=1)
            normal = (self._columns @ shares.T).T  # several times quicker this way round
            probe -= rate * (normal - (normal * units).sum(1, keepdim=True) * units)
        return shares * (self._distances.median() / self._distances).float()
