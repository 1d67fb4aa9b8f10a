"""Which method solves which problems. Whatever it is, the block ascent has the last word."""

from typing import Literal

from torch import Tensor

from drss_dl.svm.classes import ClassLayout
from drss_dl.svm.losses import Loss
from drss_dl.svm.problem import Problems
from drss_dl.svm.pruning import INTAKE

WIDE = 128  # columns, up to which Newton steps on a smoothed loss are the quickest
SWEEP_WORK = 5e7  # of one Newton step: below it, loading the compiler costs more than it saves
ACTIVE_SET_SIZES = 3e4, 1e6  # of the matrix, likewise
ACTIVE_SET_WIDTH = 32
PIVOT_FROM = 1e6  # rows, in all the narrow problems solved so far, likewise
GRAM_WORK = 3e6  # pairs × rows × columns, likewise
GRAM_PAIRS = 40  # likewise
GRAM_ROWS = 1500
GRAM_ROWS_PER_COLUMN = 32  # with more, a Gram matrix is no help
BATCHED_SIZE = 30_000  # of one pair's matrix. A larger one gains more from a block of its own

Opening = Literal["active set", "sweeps", "given point", "smoothing", "pruning", "origin"]
PairMethod = Literal["gram", "one batch", "one by one"]


def opening(problems: Problems, cold: bool, any_dual: bool) -> Opening:
    """What brings a batch near its optimum. The first method here that suits it is taken."""
    features, (n, d) = problems.features, problems.features.shape
    plain = cold and any_dual and len(problems) == 1 and not problems.loss.dual_curvature
    least, most = ACTIVE_SET_SIZES
    if plain and features.is_cpu and d <= ACTIVE_SET_WIDTH and least <= n * d <= most:
        return "active set"
    if sweeps(features):
        return "sweeps"
    if not cold:
        return "given point"
    if d <= WIDE and n >= 5 * smoothed_block(n, d):
        return "smoothing"
    return "pruning" if d > WIDE and n > 2 * INTAKE else "origin"


def sweeps(features: Tensor) -> bool:
    n, d = features.shape
    return d > WIDE and n * d * min(n, d) >= SWEEP_WORK and features.is_cpu


def pivots(features: Tensor, loss: Loss, solved: int) -> bool:
    """Whether a problem that lies between two of those `solved` gets the compiled active set."""
    n, d = features.shape
    worth_loading = d > ACTIVE_SET_WIDTH or solved * n > PIVOT_FROM
    return features.is_cpu and not loss.dual_curvature and worth_loading


def smoothed_block(n: int, d: int) -> int:
    """The size of block that will probably do after smoothing."""
    return max(12 * d, int(1.5 * n**0.5))


def for_pairs(features: Tensor, layout: ClassLayout, one_cold_fit: bool) -> PairMethod:
    (n, d), sizes = features.shape, sorted(map(len, layout.members))
    few_rows = sum(sizes[-2:]) <= min(GRAM_ROWS, GRAM_ROWS_PER_COLUMN * d)
    worth_loading = len(layout) >= GRAM_PAIRS or (layout.n_classes - 1) * n * d >= GRAM_WORK
    if features.is_cpu and few_rows and worth_loading:
        return "gram"
    # On an accelerator the calls cost more than the arithmetic, so far larger problems gain.
    small = 2 * sizes[-1] * d <= BATCHED_SIZE * (1 if features.is_cpu else 30)
    return "one batch" if one_cold_fit and small else "one by one"
