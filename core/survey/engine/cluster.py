"""Runs jobs on the workers of a Dask cluster, which read the inputs and write the work folder themselves."""

from __future__ import annotations

import contextlib
import os
import socket
import threading
import time
import warnings
from collections.abc import Callable, Collection, Iterator
from concurrent.futures import Future, wait
from pathlib import Path
from typing import Any

from ...errors import ClusterError, FwSpeciesError
from ...files import look_again
from ...monitor import Monitor
from ...version import build
from .digests import Source
from .stored import Stored
from .tasks import Task, Work, run_task

# In seconds. Dask's nanny needs a few to restart a worker.
_TO_CONNECT, _FOR_A_FIRST_WORKER, _WITHOUT_WORKERS, _MOMENT, _BETWEEN_LOOKS = 5, 10, 60, 0.02, 2
_TO_ANSWER = 60
# NFS shows what another machine has written within a minute.
_TO_APPEAR = 90
_INSTALL = 'install this release of FW Species there with pip install ".[cluster]"'


class Cluster:
    def __init__(self, address: str, token: Path, monitor: Monitor) -> None:
        self._monitor = monitor
        try:
            import distributed
        except ImportError:
            raise ClusterError(
                f"The scheduler {address} needs the Python package distributed on this machine too; "
                "install the version that the cluster has, or run without a scheduler."
            ) from None
        self.address, self.token, self._looked, self._slots = address, token, 0.0, 0
        self._seen = time.monotonic()
        try:
            with warnings.catch_warnings():
                # Dask warns of any other numpy, which does no harm here.
                warnings.simplefilter("ignore")
                self.client = distributed.Client(address, timeout=_TO_CONNECT, set_as_default=False)
        except Exception as error:
            raise ClusterError(
                f"The scheduler {address} cannot be reached ({error}); "
                "check that it runs, and write its address like tcp://10.0.0.5:8786."
            ) from None
        try:
            self._check_dask(distributed.__version__)
            while not self.slots(_FOR_A_FIRST_WORKER):
                monitor.check()
                time.sleep(0.2)
            self.require([])
        except BaseException:
            self.close()
            raise

    def slots(self, patience: float = _WITHOUT_WORKERS) -> int:
        """The threads of all workers. Some may die or join during a run."""
        if time.monotonic() - self._looked > _BETWEEN_LOOKS or not self._slots:
            self._slots = sum(self.ask(self.client.nthreads).values())
            self._looked = time.monotonic()
            if self._slots:
                self._seen = self._looked
            elif self._looked - self._seen > patience:
                raise ClusterError(f"The scheduler {self.address} has no workers; start some with dask worker.")
        return self._slots

    def require(self, sources: Collection[Source]) -> None:
        """Asks every worker, before any job is sent, whether it has our code and sees these files."""
        files = [(str(source.path), source.size) for source in sources]
        answers = self.ask(lambda: self.client.run(worker_problem, build(), str(self.token), files, on_error="return"))
        for worker, answer in answers.items():
            if isinstance(answer, (ImportError, AttributeError, TypeError)):
                raise ClusterError(f"The worker {worker} lacks FW Species {build()} ({answer}); {_INSTALL}.")
            # Any other error is that of a worker that has just died.
            if isinstance(answer, str) and answer:
                raise ClusterError(f"The worker {worker} {answer}.")

    def ask(self, question: Callable[[], Any]) -> Any:
        """On a thread of its own, since Dask would wait for ever on a machine that hangs."""
        answer, deadline = Future[Any](), time.monotonic() + _TO_ANSWER

        def fetch() -> None:
            try:
                answer.set_result(question())
            except BaseException as error:
                answer.set_exception(error)

        threading.Thread(target=fetch, daemon=True).start()
        while not wait([answer], 0.1).done:
            self._monitor.check()
            if time.monotonic() > deadline:
                raise self.failure(TimeoutError(f"no answer in {_TO_ANSWER} s"))
        with self.contact():
            return answer.result()

    def wait_for(self, result: Stored) -> None:
        """Until this machine too sees what a worker has finished."""
        deadline = time.monotonic() + _TO_APPEAR
        while not result.is_whole():
            if time.monotonic() > deadline:
                raise ClusterError(
                    f"A worker's result did not appear in {result.path.parent} within {_TO_APPEAR} s; "
                    "check that all machines share that folder, and start again."
                )
            self._monitor.check()
            time.sleep(0.2)
            look_again(result.path)

    @contextlib.contextmanager
    def contact(self) -> Iterator[None]:
        try:
            yield
        except FwSpeciesError:
            raise
        except Exception as error:
            raise self.failure(error) from None

    def failure(self, error: BaseException) -> ClusterError:
        if type(error).__name__ == "KilledWorker":
            return ClusterError(
                f"Several workers of {self.address} died on the same job; give each thread 2 GB and start again."
            )
        cause = f"{type(error).__name__}: {str(error).partition(chr(10))[0][:200]}"
        return ClusterError(
            f"The cluster at {self.address} failed ({cause}); check that its scheduler still runs and has this "
            "release of FW Species, and start again."
        )

    def close(self) -> None:
        with contextlib.suppress(Exception):
            self.client.close(timeout=_TO_CONNECT)

    def _check_dask(self, own: str) -> None:
        found = self.ask(self.client.get_versions)
        for name, versions in {self.address: found["scheduler"], **found["workers"]}.items():
            other = versions["packages"]["distributed"]
            if other != own:
                raise ClusterError(f"{name} has Dask {other}, and this machine {own}; install the same version on all.")


