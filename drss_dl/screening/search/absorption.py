"""The search for dual variables that absorb a shift, by gradient descent on the rule's radius."""

import torch
from torch import Tensor

from drss_dl.arithmetic.spectrum import eigh
from drss_dl.screening.proof.absorption import Absorption, in_play
from drss_dl.screening.proof.anchor import Anchor
from drss_dl.screening.search.effort import Budget

MAX_STEPS = 600
LEAST_STEPS = 20
PATTERNS = 64  # the directions of the shift that are answered
MAX_ABSORBERS = 1500
NEAR = 0.03  # the distance from the margin within which a sample may absorb
SHARPNESS = 16  # of the soft maximum over the squared singular values
POWER_STEPS = 3
RATE = 0.015
MASS_RATE = 0.3  # beside it: noise in the masses goes straight into the radius


def propose_absorption(anchor: Anchor, budget: Budget) -> Absorption | None:
    """None if the budget does not allow a useful search."""
    distance = (1 - anchor.margins).abs()
    limit = distance.sort().values[:MAX_ABSORBERS][-1].clamp(max=NEAR)
    near = (distance <= limit) & (anchor.center > 0)
    which = in_play(anchor, near)
    absorbers = near[which].nonzero()[:, 0][:MAX_ABSORBERS]
    v, k, d = len(which), len(absorbers), len(anchor.beta)
    rank = min(PATTERNS, v, d)
    setup = 6 * max(v, d) * min(v, d) ** 2 + 2 * anchor.rows.numel() * min(v, d) + k * v * rank
    step = 3 * k * (k + 3 * rank) * rank + 100 * rank**3 + 2e7
    steps = min(MAX_STEPS, int((budget.left - setup) / step))
    if not k or not budget.allows(setup + LEAST_STEPS * step):
        return None
    budget.spend(setup + steps * step)
    with torch.inference_mode(False), torch.enable_grad():
        model = _Radius(anchor, which, absorbers, rank)
        groups = [{"params": [model.raw_gains]}, {"params": [model.raw_mass]}]
        optimiser = torch.optim.Adam(groups, betas=(0.9, 0.99))
        for done in range(steps):
            rate = RATE * min((done + 1) / 10, (1 - done / steps) ** 2)
            for group, factor in zip(optimiser.param_groups, (1, MASS_RATE), strict=True):
                group["lr"] = factor * rate
            optimiser.zero_grad()
            model.radius().log().backward()
            optimiser.step()
        gains, mass = (values.detach().double() for values in model.feasible())
    masses = (anchor.center * anchor.dual)[which].index_put((absorbers,), mass)
    gains = masses.new_zeros(v, rank).index_put((absorbers,), gains)
    return Absorption(near, masses, gains, model.patterns)


class _Radius:
    """About how far the rule lets β move, judged on the top singular vectors."""

    def __init__(self, anchor: Anchor, which: Tensor, absorbers: Tensor, rank: int) -> None:
        rows, self.lam = anchor.rows[which], anchor.lam
        center, dual = anchor.center[which], anchor.dual[which]
        values, patterns = _left_singular(rows, 2 * rank)
        self.patterns = patterns[:rank]
        shift, nominal = anchor.shift_of(which), anchor.nominal[which]
        self.size = shift.support(nominal, self.patterns).mean().item()  # of δ along a pattern
        tops, own = patterns @ rows, rows[absorbers]

        def single(tensor: Tensor) -> Tensor:
            return tensor.float().clone()

        self.gram, self.cross, self.tops = single(own @ own.T), single(own @ tops.T), single(values)
        self.center, self.t = (
            single(center[absorbers]),
            single(1 - anchor.margins[which][absorbers]),
        )
        self.start = single((center * dual)[absorbers])
        self.raw_mass = (self.start / self.center).requires_grad_()
        self.raw_gains = self.gram.new_zeros(len(absorbers), rank).requires_grad_()

    def feasible(self) -> tuple[Tensor, Tensor]:
        swing = (self.raw_gains.square().sum(1) + 1e-14).sqrt()
        room = swing.clamp(max=0.5)
        gains = self.raw_gains * (0.999 * room / swing * self.center / self.size)[:, None]
        return gains, self.center * self.raw_mass.clamp(room, 1 - room)

    def radius(self) -> Tensor:
        (gains, mass), rank = self.feasible(), len(self.patterns)
        change = mass - self.start
        offset = (change @ self.gram @ change).relu()
        mismatch = (self.center * self.t.relu() - mass * self.t).sum().relu()
        # R Rᵀ on the top singular vectors, of which the first `rank` are answered.
        crossed = torch.nn.functional.pad(self.cross.T @ gains, (0, len(self.tops) - rank))
        inner = torch.nn.functional.pad(
            gains.T @ (self.gram @ gains), (0, len(self.tops) - rank) * 2
        )
        matrix = self.tops.diag() - crossed - crossed.T + inner
        scale = matrix.detach().norm() + 1e-30
        power = torch.linalg.matrix_power(matrix / scale, SHARPNESS // 2)
        squared = self.size**2 * scale * (power.square().sum() + 1e-30) ** (1 / SHARPNESS)
        radius = (squared + offset + 4 * self.lam * mismatch + 1e-20).sqrt()
        return radius + squared.sqrt() / 3  # the centre drifts too, but less along most rows


def _left_singular(rows: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """About the greatest squared singular values, and their left vectors as rows."""
    basis = rows[:: max(1, len(rows) // (2 * count))][
        : 2 * count
    ]  # so that results can be repeated
    for _ in range(POWER_STEPS):
        left = torch.linalg.qr(rows @ basis.T).Q.T
        basis = left @ rows
    values, vectors = eigh(basis @ basis.T)
    return values.flip(0)[:count].relu(), vectors.flip(1)[:, :count].T @ left
