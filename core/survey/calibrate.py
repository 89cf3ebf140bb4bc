"""A cloud to the same cloud with calibrated attributes, in two passes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ..calibration.calibrator import CALIBRATED_ATTRIBUTES, Missed
from ..calibration.estimation import CalibrationSurvey
from ..calibration.measurements import MeasurementReader
from ..calibration.reference import ReferenceArea
from ..calibration.settings import CalibrationSettings
from ..errors import FileError
from ..formats.cloud import Points
from ..formats.cloud_writer import check_cloud_output, extend_cloud
from ..formats.crs import Crs
from ..formats.sources import open_cloud
from ..formats.trajectory import Trajectory
from ..monitor import LOG_ONLY, Monitor
from ..notes import Notes, note_missing_crs
from .chunks import read_chunks
from .threads import map_in_order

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
    monitor: Monitor = LOG_ONLY,
) -> CalibrationSummary:
    """Writes the cloud with the best calibration that its data allow. `trajectory` is in the cloud's CRS and units."""
    cloud, output, notes = open_cloud(Path(source), crs), Path(output), Notes(monitor)
    check_cloud_output(output, [cloud.path])
    note_missing_crs(notes, cloud.crs)
    if trajectory and trajectory.geographic:
        raise FileError(trajectory.path, "is in degrees", "set the cloud's CRS so that it can be projected")
    if trajectory:
        trajectory = replace(trajectory, xyz=trajectory.xyz * cloud.crs.to_metres)
    reader = MeasurementReader(cloud, settings)
    survey = CalibrationSurvey(cloud.path, reader, settings, reference_areas, notes)
    for measurements in map_in_order(reader.read, read_chunks(cloud, monitor.part(0, 0.4))):
        survey.add(measurements)
    calibrator = survey.calibrator(trajectory, monitor.check)

    def calibrate(points: Points) -> tuple[Points, dict[str, np.ndarray]]:
        return points, calibrator.apply(reader.read(points))

    flag_counts = np.zeros(256, int)
    with extend_cloud(cloud, output, calibrator.attributes, CALIBRATED_ATTRIBUTES) as write:
        for points, values in map_in_order(calibrate, read_chunks(cloud, monitor.part(0.5, 1))):
            write(points, values)
            flag_counts += np.bincount(values["cal_flags"], minlength=256)
    for flag, reason in _REASONS.items():
        if count := flag_counts[np.arange(256) & flag > 0].sum():
            notes.warn(f"{count:,} points {reason}; cal_flags has {flag.value} added for them.")
    strips = zip(
        calibrator.strips.names,
        calibrator.strips.counts.tolist(),
        calibrator.usual_range.tolist(),
        calibrator.gain.tolist(),
    )
    return CalibrationSummary(
        cloud.count, int(flag_counts[1:].sum()), tuple(StripSummary(*strip) for strip in strips), notes
    )
