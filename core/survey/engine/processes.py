"""Worker processes of QGIS's own Python. Unlike threads, they do not wait for each other at Python's lock."""

from __future__ import annotations

import ctypes
import importlib
import multiprocessing
import os
import platform
import signal
import sys
import threading
import time
import traceback
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, Future, ThreadPoolExecutor, wait
from contextlib import closing, contextmanager
from functools import partial
from multiprocessing import spawn
from multiprocessing.connection import Connection
from multiprocessing.context import SpawnProcess
from pathlib import Path
from queue import SimpleQueue
from types import ModuleType
from typing import TypeVar, cast

import numpy as np

from ...errors import ClusterError
from ...machine import own_python
from ...monitor import Monitor
from ...threads import thread_pool
from ...version import build
from .stored import Stored
from .tasks import Task, Work, run_task

Result = TypeVar("Result")

_SECONDS_TO_START = 60
# The numbers of these options in glibc.
_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3
_starting = threading.Lock()


class Processes:
    """They start at once, and are ready by the time `problem` returns none.

    Each has a pipe of its own, which breaks when it dies. Python's own pool shares one pipe among its workers, and
    waits for good if they are stopped while a large job is on its way to them.
    """

    def __init__(self, count: int, job_modules: Sequence[str] = ()) -> None:
        """While the run gets ready, the workers import the `job_modules`."""
        self.count, self._problem = count, ""
        self._workers: list[_Worker] = []
        self._idle: SimpleQueue[_Worker] = SimpleQueue()
        self._messengers: ThreadPoolExecutor | None = thread_pool(count)
        self._answers: list[Future[str]] = []
        python = own_python()
        if not python:
            self._problem = "this Python was not found as a program"
            return
        try:
            for _ in range(count):
                self._workers.append(_Worker(python))
                self._idle.put(self._workers[-1])
            self._answers = [self._submit(partial(_get_ready, job_modules)) for _ in range(count)]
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
        return self._submit(partial(_run_in_process, work, job, result, threads))

    def stop(self) -> None:
        """At once. A result appears only when it is whole, so a job that is cut short leaves none."""
        self._problem = self._problem or "they have been stopped"
        for worker in self._workers:
            worker.process.kill()
        if self._messengers:
            self._messengers.shutdown(cancel_futures=True)
            self._messengers = None
        while self._workers:
            self._workers.pop().close()

    def _submit(self, call: Callable[[], Result]) -> Future[Result]:
        if not self._messengers:
            raise ClusterError("The worker processes have been stopped; start the run again.")
        return self._messengers.submit(self._ask_an_idle_worker, call)

    def _ask_an_idle_worker(self, call: Callable[[], Result]) -> Result:
        worker = self._idle.get()
        try:
            return worker.ask(call)
        finally:
            self._idle.put(worker)


class _Worker:
    def __init__(self, python: Path) -> None:
        self._pipe, its_end = multiprocessing.Pipe()
        self.process = SpawnProcess(target=_serve, args=(its_end,))
        with _as_plain_python(python), closing(its_end):
            self.process.start()

    def ask(self, call: Callable[[], Result]) -> Result:
        try:
            self._pipe.send(call)
            answer, error, trace = self._pipe.recv()
        except (OSError, EOFError):
            raise BrokenExecutor("a worker process has ended") from None
        if error:
            raise error from RuntimeError(f"In the worker process:\n{trace}")
        return cast("Result", answer)

    def close(self) -> None:
        self.process.join()
        self._pipe.close()


def _serve(pipe: Connection) -> None:
    """What a worker does all its life."""
    _prepare_worker()
    while True:
        try:
            call = pipe.recv()
        except (OSError, EOFError):
            return
        try:
            pipe.send((call(), None, ""))
        except Exception as error:
            pipe.send((None, error, traceback.format_exc()))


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
    _keep_freed_memory()
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=end_with_parent, daemon=True).start()


def _keep_freed_memory() -> None:
    """On Linux, each large array would else be fetched from the system and zeroed anew, in a tenth of the time."""
    set_option = getattr(ctypes.CDLL(None), "mallopt", None) if sys.platform == "linux" else None
    if set_option:
        set_option(_MMAP_THRESHOLD, 32 * 2**20)
        set_option(_TRIM_THRESHOLD, 256 * 2**20)


def _get_ready(job_modules: Sequence[str]) -> str:
    for module in job_modules:
        importlib.import_module(module)
    return _versions()


def _versions() -> str:
    return f"FW Species {build()} on Python {platform.python_version()} with numpy {np.__version__}"


def _fault_in(answer: Future[str]) -> str:
    error = answer.exception()
    if error:
        return f"{type(error).__name__}: {error}"
    return "" if answer.result() == _versions() else f"they have {answer.result()}, and not {_versions()}"


def _run_in_process(work: Work, job: object, result: Stored, threads: int) -> None:
    run_task(work, job, Task(result, threads, lambda: False))
