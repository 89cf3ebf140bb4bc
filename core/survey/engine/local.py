"""Runs a step's jobs on this machine: on threads, or in worker processes."""

from __future__ import annotations

from collections.abc import Collection
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from weakref import WeakKeyDictionary

from ...errors import ClusterError
from ...monitor import Monitor
from ...threads import thread_pool
from .digests import Source
from .processes import Processes
from .stored import Stored
from .tasks import Task, Work, run_task

_MOMENT = 0.1
_DIED = "A worker process died, most likely for lack of memory; close other programs or set fewer WORKERS, and go on."


class ThreadRunner:
    def __init__(self, work: Work, workers: int, threads_each: int, monitor: Monitor) -> None:
        self._work, self._threads_each, self._monitor, self._closed = work, threads_each, monitor, False
        self._tasks: WeakKeyDictionary[Future[None], Task] = WeakKeyDictionary()
        self.capacity = workers + 1
        self._pool = thread_pool(workers)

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


class ProcessRunner:
    def __init__(self, work: Work, workers: int, threads_each: int, processes: Processes) -> None:
        self._work, self._threads_each, self._processes = work, threads_each, processes
        self._running: set[Future[None]] = set()
        # A job may wait its turn only if no idle process would take it, since memory limits the workers.
        self.capacity = workers + (workers == processes.count)

    def submit(self, job: object, result: Stored, sources: Collection[Source]) -> Future[None]:
        future = self._processes.submit(self._work, job, result, self._threads_each)
        self._running.add(future)
        return future

    def wait(self, running: Collection[Future[None]]) -> list[Future[None]]:
        ended = wait(running, _MOMENT, FIRST_COMPLETED).done
        self._running -= ended
        if any(isinstance(future.exception(), BrokenExecutor) for future in ended):
            raise ClusterError(_DIED)
        return list(ended)

    def share_done(self, running: Future[None]) -> float:
        return 0.0

    def close(self) -> None:
        if self._running:
            self._processes.stop()
