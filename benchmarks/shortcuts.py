"""Work that the mathematics saves, beside the long way round."""

from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from benchmarks.common import Pair, Setting, interleaved, load_set, synthetic
from drss_dl import L2Ball, Screener, fit_svm, keep, refit, screen_samples
from drss_dl.arithmetic.spectrum import eigh
from drss_dl.screening.proof.anchor import Anchor
from drss_dl.screening.proof.optima import Optima


def pairs(setting: Setting) -> Iterator[Pair]:
    X, y = load_set("cifar", setting.data)
    yield paper_pair(torch.as_tensor(X, device=setting.device), y.tolist())
    yield refit_pair(setting, 10**6)


def paper_pair(X: Tensor, y: list[int]) -> Pair:
    (anchor,) = Screener(X, y, 316).anchors(L2Ball(1.1))
    # Each call gets a copy, since an anchor remembers what it has computed.
    works = [
        lambda: by_our_checker(replace(anchor)),
        lambda: by_eigendecomposition(replace(anchor)),
    ]
    ours, theirs = (work() for work in works)
    if not ours.any() or not torch.equal(ours, theirs):
        raise RuntimeError("The two forms of the paper's rule disagree.")
    work = f"the paper's rule, n = {len(X):,}"
    return Pair(work, "its n × n eigendecomposition", *interleaved(works, 3, turns=(25, 1)))


def by_eigendecomposition(anchor: Anchor) -> Tensor:
    """The rule as the paper computes it: the gap is δᵀHδ/2 + b·δ + c, maximised on H's axes."""
    Z, lam, size = anchor.scaled_rows, anchor.lam, anchor.shift.radius
    mismatch = anchor.loss.gap(1 - anchor.margins, anchor.dual)
    eigenvalues, axes = eigh(Z @ Z.T / lam)
    along = ((mismatch + Z @ anchor.residual / lam) @ axes).square()
    below_top = eigenvalues[-1] - eigenvalues
    low, high = along.new_zeros(()), along.sum().sqrt() / size
    for _ in range(100):  # the multiplier's excess over the top eigenvalue, at which ‖δ‖ = S
        excess = (low + high) / 2
        too_long = (along / (below_top + excess).square()).sum() > size**2
        low, high = excess.where(too_long, low), high.where(too_long, excess)
    rise = ((eigenvalues[-1] + high) * size**2 + (along / (below_top + high)).sum()) / 2
    gap = rise + anchor.nominal @ mismatch + anchor.residual.square().sum() / (2 * lam)
    return anchor.margins - anchor.rows.norm(dim=1) * (2 * gap / lam).sqrt() > 1


def refit_pair(setting: Setting, n: int) -> Pair:
    X, y = synthetic(n, setting)
    kept = keep(screen_samples(X, y, 10, L2Ball(1.1), progress=False), X, y)
    change = torch.randn(n, generator=torch.Generator().manual_seed(0)).double()
    weights = 1 + 1.1 * change / change.norm()
    own, on_device = weights[kept.indices], weights.to(setting.device)
    works = [
        lambda: refit(kept, own, device=setting.device).coef,
        lambda: fit_svm(X, y, 10, on_device).coef,
    ]
    ours, theirs = (work() for work in works)
    if (ours - theirs).norm() > 1e-6 * theirs.norm():
        raise RuntimeError("The kept samples gave another model.")
    work = f"refit from the {len(kept) / n:.1%} kept under L2Ball(1.1), n = {n:,}"
    return Pair(work, "`fit_svm` on everything", *interleaved(works, 7))


def by_our_checker(anchor: Anchor) -> torch.Tensor:
    (optima := Optima(anchor, anchor.spare > 0)).by_paper()
    return optima.settled()
