"""Why a certificate is small, and what would make it larger."""

from collections.abc import Callable

from torch import Tensor

from drss_dl.screening.duels import Outcome
from drss_dl.shifts import Shift
from drss_dl.svm.task import Task

MAX_HALVINGS = 7
FEW = 0.5  # of the samples outside the margin


def advise(
    task: Task,
    shift: Shift,
    rule: str,
    outside: Tensor,
    outcome: Outcome,
    screen: Callable[[Shift], Outcome],
) -> str:
    """Nothing, unless the certificate is small. `screen` tries another shift."""
    n, total, removed = len(outside), int(outside.sum()), int(outcome.removable.sum())
    sentences = []
    if removed < FEW * total:
        sentences.append(
            f"Only {removed:,} of the {total:,} samples outside the margin are certified, because "
            f"{_cause(rule, total, outcome)}."
        )
        if shift.radius and rule == "best":
            sentences.append(_smaller_shift(shift, removed, total, n, screen))
    if task.multi_class == "ovr" and len(task) > 1 and removed < FEW * n:
        sentences.append(
            "Each class is fitted against the rest, which puts many samples near a margin. "
            "Fitting them in pairs, with multi_class=ovo, usually certifies far more."
        )
    return " ".join(sentences)


def _cause(rule: str, total: int, outcome: Outcome) -> str:
    needed = total - int(outcome.hopeful.sum())
    if needed >= FEW * total:
        return f"the shift really does bring {needed:,} of them to the margin"
    if rule != "best":
        return f"rule={rule} relies on λ alone to hold the model in place, unlike rule=best"
    if outcome.exhausted:
        return "the search needed more work than it was allowed, so a larger effort may help"
    return "the rules cannot hold the model in place under so wide a shift at this λ"


def _smaller_shift(
    shift: Shift, removed: int, total: int, n: int, screen: Callable[[Shift], Outcome]
) -> str:
    """Bisect for the least number of halvings that certifies half, or else the most."""
    counts: dict[int, int] = {}
    failing, passing, halvings = 0, MAX_HALVINGS + 1, 1
    while failing + 1 < passing:
        counts[halvings] = int(screen(shift.scaled(0.5**halvings)).removable.sum())
        failing, passing = (
            (failing, halvings) if counts[halvings] >= FEW * total else (halvings, passing)
        )
        halvings = (
            min(2 * failing + 1, (failing + passing + 1) // 2)
            if passing > MAX_HALVINGS
            else (failing + passing) // 2
        )
        halvings = min(halvings, MAX_HALVINGS)
    best = passing if passing in counts else max(counts, key=counts.__getitem__)
    if counts[best] <= removed:
        return f"No shift down to 1/{2**MAX_HALVINGS} of this size did better: try a larger λ."
    return (
        f"The largest shift found to do much better is 1/{2**best} of this one: "
        f"{counts[best] / n:.1%} of the samples can go if {shift.scaled(0.5**best).describe()}."
    )
