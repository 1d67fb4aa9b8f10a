"""The rates of smaller and larger copies of a shift, for no more work than its certificate took."""

from collections.abc import Iterable

from drss_dl.screening.certificate import Certificate
from drss_dl.screening.problems import Method, screen_problems
from drss_dl.screening.samples import Screener
from drss_dl.screening.search.effort import TaskBudget

SHARE_OF_WORK = 0.7  # the rest is for the solves at the centres, and for the closed forms
LEAST_WORK = 2e10  # about a second
STARVED = 0.5  # of a smaller shift's rate. Under it, a search that ran out says more of its budget


def scaled_rates(
    screener: Screener,
    certificate: Certificate,
    scales: Iterable[float],
    method: Method,
    work: float,  # that the certificate took
) -> dict[float, float]:
    """Each rate is proven. A scale is left out if the work ran out before it showed much."""
    rates, left = {1.0: certificate.rate}, max(SHARE_OF_WORK * work, LEAST_WORK)
    waiting, proven = sorted(set(scales) - {1}), certificate.removable.to(screener.nominal.device)
    while waiting and left > 0:
        scale = waiting.pop(0)
        if scale > 1 and not proven.any():
            break
        budget = TaskBudget(method.effort, left / (1 + len(waiting) / 2), method.deadline, True)
        anchors = screener.anchors(certificate.shift.scaled(scale))
        # A sample that can go under one shift can under any smaller one.
        outcome = screen_problems(anchors, method, budget, proven if scale > 1 else ~proven)
        removable, left = outcome.tally.removable() | (proven & (scale < 1)), left - outcome.work
        least = proven.sum() * (STARVED if scale > 1 else 1)
        if not outcome.exhausted or removable.sum() > least:
            rates[scale] = removable.double().mean().item()
        elif scale > 1:
            break
        proven = removable if scale > 1 else proven
    return rates
