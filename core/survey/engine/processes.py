"""Worker processes of QGIS's own Python. Unlike threads, they do not wait for each other at Python's lock."""

from __future__ import annotations

import importlib
import multiprocessing
import os
import platform
import signal
import sys
import threading
import time
from collections.abc import Iterator
from concurrent.futures import Future, ProcessPoolExecutor, wait
from contextlib import contextmanager
from multiprocessing import spawn
from multiprocessing.context import SpawnContext, SpawnProcess
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from ...errors import ClusterError
from ...machine import own_python
from ...monitor import Monitor
from ...version import build
from .stored import Stored
from .tasks import Task, Work, run_task

_SECONDS_TO_START = 60
_starting = threading.Lock()


class Processes:
    """They start at once, and are ready by the time `problem` returns none."""

    def __init__(self, count: int) -> None:
        self.count, self._problem = count, ""
        self._context: _Context | None = None
        self._pool: ProcessPoolExecutor | None = None
        self._answers: list[Future[str]] = []
        python = own_python()
        if not python:
            self._problem = "this Python was not found as a program"
            return
        self._context = _Context(python)
        try:
            with _as_plain_python(python):
                self._pool = ProcessPoolExecutor(count, self._context, _prepare_worker)
            self._answers = [self._pool.submit(_versions) for _ in range(count)]
        # Sandboxes and other programs' workers forbid processes in many ways.
        except Exception as error:
            self._problem = f"{type(error).__name__}: {error}"

    def problem(self, monitor: Monitor) -> str:
        """Why the processes cannot be used; empty if they can."""
        deadline = time.monotonic() + _SECONDS_TO_START
        while self._answers and not self._problem:
            monitor.check()
            if wait(self._answers[:1], 0.1).done:
                self._problem = _fault_in(self._answers[0])
                self._answers = []
            elif time.monotonic() > deadline:
                self._problem = f"none started within {_SECONDS_TO_START} s"
        return self._problem

    def submit(self, work: Work, job: object, result: Stored, threads: int) -> Future[None]:
        if not self._pool:
            raise ClusterError("The worker processes have been stopped; start the run again.")
        return self._pool.submit(_run_in_process, work, job, result, threads)

    def stop(self) -> None:
        """At once. A result appears only when it is whole, so a job that is cut short leaves none."""
        self._problem = self._problem or "they have been stopped"
        for worker in self._context.workers if self._context else ():
            if worker.is_alive():
                worker.kill()
        if self._pool:
            self._pool.shutdown()
            self._pool = None


class _Worker(SpawnProcess):
    python: Path

    def start(self) -> None:
        with _as_plain_python(self.python):
            super().start()


class _Context(SpawnContext):
    """Remembers its workers, since the executor cannot stop one that is busy."""

    def __init__(self, python: Path) -> None:
        self._python = python
        self.workers: list[_Worker] = []

    def Process(self, *arguments: Any, **options: Any) -> _Worker:  # type: ignore[override]
        worker = _Worker(*arguments, **options)
        worker.python = self._python
        self.workers.append(worker)
        return worker


@contextmanager
def _as_plain_python(python: Path) -> Iterator[None]:
    """Left alone, multiprocessing would start QGIS again, and run the user's script once more in each worker.

    Its settings are shared with all other plugins, so they are put back.
    """
    with _starting:
        executable, main = spawn.get_executable(), sys.modules["__main__"]
        has_method = multiprocessing.get_start_method(allow_none=True) is not None
        sys.argv = getattr(sys, "argv", [""])
        spawn.set_executable(str(python))
        sys.modules["__main__"] = ModuleType("__main__")
        try:
            yield
        finally:
            sys.modules["__main__"] = main
            spawn.set_executable(executable)
            if not has_method:
                multiprocessing.set_start_method(None, force=True)


def _prepare_worker() -> None:
    """A worker ends when QGIS does, even if that crashes, and leaves Ctrl+C to it."""

    def end_with_parent() -> None:
        parent = multiprocessing.parent_process()
        if parent:
            parent.join()
            os._exit(1)

    # laspy would import these if it found them. No job needs them, and they take a third of a worker's start.
    for unused in ("pyproj", "requests"):
        sys.modules.setdefault(unused, None)  # type: ignore[arg-type]
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=end_with_parent, daemon=True).start()


def _versions() -> str:
    # While the run gets ready, a worker imports what most jobs need.
    importlib.import_module("..stages.run", __package__)
    return f"FW Species {build()} on Python {platform.python_version()} with numpy {np.__version__}"


def _fault_in(answer: Future[str]) -> str:
    error = answer.exception()
    if error:
        return f"{type(error).__name__}: {error}"
    return "" if answer.result() == _versions() else f"they have {answer.result()}, and not {_versions()}"


def _run_in_process(work: Work, job: object, result: Stored, threads: int) -> None:
    run_task(work, job, Task(result, threads, lambda: False))
