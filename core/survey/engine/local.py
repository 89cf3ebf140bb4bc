"""Runs a step's jobs on this machine's threads."""

from __future__ import annotations

from collections.abc import Collection
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from weakref import WeakKeyDictionary

from ...monitor import Monitor
from .digests import Source
from .stored import Stored
from .tasks import Task, Work, run_task

_MOMENT = 0.1


class ThreadRunner:
    def __init__(self, work: Work, workers: int, threads_each: int, monitor: Monitor) -> None:
        self._work, self._threads_each, self._monitor, self._closed = work, threads_each, monitor, False
        self._tasks: WeakKeyDictionary[Future[None], Task] = WeakKeyDictionary()
        self.capacity = workers + 1
        self._pool = ThreadPoolExecutor(workers, "fw_species")

    def submit(self, job: object, result: Stored, sources: Collection[Source]) -> Future[None]:
        task = Task(result, self._threads_each, lambda: self._closed or self._monitor.is_cancelled())
        future = self._pool.submit(run_task, self._work, job, task)
        self._tasks[future] = task
        return future

    def wait(self, running: Collection[Future[None]]) -> list[Future[None]]:
        return list(wait(running, _MOMENT, FIRST_COMPLETED).done)

    def share_done(self, running: Future[None]) -> float:
        return self._tasks[running].done

    def close(self) -> None:
        self._closed = True
        self._pool.shutdown(cancel_futures=True)
