"""One run over a survey: its work folder, its workers, and the outputs that wait for its end."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from ...blas import one_blas_thread
from ...errors import CancelledError, ClusterError, FileError, SurveyError, UnwritableError
from ...formats.virtual_cloud import ToDegrees
from ...machine import core_count, memory_size
from ...monitor import Monitor
from ...notes import Notes
from ...threads import worker_count
from ...version import build
from ..settings import EngineSettings
from .cluster import Cluster, ClusterRunner
from .digests import Digest, Source, source_of
from .local import ProcessRunner, ThreadRunner
from .losses import Losses
from .processes import Processes
from .progress import Progress, Step
from .stored import Stored, names_in
from .tasks import Runner, Work
from .work_folder import NO_ROOM, WorkFolder, usual_work_folder

# After these, the same run can succeed. After any other error, only a long run's results are worth their space.
_INTERRUPTIONS = (CancelledError, ClusterError, SurveyError, UnwritableError, MemoryError, KeyboardInterrupt)
_JOBS_IN_A_LONG_RUN = 100
# Under this many points or pulses, processes take longer to start than they save.
_WORTH_PROCESSES = 2_000_000
_MOST_PROCESSES = 16
# In bytes: what a process takes without a job. All jobs together get this share of the machine's memory.
_IDLE_PROCESS, _MEMORY_SHARE = 1.5e8, 0.5


class Engine:
    """A context. If it ends well, the clouds that wait are delivered and the work folder is removed."""

    def __init__(
        self,
        settings: EngineSettings,
        source: Path,
        output: Path | None,
        monitor: Monitor,
        to_degrees: ToDegrees | None = None,
    ) -> None:
        self._settings, self._monitor, self.to_degrees = settings, monitor, to_degrees
        self._wanted_folder = usual_work_folder(settings, source, output)
        self._cluster: Cluster | None = None
        self._sources: dict[Path, Source] = {}
        self._deliveries: list[Callable[[], None]] = []
        self._finished: set[str] = set()
        self._blas = ExitStack()
        self._processes: Processes | None = None
        self._has_probed = False
        self.losses = Losses(settings.skip_damaged, monitor)

    def __enter__(self) -> Engine:
        self._folder = WorkFolder(self._wanted_folder)
        self.folder = self._folder.path
        address = self._settings.scheduler.strip()
        if address:
            try:
                self._cluster = Cluster(address, self._folder.token, self._monitor)
                self._monitor.info(f"The jobs run on {self._cluster.slots()} threads of the cluster at {address}.")
            except BaseException:
                self._folder.close(keep=self._has_results())
                raise
        self._blas.enter_context(one_blas_thread())
        return self

    def __exit__(self, failure: type[BaseException] | None, *_: object) -> None:
        try:
            for deliver in () if failure else self._deliveries:
                deliver()
        except BaseException as error:
            failure = type(error)
            raise
        finally:
            self._blas.close()
            if self._processes:
                self._processes.stop()
            if self._cluster:
                self._cluster.close()
            worth = failure and (issubclass(failure, _INTERRUPTIONS) or len(self._finished) >= _JOBS_IN_A_LONG_RUN)
            keep = bool(worth) and self._has_results()
            self._folder.close(keep)
            if keep:
                self._monitor.info(
                    f"What is finished is kept in {self.folder}. Start the same run again to go on, "
                    "or delete that folder."
                )

    def source(self, path: Path) -> Source:
        """A job that reads a file must hold this, which ties its result to the file as it is now."""
        if self.folder in path.parents:
            # Its name already says how it was made.
            return Source(path, path.stat().st_size, "")
        if path not in self._sources:
            self._sources[path] = source_of(path)
        return self._sources[path]

    def expect(self, sources: Sequence[Source], points: int, job_module: str) -> None:
        """Gets workers ready for these files, which hold so many points or pulses, and for a module's jobs."""
        count = self._settings.workers or min(core_count(), _MOST_PROCESSES, self._fitting(2 * _IDLE_PROCESS))
        if self._cluster:
            self._cluster.require(sources)
        elif points >= _WORTH_PROCESSES and count > 1 and not self._processes:
            self._processes = Processes(count, [job_module])

    def at_end(self, deliver: Callable[[], None]) -> None:
        self._deliveries.append(deliver)

    @property
    def monitor(self) -> Monitor:
        return self._monitor

    @property
    def inputs(self) -> list[Path]:
        """The files that jobs have read so far."""
        return list(self._sources)

    def conclude(self, notes: Notes) -> None:
        """Once all jobs have run: fails if a file changed meanwhile, or was damaged and may not be skipped."""
        for path, source in self._sources.items():
            if source.path not in self.losses.errors and source_of(path) != source:
                raise FileError(path, "changed during the run", "start again once it is complete")
        warning = self.losses.verdict()
        if warning:
            notes.warn(warning, code="damaged_files_skipped")

    def map(
        self,
        step: Step,
        work: Work,
        jobs: Sequence[Any],
        monitor: Monitor,
        complete: Callable[[Any], Any] = lambda job: job,
        on_damage: Callable[[Any, FileError], None] | None = None,
    ) -> list[Stored]:
        """Runs each job whose result is not there yet. `complete` adds what is too large to hold for all jobs.

        `on_damage` takes a job's error about one of its input files; that job then has no result to read.
        """
        shared, progress = Digest(build(), work), Progress(step, monitor)
        folder = self.folder / _function_of(work).__name__.strip("_")
        # Asking for each name would have a network drive remember that it is missing, even once a worker has made it.
        with self._writing():
            present = names_in(folder)
        # The largest first, so that no core waits long for another at the end.
        waiting = sorted(range(len(jobs)), key=lambda index: step.sizes[index])
        results: dict[int, Stored] = {}
        running: dict[Any, int] = {}
        with self._writing(), closing(self._runner(step, work, monitor)) as runner:
            while waiting or running:
                while waiting and len(running) < runner.capacity:
                    index = waiting.pop()
                    job = complete(jobs[index])
                    digest = Digest(shared.text, job)
                    result = results[index] = Stored(folder / f"{digest.text}.arrays")
                    if result.path.name in present and result.is_whole():
                        progress.count(index, reused=True, earlier_run=result.path.stem not in self._finished)
                        self._finished.add(result.path.stem)
                        monitor.check()
                    else:
                        running[runner.submit(job, result, list(dict.fromkeys(digest.sources)))] = index
                for future in runner.wait(running) if running else ():
                    index = running.pop(future)
                    try:
                        future.result()
                        self._finished.add(results[index].path.stem)
                    except FileError as error:
                        if not on_damage or isinstance(error, UnwritableError) or self._is_own(error):
                            raise
                        on_damage(jobs[index], error)
                    progress.count(index)
                progress.show(sum(step.sizes[index] * runner.share_done(future) for future, index in running.items()))
        progress.end()
        return [results[index] for index in range(len(jobs))]

    def _runner(self, step: Step, work: Work, monitor: Monitor) -> Runner:
        if self._cluster:
            return ClusterRunner(work, self._cluster)
        # A job that holds most of the work would leave the other cores idle, unless it has threads of its own.
        is_dominated = 1.5 * max(step.sizes, default=0) > sum(step.sizes)
        processes = None if is_dominated else self._ready_processes(monitor)
        cores = processes.count if processes else self._settings.workers or worker_count()
        workers = max(min(cores, self._settings.workers or self._fitting(step.memory), len(step.sizes)), 1)
        if processes and workers > 1:
            return ProcessRunner(work, workers, min(cores // workers, worker_count()), processes)
        return ThreadRunner(work, workers, cores if is_dominated else cores // workers, monitor)

    def _ready_processes(self, monitor: Monitor) -> Processes | None:
        if not self._processes:
            return None
        problem = self._processes.problem(monitor)
        if problem and not self._has_probed:
            self._processes.stop()
            monitor.info(f"The jobs run on threads, which are slower, since worker processes failed ({problem}).")
        elif not self._has_probed:
            monitor.info(f"The jobs run in up to {self._processes.count} processes.")
        self._has_probed = True
        return None if problem else self._processes

    def _fitting(self, job_memory: float) -> int:
        return int(_MEMORY_SHARE * memory_size() / (job_memory + _IDLE_PROCESS))

    def _has_results(self) -> bool:
        return any(self.folder.glob("*/*.arrays"))

    def _is_own(self, error: FileError) -> bool:
        return self.folder in Path(error.path).parents

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except UnwritableError as error:
            if not self._is_own(error):
                raise
            raise UnwritableError(self.folder, error.problem, NO_ROOM) from None


@contextmanager
def engine_for(given: Engine | EngineSettings, source: Path, output: Path | None, monitor: Monitor) -> Iterator[Engine]:
    """One that already runs outlives the stage, so its caller may read results from the work folder."""
    if isinstance(given, Engine):
        yield given
    else:
        with Engine(given, source, output, monitor) as engine:
            yield engine


def _function_of(work: Any) -> Any:
    return work.func if isinstance(work, partial) else work
