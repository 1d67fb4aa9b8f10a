"""What a kept set remembers of the samples that one round of thinning deleted."""

from dataclasses import dataclass, fields
from typing import NamedTuple, Self

import torch
from torch import Tensor

from drss_dl.screening.proof.guard import Fence, holds, seal, strain
from drss_dl.screening.search.guard import CENTERS, best_shrink, enclosing_factor
from drss_dl.svm.losses import Loss
from drss_dl.svm.task import Task

LEVELS = 64  # levels are rounded up to so many steps
UNLISTED = 16  # samples up to this step are not listed one by one


class Finding(NamedTuple):
    holds: bool
    losses: Tensor  # (P,) at least the deleted samples' summed loss, at unit weights
    doubtful: Tensor | None  # their positions, if not every one is in doubt


@dataclass(frozen=True, eq=False)
class Guard:
    """C fences for each of P two-class problems. Any one of a problem's fences suffices."""

    center: Tensor  # (P, C, d)
    factor: Tensor  # (P, C, d, d)
    error: Tensor  # (P, C)
    room_loss: Tensor  # (P, LEVELS + 1) Σ ℓ(room), by the step of the level in the first fence
    listed: Tensor  # (3, m) problem, position and step, for the samples nearest to that fence

    @classmethod
    def around(cls, task: Task, beta: Tensor, deleted: Tensor, positions: Tensor) -> Self:
        """For the task's `deleted` samples (a mask), which the user knows by `positions`."""
        problems, d = beta.shape
        center = beta[:, None] * beta.new_tensor(CENTERS)[:, None]
        factor, error = (
            beta.new_zeros(problems, len(CENTERS), d, d),
            torch.zeros_like(center[..., 0]),
        )
        room_loss, listed = beta.new_zeros(problems, LEVELS + 1), [positions.new_zeros(3, 0)]
        for number in range(problems):
            members, signs, _ = task.duel(number)
            own = deleted[members]
            rows = task.features[members[own]] * signs[own, None]
            for place, point in enumerate(center[number] if len(rows) else ()):
                fence, levels, rooms = seal(rows, point, enclosing_factor(rows, point))
                center[number, place], factor[number, place], error[number, place] = fence
                if place == 0:
                    steps = (levels.nan_to_num(1) * LEVELS).ceil().long()
                    room_loss[number].index_add_(0, steps, task.loss.value(rooms))
                    entries = torch.full_like(steps, number), positions[members[own]], steps
                    listed.append(torch.stack(entries)[:, steps > UNLISTED])
        return cls(center, factor, error, room_loss, torch.cat(listed, dim=1).int())

    @staticmethod
    def size(problems: int, width: int) -> int:
        """How many numbers its fences take."""
        return problems * len(CENTERS) * width * (width + 1)

    def check(self, beta: Tensor, loss: Loss) -> Finding:
        """For (P, d) coefficients, with the intercept last."""
        fences, each = Fence(self.center, self.factor, self.error), beta[:, None]
        safe = holds(fences, each, best_shrink(fences, each)).any(1)
        first = Fence(*(part[:, :1] for part in fences))
        levels = torch.arange(LEVELS + 1, dtype=beta.dtype, device=beta.device) / LEVELS
        # Both losses are powers of the shortfall, so ℓ(room·(ρ − 1)) = ℓ(room)·ℓ(ρ − 1).
        losses = (self.room_loss * loss.value(strain(first, each, levels) - 1)).sum(1)
        losses = losses.nan_to_num(torch.inf, torch.inf).where(~safe, 0)
        cleared = holds(first, each, best_shrink(first, each), levels) | safe[:, None]
        problem, position, step = self.listed.long()
        doubtful = position[~cleared[problem, step]] if cleared[:, UNLISTED].all() else None
        return Finding(bool(safe.all()), losses, doubtful)

    def pack(self, prefix: str) -> dict[str, Tensor]:
        return {prefix + name: value for name, value in vars(self).items()}

    @classmethod
    def unpack(cls, tensors: dict[str, Tensor], prefix: str) -> Self:
        return cls(*(tensors[prefix + field.name] for field in fields(cls)))
