"""Shares work among threads."""

from __future__ import annotations

import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import TypeVar

from .blas import one_blas_thread
from .machine import core_count
from .monitor import Monitor

Job = TypeVar("Job")
Result = TypeVar("Result")

# Each thread holds a batch in memory, and beyond this many they mostly wait for Python's lock.
_MOST_THREADS = 6
# In seconds, between two looks at whether the user has cancelled.
_MOMENT = 0.1


def worker_count() -> int:
    return min(core_count(), _MOST_THREADS)


def thread_pool(workers: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(workers, "fw_species")


def cancellable(work: Callable[[], Result], monitor: Monitor) -> Result:
    """For one long call that cannot be interrupted, and that changes nothing. A cancel leaves it to end by itself."""
    outcome: Future[Result] = Future()

    def run() -> None:
        try:
            outcome.set_result(work())
        except BaseException as error:
            outcome.set_exception(error)

    threading.Thread(target=run, name="fw_species", daemon=True).start()
    while not wait([outcome], _MOMENT).done:
        monitor.check()
    return outcome.result()


def map_in_order(work: Callable[[Job], Result], jobs: Iterable[Job], workers: int = 0) -> Iterator[Result]:
    """The results in the jobs' order. Only one job more than there are workers is taken ahead."""
    if workers == 1:
        yield from map(work, jobs)
        return
    workers = workers or worker_count()
    running: deque[Future[Result]] = deque()
    with thread_pool(workers) as pool:
        try:
            for job in jobs:
                running.append(pool.submit(one_blas_thread()(work), job))
                if len(running) > workers:
                    yield running.popleft().result()
            while running:
                yield running.popleft().result()
        finally:
            for future in running:
                future.cancel()
