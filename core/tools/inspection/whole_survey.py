"""Describes a file or a survey from one reading of each file, and a trial of the first steps."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from ...blas import one_blas_thread
from ...crowns.canopy import SPARSE
from ...crowns.settings import SegmentationSettings
from ...crs import Crs
from ...errors import FileError
from ...files import find_side_file
from ...formats.chunks import read_chunks
from ...formats.cloud import Cloud
from ...formats.cloud_sets import waveform_files
from ...formats.las_layout import is_empty_tile
from ...monitor import LOG_ONLY, Monitor
from ...notes import Notes
from ...threads import map_in_order
from .advice import FEATURE_TITLES, STEP_TITLES, advise
from .contents import Contents
from .facts import facts_of, trial_facts
from .one_file import InspectedFile, inspect_file
from .outcome import FileSummary, Inspection
from .points import has_only_noise_and_buildings
from .problems import Problem, problem_from, sentences
from .scale_check import find_scale_changes
from .systems import NO_CRS, CrsLookup, Grids, unit_names
from .trial import Trial, try_calibration
from .trial_map import TrialFile, map_patches

# In degrees off nadir: a scanner cannot see the ground above its horizon, and none stays near that.
_HORIZON, _GRAZING = 90, 75
_FILES_AT_ONCE = 16
_SET_CRS = "set CRS in each step to place the results on a map"


@one_blas_thread()
def inspect_data(source: Path | str, *, lookup: CrsLookup = CrsLookup(), monitor: Monitor = LOG_ONLY) -> Inspection:
    """Of one file, a folder or a .vpc. A broken file is among the problems, unless no file can be read."""
    source = Path(source)
    paths, survey = waveform_files(source, monitor.info), _Survey(lookup)
    counted = 1 - 0.5 / len(paths)
    for path, outcome in zip(paths, _inspected_files(paths, lookup, monitor.part(0, counted))):
        if isinstance(outcome, FileError):
            survey.errors[path] = outcome
        else:
            survey.add(outcome)
    if not survey.files:
        first = survey.errors[paths[0]]
        if paths == [source]:
            raise first
        problem = f"has no file that can be read: {paths[0].name} {problem_from(first, paths[0]).fault}"
        raise FileError(source, problem, first.remedy)
    inspection = survey.conclude(_trial(source, survey, monitor.part(counted, 1)))
    if paths != [source]:
        inspection = replace(inspection, facts={"Files": _file_counts(source, paths, inspection)} | inspection.facts)
    _log(inspection, monitor)
    return inspection


class _Survey:
    """Keeps a line for each file, and all that was found for the largest cloud only."""

    def __init__(self, lookup: CrsLookup) -> None:
        self._lookup = lookup
        self.contents, self._recent = Contents(), Contents()
        self.files: list[FileSummary] = []
        self.errors: dict[Path, FileError] = {}
        self.largest: InspectedFile | None = None
        self._problems: dict[Problem, list[str]] = defaultdict(list)
        self._name_by_extent: dict[tuple[object, ...], str] = {}
        self._clouds: list[tuple[Crs, TrialFile]] = []
        self._grids, self._on_map = Grids(lookup), True

    def add(self, inspected: InspectedFile) -> None:
        own, name, crs = inspected.contents, inspected.path.name, inspected.crs
        system = self._lookup.name(crs) if crs.is_known else NO_CRS
        own.systems[system] = 1
        own.units[unit_names(crs) if crs.is_known else "not stated"] = 1
        problems = [*inspected.problems, *self._further_problems(inspected)]
        for problem in problems:
            self._problems[problem].append(name)
        density = own.density(own.points or own.shots)
        self.files.append(FileSummary(name, min(own.formats), system, own.points, own.pulses, density, len(problems)))
        self._recent.add(own)
        if self._recent.files == _FILES_AT_ONCE:
            self._add_recent()
        self._on_map &= inspected.on_map
        if inspected.on_map and crs.is_known and self._lookup.can_place(crs):
            self._grids.add(name, crs, *_centre(own))
        if inspected.on_map and own.points and not own.waveform_files:
            corners = np.array([own.spans["x"], own.spans["y"]]).T * crs.horizontal_unit
            self._clouds.append((crs, TrialFile(inspected.path, own.points, corners, own.landmarks)))
        if inspected.on_map and own.points > (self.largest.contents.points if self.largest else 0):
            self.largest = inspected

    def clouds_like(self, inspected: InspectedFile) -> list[TrialFile]:
        """Those that a run would take along with this one."""
        alike = (file for crs, file in self._clouds if unit_names(crs) == unit_names(inspected.crs))
        return [file for file in alike if len(self._grids) < 2 or file.path == inspected.path]

    def conclude(self, trial: Trial | None) -> Inspection:
        self._add_recent()
        broken = {path: error for path, error in self.errors.items() if not is_empty_tile(path)}
        problems = [problem_from(error, path).of(path.name) for path, error in broken.items()]
        problems += [*self._disagreements(), *sentences(self._problems), *self._survey_problems(trial)]
        advice = advise(self.contents, trial, on_map=self._on_map)
        doubts = trial.patch.notes.doubts if trial and trial.patch else []
        firsts = ["Replace or remove the broken files first."] * bool(broken)
        firsts += ["Bring all files into one CRS first."] * (len(self._grids) > 1)
        firsts += ["Mend what the trial found first, or the map will be wrong."] * bool(doubts)
        return Inspection(
            contents=self.contents,
            files=tuple(self.files),
            broken=tuple(path.name for path in broken),
            facts=facts_of(self.contents, trial),
            trial_file=trial.file if trial else "",
            trial_facts=tuple(trial_facts(trial)) if trial else (),
            problems=tuple(problems),
            supported=bool(advice.next_step) and not broken and len(self._grids) < 2 and not doubts,
            advice=replace(advice, recommendation=" ".join([*firsts, advice.recommendation])),
        )

    def _add_recent(self) -> None:
        """Adding to the survey's coverage sorts all of it, which takes longer than reading a small tile."""
        self.contents.add(self._recent)
        self._recent = Contents()

    def _further_problems(self, inspected: InspectedFile) -> Iterator[Problem]:
        own, crs = inspected.contents, inspected.crs
        if inspected.on_map and not crs.is_known:
            yield Problem("states no usable CRS and is taken to be in metres", _SET_CRS)
        elif inspected.on_map and not self._lookup.can_place(crs):
            yield Problem("states a CRS that QGIS cannot read", _SET_CRS)
        elif inspected.on_map and self._lookup.is_far_from(crs, *_centre(own)):
            yield Problem("lies far outside the region of its CRS", f"check for a zone number before x, and {_SET_CRS}")
        if not own.has_times:
            yield Problem("has no GPS times", "a trajectory cannot be used")
        least, most = own.spans.get("scan angle", (0, 0))
        if least > _GRAZING or most > _HORIZON:
            yield Problem("has scan angles that cannot be true", "give a trajectory along with any reference areas")
        extent = (own.points, own.pulses, *(own.spans[axis] for axis in "xyz"))
        twin = self._name_by_extent.get(extent)
        if twin:
            yield Problem(f"has the same size and bounds as {twin}", "remove one, since it only costs time")
        self._name_by_extent.setdefault(extent, inspected.path.name)

    def _disagreements(self) -> Iterator[str]:
        contents = self.contents
        yield from self._grids.disagreements()
        if len(contents.wavelengths) > 1:
            yield "The files are of several wavelengths; give each sensor its own folder."
        if 0 < contents.waveform_files < contents.files and not contents.files_with_lost_waveforms:
            yield f"Only {contents.waveform_files:,} of {contents.files:,} files have waveforms; keep the kinds apart."
        if 0 < contents.normalised_files < contents.clouds:
            yield (
                f"{contents.normalised_files:,} of {contents.clouds:,} files hold heights above the ground, and the "
                "others elevations; use one kind."
            )

    def _survey_problems(self, trial: Trial | None) -> Iterator[str]:
        contents, patch = self.contents, trial.patch if trial else None
        if has_only_noise_and_buildings(contents):
            yield "All points are classed as noise or building, so none can belong to a tree; check the classes."
        # A small patch of a survey may be a clearing or a lake.
        typical = patch if patch and 2 * patch.points > contents.points else None
        spacing = typical.spacing if typical else contents.density(contents.shots or contents.points) ** -0.5
        if spacing > SPARSE:
            yield "The data are too sparse to show small crowns; expect only the largest trees to be found."
        elif typical and typical.tallest < SegmentationSettings.min_height:
            yield "Most or all of the cloud holds nothing as tall as a tree; check that it shows forest."
        if trial:
            yield from trial.notes.warnings
        # The whole survey has shown these better than a patch can.
        said = ("The input states no usable CRS", "The cloud is too sparse", "No trees of")
        yield from (warning for warning in (patch.notes.warnings if patch else ()) if not warning.startswith(said))