class ClusterRunner:
    def __init__(self, work: Work, cluster: Cluster) -> None:
        self._cluster, self._futures = cluster, set[Any]()
        # What all jobs share is sent once. Unlike scattered data, it outlives the worker that holds it.
        with cluster.contact():
            self._work = cluster.client.submit(_unpacked, _Parcel(work), pure=False)

    @property
    def capacity(self) -> int:
        return 2 * self._cluster.slots() + 1

    def submit(self, job: object, result: Stored, sources: Collection[Source]) -> _Remote:
        cluster, files = self._cluster, [(str(source.path), source.size) for source in sources]
        with cluster.contact():
            parcel = _Parcel((job, result, cluster.token, files))
            future = cluster.client.submit(_run_on_worker, build(), self._work, parcel, pure=False)
        self._futures.add(future)
        return _Remote(future, result, cluster)

    def wait(self, running: Collection[_Remote]) -> list[_Remote]:
        ended = [remote for remote in running if remote.future.done()]
        if not ended:
            self._cluster.slots()
            time.sleep(_MOMENT)
        self._futures -= {remote.future for remote in ended}
        return ended

    def share_done(self, running: _Remote) -> float:
        return 0.0

    def close(self) -> None:
        # Dask drops the jobs that nobody waits for.
        for future in (*self._futures, self._work):
            future.release()


class _Remote:
    def __init__(self, future: Any, stored: Stored, cluster: Cluster) -> None:
        self.future, self._stored, self._cluster = future, stored, cluster

    def result(self) -> None:
        error = self._cluster.ask(self.future.result)
        if error:
            raise error
        self._cluster.wait_for(self._stored)


class _Parcel:
    """Keeps Dask from searching our tuples and dataclasses for tasks of its own."""

    def __init__(self, content: Any) -> None:
        self.content = content


def _unpacked(parcel: _Parcel) -> Any:
    return parcel.content


def _run_on_worker(wanted: str, work: Work, parcel: _Parcel) -> FwSpeciesError | None:
    job, result, token, files = parcel.content
    # A worker may have joined since all were asked.
    problem = worker_problem(wanted, str(token), files)
    if problem:
        return ClusterError(f"The worker on {socket.gethostname()} {problem}.")
    try:
        run_task(work, job, Task(result, 1, lambda: not token.exists()))
    except FwSpeciesError as error:
        return error
    return None


def worker_problem(wanted: str, token: str, files: list[tuple[str, int]]) -> str:
    """Empty if there is none. Workers of other releases answer this too, so its name and arguments must stay."""
    if build() != wanted:
        return f"has FW Species {build()}, and this machine {wanted}; {_INSTALL}"
    folder = Path(token).parent
    if not Path(token).exists():
        look_again(Path(token))
    if not Path(token).exists() or not os.access(folder, os.W_OK):
        return f"cannot see or write the work folder {folder}; choose one that all machines share under the same path"
    for name, size in files:
        if not os.access(name, os.R_OK) or Path(name).stat().st_size != size:
            return f"cannot see {name}, or has another file of that name; share it under the same path on all machines"
    return ""
