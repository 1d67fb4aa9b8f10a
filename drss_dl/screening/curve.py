"""The rates of smaller and larger copies of a shift, for no more work than its certificate took."""

from collections.abc import Iterable

from drss_dl.screening.certificate import Certificate
from drss_dl.screening.problems import Method, screen_problems
from drss_dl.screening.samples import Screener
from drss_dl.screening.search.effort import TaskBudget

SHARE_OF_WORK = 0.7  # the rest is for the solves at the centres, and for the closed forms
LEAST_WORK = 2e10  # about a second


def scaled_rates(
    screener: Screener, certificate: Certificate, scales: Iterable[float], method: Method
) -> dict[float, float]:
    """Each rate is proven. A scale is left out if the work ran out before it showed anything."""
    rates = {1.0: certificate.rate}
    left = max(SHARE_OF_WORK * screener.latest_work, LEAST_WORK)
    waiting, wanted = sorted(set(scales) - {1}), certificate.removable.to(screener.nominal.device)
    while waiting and left > 0:
        scale = waiting.pop(0)
        if scale > 1 and not wanted.any():
            break
        # A larger shift is not worth trying on the samples that a smaller one needs.
        budget = TaskBudget(method.effort, left / (1 + len(waiting) / 2), method.deadline, True)
        anchors = screener.anchors(certificate.shift.scaled(scale))
        outcome = screen_problems(anchors, method, budget, wanted if scale > 1 else None)
        removable, left = outcome.tally.removable(), left - outcome.work
        rate = removable.double().mean().item()
        if not outcome.exhausted or rate > (certificate.rate if scale < 1 else 0):
            rates[scale] = rate
        wanted = removable if scale > 1 else wanted
    return rates
