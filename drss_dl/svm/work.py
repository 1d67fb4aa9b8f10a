"""A count of the work that the solvers really do, which may be far more than was expected."""

import threading

_COUNT = threading.local()


def work_done() -> float:
    """About how many multiply-adds, in this thread so far."""
    return float(getattr(_COUNT, "total", 0.0))


def note_work(work: float) -> None:
    _COUNT.total = work_done() + round(work)  # whole numbers, so that differences are exact