def _centre(contents: Contents) -> tuple[float, float]:
    return sum(contents.spans["x"]) / 2, sum(contents.spans["y"]) / 2


def _inspected_files(paths: Sequence[Path], lookup: CrsLookup, monitor: Monitor) -> Iterator[InspectedFile | FileError]:
    def jobs() -> Iterator[tuple[int, Crs | FileError]]:
        """The lookup may belong to the calling thread."""
        for index, path in enumerate(paths):
            monitor.check()
            try:
                yield index, lookup.of(path)
            except FileError as error:
                yield index, _bare(error)

    def work(job: tuple[int, Crs | FileError]) -> InspectedFile | FileError:
        index, crs = job
        try:
            return (
                crs if isinstance(crs, FileError) else inspect_file(paths[index], crs, monitor.step(index, len(paths)))
            )
        except FileError as error:
            return _bare(error)

    return map_in_order(work, jobs())


def _bare(error: FileError) -> FileError:
    """Without the traceback, whose frames would keep the points of every broken file alive."""
    return type(error)(*error.args)


def _trial(source: Path, survey: _Survey, monitor: Monitor) -> Trial | None:
    """None for waveforms, since the steps then work on echoes that do not exist yet."""
    inspected = survey.largest
    if not inspected or inspected.contents.waveform_files:
        return None
    own, cloud, files = inspected.contents, Cloud(inspected.path, inspected.crs), survey.clouds_like(inspected)
    trial = try_calibration(cloud, read_chunks(cloud, monitor.part(0, 0.25)), monitor.check)
    if len(files) > 1:
        changes = find_scale_changes({file.path: inspected.crs for file in files}, monitor.part(0.25, 0.45))
        for warning in [warning for warning in changes if warning not in trial.notes.warnings]:
            trial.notes.warn(warning, code="intensity_scales_differ")
    patch = map_patches(
        source, files, inspected.crs, own.coverage.middle, own.density(own.points), monitor.part(0.45, 1)
    )
    return replace(trial, patch=patch)


