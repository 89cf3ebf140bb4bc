"""The waveform files of a survey, in stretches of pulses that a job can read."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from ...arrays import power_of_two
from ...crs import Crs, require_planar
from ...errors import FileError
from ...formats.cloud_sets import waveform_files
from ...formats.global_pulses import crs_of_waveforms, note_conversion
from ...formats.shared_pulses import join_batches, recordings_of, without_recordings
from ...formats.sources import open_waveforms
from ...formats.waveform_file import WaveformFile, extent_of, highest_draw, share_to_draw
from ...formats.waveforms import WaveformBatch
from ...monitor import Monitor
from ...notes import Notes
from ...threads import map_in_order
from ..area import Area
from ..engine.digests import Source
from ..engine.engine import Engine
from ..engine.progress import Step
from ..engine.stored import Stored
from ..engine.tasks import Task, Work
from .files import AREA_MARGIN, distinct_stems, files_in, open_each, shared_crs

Result = TypeVar("Result")

SAMPLES_TO_LEARN_FROM = 1_500_000
_FEWEST_SAMPLES_IN_A_BATCH, _FEWEST_BATCHES = 2_000_000, 4
_FEWEST_JOBS, _MOST_BATCHES_IN_A_JOB = 64, 4
_BYTES_OF_A_JOB = 4e8
# A pulse takes as long as so many points.
_POINTS_LIKE_A_PULSE = 2
# How far apart two files' points of one pulse can lie: in seconds, and in metres along x and y.
_REACH = np.array([0, 40, 40])


@dataclass(frozen=True)
class _File:
    """`sources` hold its records and its samples."""

    sources: tuple[Source, Source]
    crs: Crs

    def open(self) -> WaveformFile:
        return open_waveforms(self.sources[0].path, self.crs)


@dataclass(frozen=True)
class _Stretch:
    """The batches from `first` to before `end`, as the file's `index` has cut them."""

    file: _File
    index: Stored
    first: int
    end: int

    def batches(self) -> Iterator[WaveformBatch]:
        file = self.file.open()
        if self.index["in_order"]:
            cuts = self.index["cuts"][self.first : self.end + 1].tolist()
            parts = np.split(file.records(cuts[0], cuts[-1] - cuts[0]), [cut - cuts[0] for cut in cuts[1:-1]])
        else:
            parts = list(self.index.read(f"sorted_{part}" for part in range(self.first, self.end)).values())
        return map(file.batch, parts)


@dataclass(frozen=True)
class PulseJob:
    """What the stretches of `earlier` files hold too is left to their jobs."""

    own: _Stretch
    earlier: tuple[_Stretch, ...]

    @property
    def path(self) -> Path:
        return self.own.file.sources[0].path

    def map_batches(self, work: Callable[[WaveformBatch], Result], task: Task) -> Iterator[Result]:
        found = (recordings_of(batch) for stretch in self.earlier for batch in stretch.batches())
        known = np.concatenate([np.empty((0, 4)), *found])
        batches = (without_recordings(batch, known) for batch in self.own.batches())
        for done, result in enumerate(map_in_order(work, batches, task.threads), 1):
            task.advance(done / (self.own.end - self.own.first))
            yield result


