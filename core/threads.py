"""Runs jobs on threads. Processes are out: inside QGIS they would open new QGIS windows."""

from __future__ import annotations

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

from .blas import one_blas_thread

Job = TypeVar("Job")
Result = TypeVar("Result")

# Each worker holds a batch in memory, and beyond this many they mostly wait for Python's lock.
_MOST_WORKERS = 6


def worker_count() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(cores, _MOST_WORKERS)


def map_in_order(work: Callable[[Job], Result], jobs: Iterable[Job], workers: int = 0) -> Iterator[Result]:
    """The results in the jobs' order. Only one job more than there are workers is taken ahead."""
    if workers == 1:
        yield from map(work, jobs)
        return
    workers = workers or worker_count()
    running: deque[Future[Result]] = deque()
    with ThreadPoolExecutor(workers, "fw_species") as pool:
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
