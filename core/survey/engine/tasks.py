"""One job as it runs, on a thread, in a process or on a worker of a cluster."""

from __future__ import annotations

from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any, Protocol

from ...blas import one_blas_thread
from ...monitor import Monitor
from .digests import Source
from .stored import Stored, Values


class Task(Monitor):
    """What a job gets besides its data. It may use `threads` of its own, since there are fewer jobs than cores."""

    def __init__(self, result: Stored, threads: int, is_cancelled: Callable[[], bool]) -> None:
        self.result, self.threads, self.done, self._is_cancelled = result, threads, 0.0, is_cancelled

    def side_file(self, suffix: str) -> Path:
        """For a result in another format. The job lists it, with its size, under `side_files`."""
        return self.result.path.with_suffix(suffix)

    def show_progress(self, fraction: float) -> None:
        self.done = fraction

    def is_cancelled(self) -> bool:
        return self._is_cancelled()


Work = Callable[[Any, Task], Values]


@one_blas_thread()
def run_task(work: Work, job: object, task: Task) -> None:
    task.check()
    task.result.write(work(job, task))


class Runner(Protocol):
    """Runs the jobs of one step. What `submit` returns has a `result()`, which raises the job's error."""

    @property
    def capacity(self) -> int:
        """How many jobs to have submitted at a time."""

    def submit(self, job: object, result: Stored, sources: Collection[Source]) -> Any: ...

    def wait(self, running: Collection[Any]) -> list[Any]:
        """Those that have ended; after a moment, even if there are none."""

    def share_done(self, running: Any) -> float: ...

    def close(self) -> None:
        """Stops whatever still runs."""
