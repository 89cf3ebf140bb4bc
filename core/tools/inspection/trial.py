"""What the first steps find when they are tried, since only that shows what a run will find."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from ...calibration.estimation import CalibrationSurvey
from ...calibration.measurements import reader_for
from ...calibration.sampling import SurveySamples
from ...calibration.settings import CalibrationSettings
from ...formats.cloud import Cloud, Points
from ...monitor import SILENT
from ...notes import Notes
from ...terrain.heights import GroundSource


@dataclass(frozen=True)
class Patch:
    """The part of a survey that was mapped, and the `notes` on it. `spacing` and `tallest` are in metres."""

    points: int
    ground: tuple[GroundSource, ...]
    spacing: float
    tallest: float
    notes: Notes


@dataclass(frozen=True)
class Trial:
    """`calibrated` are the attributes that calibration gives `file` with no other input, and `notes` what it says."""

    file: str
    calibrated: tuple[str, ...]
    has_range: bool
    notes: Notes
    patch: Patch | None = None


def try_calibration(cloud: Cloud, chunks: Iterable[Points], check: Callable[[], None]) -> Trial:
    notes, reader = Notes(SILENT), reader_for([cloud], cloud.find_name, CalibrationSettings())
    samples = SurveySamples(cloud.count)
    for points in chunks:
        samples.add(reader.read(cloud, points), ())
    calibrator = CalibrationSurvey(cloud.path, reader, samples, (), notes).calibrator(None, check)
    has_range = bool(np.isfinite(calibrator.usual_range).any())
    return Trial(cloud.path.name, tuple(calibrator.attributes), has_range, notes)
