"""Running independent jobs here or through joblib, with the same results either way."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import torch

Job = Callable[[], Any]
Runner = Callable[[Iterable[Job]], Iterable[Any]]


@contextmanager
def job_runner(n_jobs: int | None, count: int) -> Iterator[Runner]:
    """For `count` jobs in all. None follows joblib's `parallel_config`, or is serial."""
    if count == 1:
        yield lambda jobs: (job() for job in jobs)
        return
    from joblib import Parallel, delayed

    threads = torch.get_num_threads()
    try:
        with Parallel(n_jobs, batch_size=1) as parallel:
            yield lambda jobs: parallel(delayed(_on_one_thread)(job) for job in jobs)
    finally:
        torch.set_num_threads(threads)


def _on_one_thread(job: Job) -> Any:
    """The order of a sum depends on the threads, and a search could amplify that last digit."""
    torch.set_num_threads(1)
    return job()
