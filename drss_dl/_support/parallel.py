"""Running independent jobs here, in other processes or on Ray, with the same results each way."""

import logging
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager
from typing import Any

import torch

from drss_dl._support.errors import InputError

log = logging.getLogger(__name__)

Job = Callable[[], Any]
Runner = Callable[[Iterable[Job]], Iterable[Any]]
Workers = int | str | None  # a number of processes, -1 for one a core, or "ray"

RETRIES = 3  # after a worker has died
MAX_JOBS = 1024
MAX_THREADS = 4  # for searches, each of which takes memory and some of the interpreter's lock


def check_jobs(n_jobs: Workers) -> Workers:
    if n_jobs not in (None, "ray") and (not isinstance(n_jobs, int) or n_jobs == 0):
        raise InputError(
            f'n_jobs must be a number of processes, -1 for all, or "ray", not {n_jobs!r}.'
        )
    if isinstance(n_jobs, int) and n_jobs > MAX_JOBS:
        raise InputError(f"n_jobs is {n_jobs:,}, and the limit is {MAX_JOBS:,}.")
    return n_jobs


@contextmanager
def job_runner(n_jobs: Workers, count: int, compiled: bool = False) -> Iterator[Runner]:
    """For `count` jobs in all. None follows joblib's `parallel_config`.

    Without one they run here: in threads if they spend their time in `compiled` code.
    """
    if count == 1:
        yield lambda jobs: (job() for job in jobs)
    elif n_jobs == "ray":
        yield _as_ray_tasks
    else:
        from joblib import Parallel, delayed
        from joblib.parallel import get_active_backend

        options = {}
        if compiled and n_jobs is None and get_active_backend()[1] is None:
            n_jobs, options = min(torch.get_num_threads(), MAX_THREADS), {"prefer": "threads"}
        with _threads_restored(), Parallel(n_jobs, batch_size=1, **options) as parallel:
            yield lambda jobs: parallel(delayed(_on_one_thread)(job) for job in jobs)


def run_in_threads(jobs: Iterable[Job]) -> None:
    """For compiled loops that are too brief for joblib, which polls for its results."""
    with ThreadPoolExecutor(torch.get_num_threads()) as threads:
        for running in [threads.submit(job) for job in jobs]:
            running.result()


def run_on_shards(
    jobs: Sequence[Job], n_jobs: Workers, device: torch.device | None = None
) -> Iterator[Any]:
    """The results in order, as they come. A job whose worker dies is run again.

    None uses threads of this process, which share its memory. `device` is where the jobs work.
    """
    from joblib import Parallel, delayed
    from joblib.parallel import get_active_backend

    if n_jobs == "ray" or type(get_active_backend()[0]).__name__ == "RayBackend":
        yield from _as_ray_tasks(jobs, device)
        return
    options = {} if n_jobs else {"prefer": "threads"}
    workers, done = n_jobs or min(len(jobs), torch.get_num_threads()) or 1, 0
    for retries_left in reversed(range(RETRIES + 1)):
        parallel = Parallel(workers, batch_size=1, return_as="generator", **options)
        try:
            with _threads_restored():
                for result in parallel(delayed(_on_one_thread)(job) for job in jobs[done:]):
                    done += 1
                    yield result
            return
        except BrokenProcessPool:
            if not retries_left:
                raise
            log.warning("A worker process died. Its work is being done again.")


def _as_ray_tasks(jobs: Iterable[Job], device: torch.device | None = None) -> Iterator[Any]:
    ray, running = _connected_ray(), deque[Any]()
    task = ray.remote(max_retries=RETRIES, num_gpus=_gpus_a_task(ray, device))(_on_one_thread)
    window = 2 * max(1, int(ray.cluster_resources().get("CPU", 1)))  # so results do not pile up
    try:
        for job in jobs:
            running.append(task.remote(job))
            if len(running) > window:
                yield ray.get(running.popleft())
        while running:
            yield ray.get(running.popleft())
    except ray.exceptions.RayTaskError as error:
        if isinstance(error.cause, InputError):
            raise error.cause from None
        raise


def _gpus_a_task(ray: Any, device: torch.device | None) -> int:
    """Ray places a task by what it asks for, and shows it its own GPU as cuda:0."""
    if device is None or device.type != "cuda":
        return 0
    if device.index:
        raise InputError(f"Ray chooses each task's GPU, so set device=cuda, not {device}.")
    if not ray.cluster_resources().get("GPU"):  # the tasks would wait for ever
        raise InputError(
            "The encoder runs on CUDA, but the Ray cluster has no GPU. Add one, or set device=cpu."
        )
    return 1


def _connected_ray() -> Any:
    try:
        import ray
    except ImportError:
        raise InputError('n_jobs="ray" needs Ray: pip install ".[ray]" in a clone.') from None
    if not ray.is_initialized():
        try:
            ray.init(address="auto")
        except ConnectionError:
            raise InputError(
                'n_jobs="ray" found no cluster. Run `ray start --head`, set RAY_ADDRESS, or call '
                "ray.init() first."
            ) from None
    return ray


@contextmanager
def _threads_restored() -> Iterator[None]:
    threads = torch.get_num_threads()
    try:
        yield
    finally:
        torch.set_num_threads(threads)


def _on_one_thread(job: Job) -> Any:
    """The order of a sum depends on the threads, and a search could amplify that last digit."""
    torch.set_num_threads(1)
    return job()