class WaveformSurvey:
    """`path` is what the user gave. `sample` must be called before `map_pulses`."""

    def __init__(self, path: Path, crs: Crs | None, engine: Engine, notes: Notes, area: Area | None = None) -> None:
        self.path, self.engine, self._area = path, engine, area
        listed = waveform_files(path, notes.say)
        crs = crs_of_waveforms(listed, crs)
        note_conversion(crs or Crs(), notes)
        listed = files_in(area, listed, crs, notes)
        self.files = open_each(listed, lambda file: open_waveforms(file, crs), engine, notes)
        self.inputs = [path, *listed, *(file.samples_path for file in self.files)]
        self.stems, self.crs = distinct_stems(listed), shared_crs({file.path: file.crs for file in self.files})
        self._handles, self._indexes = {}, dict[WaveformFile, Stored]()
        for file in self.files:
            file.crs = self.crs
            self._handles[file] = _File((engine.source(file.path), engine.source(file.samples_path)), self.crs)
        sources = [source for handle in self._handles.values() for source in handle.sources]
        engine.expect(sources, _POINTS_LIKE_A_PULSE * sum(file.count for file in self.files), __name__)

    def sample(self, most_samples: int, monitor: Monitor) -> WaveformBatch:
        """Cuts the files into batches of up to so many samples, and gives pulses to learn the scanner from.

        Those are the same however the survey is cut into files.
        """
        wanted, files = self._pulses_to_learn_from(), self.files
        count = sum(file.count for file in files)
        share = power_of_two(SAMPLES_TO_LEARN_FROM * count / wanted / _FEWEST_BATCHES)
        samples = int(min(max(share, _FEWEST_SAMPLES_IN_A_BATCH), most_samples))
        work = partial(_index, samples, share_to_draw(wanted, count))
        step = Step("Checking", "files", [file.count for file in files])
        indexes = self.engine.map(step, work, files, monitor, self._handles.__getitem__, self._lose)
        self._indexes = dict(zip(files, indexes))
        limit = highest_draw(np.concatenate([self._indexes[file]["draws"] for file in self.files]), wanted)
        batches, known = [], np.empty((0, 4))
        for file in self.files:
            monitor.check()
            records, draws, timed = self._indexes[file].read(("sample", "draws", "timed")).values()
            try:
                batch = file.batch(records[draws <= limit])
            except FileError as error:
                self._lose(file, error)
                continue
            batches.append(without_recordings(batch, known) if timed else batch)
            known = np.concatenate([known, recordings_of(batches[-1])])
        sample = join_batches(batches)
        check_usable(self.path, self.crs, sample)
        return sample

    def map_pulses(self, title: str, work: Work, monitor: Monitor) -> dict[WaveformFile, list[Stored]]:
        """Each file's results, in the order of its pulses."""
        while True:
            files, jobs = self.files, self._jobs()
            step = Step(title, "pieces", [job.own.end - job.own.first for job in jobs], _BYTES_OF_A_JOB)
            owners = {self._handles[file].sources[0].path: file for file in files}
            results = self.engine.map(step, work, jobs, monitor, on_damage=partial(self._blame, owners))
            # What a lost file shared with others now falls to them.
            if files == self.files:
                found: dict[WaveformFile, list[Stored]] = {file: [] for file in files}
                for job, result in zip(jobs, results):
                    found[owners[job.path]].append(result)
                return found

    def _pulses_to_learn_from(self) -> int:
        while True:
            largest = max(self.files, key=lambda file: file.count)
            try:
                return int(power_of_two(largest.records_holding(SAMPLES_TO_LEARN_FROM)))
            except FileError as error:
                self._lose(largest, error)

    def _jobs(self) -> list[PulseJob]:
        indexes = [self._indexes[file] for file in self.files]
        extents, timed = [index["extents"] for index in indexes], np.array([index["timed"] for index in indexes])
        size = int(np.clip(sum(map(len, extents)) // _FEWEST_JOBS, 1, _MOST_BATCHES_IN_A_JOB))
        whole, jobs = np.array([_joined(own) for own in extents]), []

        def stretch(number: int, first: int, end: int) -> _Stretch:
            return _Stretch(self._handles[self.files[number]], indexes[number], first, end)

        for number, own in enumerate(extents):
            neighbours = np.flatnonzero(_meet(whole[:number], whole[number]) & timed[:number] & timed[number]).tolist()
            for first in range(0, len(own), size):
                extent = _joined(own[first : first + size])
                if self._area and not self._area.meets(extent[:1, 1:] - AREA_MARGIN, extent[1:, 1:] + AREA_MARGIN)[0]:
                    continue
                met = ((other, np.flatnonzero(_meet(extents[other], extent)).tolist()) for other in neighbours)
                earlier = tuple(stretch(other, part, part + 1) for other, parts in met for part in parts)
                jobs.append(PulseJob(stretch(number, first, min(first + size, len(own))), earlier))
        if self._area and not jobs:
            raise self._area.elsewhere(self.path.name)
        return jobs

    def _blame(self, owners: dict[Path, WaveformFile], job: PulseJob, error: FileError) -> None:
        read = (stretch.file.sources for stretch in job.earlier)
        at_fault = (sources[0].path for sources in read if any(source.path == error.path for source in sources))
        self._lose(owners[next(at_fault, job.path)], error)

    def _lose(self, file: WaveformFile, error: FileError) -> None:
        self.files = [other for other in self.files if other is not file]
        self.engine.losses.add(file.path, error, others_left=bool(self.files))


def check_usable(path: Path, crs: Crs, sample: WaveformBatch) -> None:
    if not len(sample.pulses) or not sample.returning:
        causes = "".join(f" (it has {what})" for what in list(sample.skipped)[:1])
        raise FileError(path, f"has no usable returning waveforms{causes}", "export it again with its waveforms")
    require_planar(path, crs, recordings_of(sample)[:, 1:] / crs.to_metres, sample.pulses.direction)


def _index(samples: int, share: float, handle: _File, task: Task) -> Iterator[tuple[str, Any]]:
    """A file whose pulses are scattered gets its records stored in order."""
    file = handle.open()
    size = file.records_holding(samples)
    overview = file.overview(size, share, task, task.threads)
    yield from {"sample": overview.sample, "draws": file.draws(overview.sample), "cuts": overview.cuts}.items()
    yield from {"in_order": overview.in_order, "timed": file.key == "time"}.items()
    extents: list[np.ndarray] = []
    for records in () if overview.in_order else file.in_parts(size, overview.edges, task.result.path.parent):
        task.check()
        yield f"sorted_{len(extents)}", records
        extents.append(extent_of(records))
    yield "extents", overview.extents if overview.in_order else np.array(extents)


def _joined(extents: np.ndarray) -> np.ndarray:
    return np.array([np.fmin.reduce(extents[:, 0]), np.fmax.reduce(extents[:, 1])])


def _meet(extents: np.ndarray, other: np.ndarray) -> np.ndarray:
    return ((extents[:, 0] <= other[1] + _REACH) & (extents[:, 1] >= other[0] - _REACH)).all(axis=1)