def _file_counts(source: Path, paths: Sequence[Path], inspection: Inspection) -> str:
    pulse_files = [path for path in paths if path.suffix.lower() == ".pls"] if source.is_dir() else []
    counts = {
        "read": len(inspection.files),
        "broken": len(inspection.broken),
        "without points": len(paths) - len(inspection.files) - len(inspection.broken),
        "left out for the PulseWaves file of the same name": sum(
            bool(find_side_file(path, suffix)) for path in pulse_files for suffix in (".las", ".laz")
        ),
    }
    return ", ".join(f"{count:,} {what}" for what, count in counts.items() if count)


def _log(inspection: Inspection, monitor: Monitor) -> None:
    for subject, text in inspection.facts.items():
        monitor.info(f"{subject}: {text}")
    if inspection.trial_facts:
        monitor.info(f"A trial on {inspection.trial_file}: {' '.join(inspection.trial_facts)}")
    for problem in inspection.problems:
        Notes(monitor).warn(problem, code="survey_problem")
    if not inspection.problems:
        monitor.info("No problems were found.")
    for step, verdict in inspection.advice.steps.items():
        monitor.info(f"Step {STEP_TITLES[step]}: {verdict}")
    for need, title in FEATURE_TITLES.items():
        monitor.info(f"Features of {title.lower()}: {inspection.advice.features[need]}")
    monitor.info(f"Next: {inspection.advice.recommendation}")
