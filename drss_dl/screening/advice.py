"""Why a certificate is small, and what would make it larger."""

from collections.abc import Callable

from torch import Tensor

from drss_dl.screening.problems import Outcome
from drss_dl.screening.search.effort import NARROW, closed_form_work
from drss_dl.shifts import Shift
from drss_dl.svm.task import Task

FEW_OUTSIDE = 5  # with fewer samples outside the margin, the shift is not what holds the rate down
MAX_HALVINGS = 7
FEW = 0.5  # of the samples outside the margin
SHARE_OF_WORK = 0.4  # of the certificate's, so that with the searches' overdrafts it is under half
LEAST_WORK = 2e10  # about a second, which any advice may take

USE_A_HEAD = (
    "The rules prove far more on narrow rows than on wide ones like these. A small trained head, "
    "such as head.dim=10 gives, often certifies much more at the same accuracy."
)

Retry = Callable[[Shift, float], Outcome]  # tries another shift, with at most so much work


def advise(
    task: Task,
    shift: Shift,
    rule: str,
    outside: Tensor,
    outcome: Outcome,
    retry: Retry | None,
) -> str:
    """Nothing, unless the certificate is small."""
    n, total, removed = len(outside), int(outside.sum()), _removed(outcome)
    sentences = []
    if removed < FEW * total and total >= FEW_OUTSIDE:
        sentences.append(
            f"Only {removed:,} of the {total:,} samples outside the margin are certified, because "
            f"{_cause(rule, outside, outcome)}."
        )
        if task.kernel is None and task.features.shape[1] > NARROW and _is_loose(outside, outcome):
            sentences.append(USE_A_HEAD)
        if retry is None:
            sentences.append(
                "Try a smaller shift, or a larger memory_limit, so that more rows can be held."
            )
        elif shift.radius and rule == "best":
            work = max(SHARE_OF_WORK * outcome.work, LEAST_WORK)
            rows = 2 * n // len(task.samples.classes) if task.multi_class == "ovo" else n
            least = 2 * len(task) * closed_form_work(rows, task.features.shape[1])
            counts = _try_halvings(shift, FEW * total, retry, work, least)
            sentences += [_smaller_shift(shift, counts, removed, total, n)] if counts else []
    if task.multi_class == "ovr" and len(task) > 1 and removed < FEW * n:
        sentences.append(
            "Each class is fitted against the rest, which puts many samples near a margin. "
            "Fitting them in pairs, with multi_class=ovo, usually certifies far more."
        )
    return " ".join(sentences)


def _removed(outcome: Outcome) -> int:
    return int(outcome.tally.removable().sum())


def _is_loose(outside: Tensor, outcome: Outcome) -> bool:
    """Whether the bounds hold the rate down, and not the shift itself."""
    return bool((outside & ~outcome.possible).sum() < FEW * outside.sum())


def _cause(rule: str, outside: Tensor, outcome: Outcome) -> str:
    if not _is_loose(outside, outcome):
        needed = int((outside & ~outcome.possible).sum())
        return f"the shift really does bring {needed:,} of them to the margin"
    if rule != "best":
        return f"rule={rule} relies on λ alone to hold the model in place, unlike rule=best"
    if outcome.exhausted:
        return "the search needed more work than it was allowed, so a larger effort may help"
    return "the rules cannot hold the model in place under so wide a shift at this λ"


def _try_halvings(
    shift: Shift, enough: float, retry: Retry, work: float, least_work: float
) -> dict[int, int]:
    """How many are certified after so many halvings. It bisects for the fewest that suffice."""
    counts: dict[int, int] = {}
    failing, passing, halvings = 0, MAX_HALVINGS + 1, 1
    while failing + 1 < passing and work > least_work:
        outcome = retry(shift.scaled(0.5**halvings), work)
        counts[halvings], work = _removed(outcome), work - outcome.work
        failing, passing = (
            (failing, halvings) if counts[halvings] >= enough else (halvings, passing)
        )
        halvings = (
            min(2 * failing + 1, (failing + passing + 1) // 2)
            if passing > MAX_HALVINGS
            else (failing + passing) // 2
        )
        halvings = min(halvings, MAX_HALVINGS)
    return counts


def _smaller_shift(shift: Shift, counts: dict[int, int], removed: int, total: int, n: int) -> str:
    passing = [halvings for halvings, count in counts.items() if count >= FEW * total]
    best = min(passing) if passing else max(counts, key=counts.__getitem__)
    if counts[best] <= removed:
        remedy = "a larger λ" if total > n / 3 else "a smaller λ, which leaves more samples outside"
        return f"No shift down to 1/{2 ** max(counts)} of this size did better: try {remedy}."
    return (
        f"The largest shift found to do much better is 1/{2**best} of this one: "
        f"{counts[best] / n:.1%} of the samples can go with shift.scaled(1/{2**best})."
    )
