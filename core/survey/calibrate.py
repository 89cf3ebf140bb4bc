"""A survey to the same points with calibrated attributes, in two passes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import power_of_two
from ..calibration.calibrator import CALIBRATED_ATTRIBUTES, Calibrator, Missed
from ..calibration.estimation import CalibrationSurvey
from ..calibration.measurements import MeasurementReader, reader_for
from ..calibration.reference import ReferenceArea
from ..calibration.sampling import SurveySamples
from ..calibration.settings import CalibrationSettings
from ..errors import FileError
from ..formats.cloud import Cloud, Points
from ..formats.crs import Crs
from ..formats.trajectory import Trajectory
from ..monitor import LOG_ONLY, Monitor
from ..notes import Notes, note_crs
from .engine.engine import Engine, engine_for
from .engine.tasks import Task
from .settings import EngineSettings
from .tiling.clouds import CloudSurvey, Draft, Piece
from .tiling.copies import Additions, check_joinable, write_copies
from .tiling.delivery import Packing, deliver_at_end, packing_for

_REASONS = {
    Missed.RANGE: "have no range (no GPS time, or outside the track), so their strip's usual one stands in",
    Missed.STRIP: "lie in strips that overlap no other enough to be adjusted",
    Missed.OUTGOING_PULSE: "have no outgoing pulse, so the usual one stands in",
    Missed.STRENGTH: "have no valid strength",
}


@dataclass(frozen=True)
class StripSummary:
    """Range and gain are NaN where they are unknown."""

    name: str
    points: int
    range: float
    gain: float


@dataclass(frozen=True)
class CalibrationSummary:
    points: int
    uncalibrated: int
    strips: tuple[StripSummary, ...]
    notes: Notes


def calibrate_intensity(
    source: Path | str,
    output: Path | str,
    settings: CalibrationSettings = CalibrationSettings(),
    *,
    trajectory: Trajectory | None = None,
    reference_areas: Sequence[ReferenceArea] = (),
    crs: Crs | None = None,
    engine: EngineSettings | Engine = EngineSettings(),
    monitor: Monitor = LOG_ONLY,
) -> CalibrationSummary:
    """Writes the cloud with the best calibration that its data allow. `trajectory` is in the cloud's CRS and units."""
    source, output, notes = Path(source), Path(output), Notes(monitor)
    with engine_for(engine, source, output, monitor) as running:
        survey = CloudSurvey(source, crs, running, notes)
        packing = packing_for(output, [source, *survey.files])
        summary, drafts = calibrate_survey(survey, packing, settings, trajectory, reference_areas, notes, monitor)
        running.conclude(notes)
        deliver_at_end(running, drafts, output, survey.crs)
    return summary


def calibrate_survey(
    survey: CloudSurvey,
    packing: Packing,
    settings: CalibrationSettings,
    trajectory: Trajectory | None,
    areas: Sequence[ReferenceArea],
    notes: Notes,
    monitor: Monitor,
) -> tuple[CalibrationSummary, list[Draft]]:
    check_joinable(survey, packing)
    note_crs(notes, survey.crs)
    if trajectory and trajectory.geographic:
        raise FileError(trajectory.path, "is in degrees", "set the cloud's CRS so that it can be projected")
    if trajectory:
        trajectory = replace(trajectory, xyz=trajectory.xyz * survey.crs.to_metres)
    # A round count lets the other files' samples stand when one file is replaced.
    reader, count = reader_for(survey.clouds, survey.has, settings), int(power_of_two(survey.count))
    samples, work = SurveySamples(count), partial(_sample_piece, reader, tuple(areas), count)
    results = survey.map_pieces("Sampling", work, monitor.part(0, 0.4))
    file_of = {piece: file for file, cloud in enumerate(survey.clouds) for piece in survey.pieces_of(cloud)}
    for piece, result in results.items():
        monitor.check()
        samples.merge(result.everything(), file_of[piece])
    names = [survey.stems[cloud.path] for cloud in survey.clouds]
    calibrator = CalibrationSurvey(survey.path, reader, samples, areas, notes, names).calibrator(
        trajectory, monitor.check
    )
    del samples
    values = partial(_calibrate_piece, reader, calibrator)
    additions = Additions(tuple(calibrator.attributes), values, CALIBRATED_ATTRIBUTES, counted="cal_flags")
    drafts, flag_counts = write_copies(survey, additions, file_of, packing, monitor.part(0.5, 1))
    for flag, reason in _REASONS.items():
        if count := flag_counts[np.arange(256) & flag > 0].sum():
            notes.warn(f"{count:,} points {reason}; cal_flags has {flag.value} added for them.")
    strips = zip(
        calibrator.strips.names,
        calibrator.strips.counts.tolist(),
        calibrator.usual_range.tolist(),
        calibrator.gain.tolist(),
    )
    summaries = tuple(StripSummary(*strip) for strip in strips)
    return CalibrationSummary(survey.count, int(flag_counts[1:].sum()), summaries, notes), drafts


def _sample_piece(
    reader: MeasurementReader, areas: Sequence[ReferenceArea], survey_points: int, piece: Piece, task: Task
) -> dict[str, Any]:
    samples = SurveySamples(survey_points)
    samples.add(reader.read(*piece.read()), areas)
    return samples.values()


def _calibrate_piece(
    reader: MeasurementReader, calibrator: Calibrator, file: int, cloud: Cloud, points: Points
) -> dict[str, np.ndarray]:
    return calibrator.apply(reader.read(cloud, points, file))
