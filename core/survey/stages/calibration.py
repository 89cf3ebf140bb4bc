"""The stage that calibrates echo strength: estimated once from samples, then applied to each tile or copy."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ...arrays import power_of_two
from ...calibration.calibrator import CALIBRATED_ATTRIBUTES, Calibrator, Missed
from ...calibration.estimation import CalibrationSurvey
from ...calibration.measurements import MeasurementReader, Measurements, reader_for
from ...calibration.reference import ReferenceArea
from ...calibration.sampling import SurveySamples
from ...calibration.settings import CalibrationSettings
from ...errors import FileError
from ...formats.attributes import ATTRIBUTES
from ...formats.cloud import Cloud, Points
from ...formats.trajectory import Trajectory
from ...monitor import Monitor
from ...notes import NotedResult, Notes
from ..engine.stored import Stored
from ..tiling.clouds import CloudSurvey
from ..tiling.copies import Additions
from ..tiling.first_read import Columns
from ..tiling.tiles import Tile, Tiling
from .stage import LoadedTile, Stage

_REASONS = {
    Missed.RANGE: "The distance to the scanner was estimated for {count:,} points.",
    Missed.STRIP: "{count:,} points lie in strips that overlap no other enough, so their intensity is not adjusted.",
    Missed.OUTGOING_PULSE: "The strength of the outgoing pulse was estimated for {count:,} points.",
    Missed.STRENGTH: "{count:,} points have no valid intensity.",
}
_MANY_FLAGGED = 0.2
# The measurements that wait in the tiles until the calibration is known.
_KEPT = ("time", "channel", "strength", "width", "range", "outgoing_energy", "outgoing_width")


@dataclass(frozen=True)
class StripSummary:
    """Range and gain are NaN where they are unknown."""

    name: str
    points: int
    range: float
    gain: float


@dataclass(frozen=True)
class CalibrationSummary(NotedResult):
    points: int
    uncalibrated: int
    strips: tuple[StripSummary, ...]
    notes: Notes


class CalibrationStage(Stage):
    needs_tiles = False
    result: CalibrationSummary

    def __init__(
        self,
        survey: CloudSurvey,
        notes: Notes,
        settings: CalibrationSettings = CalibrationSettings(),
        trajectory: Trajectory | None = None,
        areas: Sequence[ReferenceArea] = (),
    ) -> None:
        if trajectory and trajectory.geographic:
            raise FileError(trajectory.path, "is in degrees", "set the cloud's CRS so that it can be projected")
        self._survey, self._notes, self._areas = survey, notes, tuple(areas)
        self._trajectory = trajectory and replace(trajectory, xyz=trajectory.xyz * survey.crs.to_metres)
        self._measurements = reader_for(survey.clouds, survey.has, settings)
        # A round count lets the other files' samples stand when one file is replaced.
        self._round_count = int(power_of_two(survey.count))
        self.reader = partial(_measure_piece, self._measurements, self._areas, self._round_count)
        survey.outdated |= set(CALIBRATED_ATTRIBUTES)
        survey.computed |= set(CALIBRATED_ATTRIBUTES)

    def prepare(self, tiling: Tiling, monitor: Monitor) -> None:
        survey, samples = self._survey, SurveySamples(self._round_count)
        self._files = {piece: file for file, cloud in enumerate(survey.clouds) for piece in survey.pieces_of(cloud)}
        self._file_of_part = {part: self._files[piece] for piece, part in tiling.parts.items()}
        for part, file in self._file_of_part.items():
            monitor.check()
            samples.merge(part.stored.starting_with("samples."), file)
        names = [survey.stems[cloud.path] for cloud in survey.clouds]
        estimation = CalibrationSurvey(survey.path, self._measurements, samples, self._areas, self._notes, names)
        self._calibrator = estimation.calibrator(self._trajectory, monitor.check)
        self.work = partial(_calibrate_tile, self._calibrator)
        survey.computed -= set(CALIBRATED_ATTRIBUTES) - set(self._calibrator.attributes)

    def data_for(self, tile: Tile) -> np.ndarray:
        return np.array([self._file_of_part[part] for part in tile.parts], np.int32)

    def finish(self, results: Sequence[Stored], monitor: Monitor) -> None:
        self.sum_up([result["counted"] for result in results])

    def sum_up(self, counted: Sequence[Sequence[int]]) -> None:
        """From how often each value of cal_flags occurs in each part of the survey."""
        flag_counts = np.array(counted, np.int64).reshape(-1, 256).sum(axis=0)
        for flag, reason in _REASONS.items():
            count = flag_counts[np.arange(256) & flag > 0].sum()
            if count:
                # A few estimated points change no tree's species.
                matters = count > _MANY_FLAGGED * flag_counts.sum()
                harm = " Intensity tells the species less well there." * bool(matters)
                self._notes.warn_if(matters, reason.format(count=count) + harm, code="calibration_flags")
        found = self._calibrator
        strips = zip(found.strips.names, found.strips.counts.tolist(), found.usual_range.tolist(), found.gain.tolist())
        summaries = tuple(StripSummary(*strip) for strip in strips)
        self.result = CalibrationSummary(int(flag_counts.sum()), int(flag_counts[1:].sum()), summaries, self._notes)

    def additions(self, tiling: Tiling, results: Sequence[Stored]) -> Additions:
        read = partial(_calibrate_piece, self._measurements, self._calibrator)
        return Additions(tuple(self._calibrator.attributes), read, self._files, CALIBRATED_ATTRIBUTES, "cal_flags")


def _measure_piece(
    reader: MeasurementReader, areas: Sequence[ReferenceArea], survey_points: int, cloud: Cloud, points: Points
) -> tuple[Columns, dict[str, Any]]:
    measured, samples = reader.read(cloud, points), SurveySamples(survey_points)
    samples.add(measured, areas)
    columns = {f"measured.{name}": getattr(measured, name) for name in _KEPT}
    return columns, {f"samples.{name}": value for name, value in samples.values().items()}


def _calibrate_tile(calibrator: Calibrator, tile: LoadedTile, file_of_part: np.ndarray) -> dict[str, Any]:
    columns = tile.points.columns
    unused = np.broadcast_to(np.uint8(0), len(tile.is_own))
    measured = Measurements(
        xyz=tile.points.xyz,
        source=columns["point_source_id"].astype(np.int32),
        file=file_of_part[columns["part"]],
        **dict.fromkeys(("return_number", "return_count", "scan_angle", "saturated"), unused),
        **{name: columns.pop(f"measured.{name}") for name in _KEPT},
    )
    calibrated = calibrator.apply(measured)
    # With the precision of a written cloud, so that the single steps give the same map.
    columns |= {name: calibrated[name].astype(ATTRIBUTES[name][0]) for name in calibrator.attributes}
    return {"counted": np.bincount(columns["cal_flags"][tile.is_own], minlength=256)}


def _calibrate_piece(
    reader: MeasurementReader, calibrator: Calibrator, file: int, cloud: Cloud, points: Points
) -> Columns:
    return calibrator.apply(reader.read(cloud, points, file))
