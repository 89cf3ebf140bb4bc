"""A survey to the same points with calibrated attributes."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

from ..calibration.reference import ReferenceArea
from ..calibration.settings import CalibrationSettings
from ..crs import CrsSource, given_crs
from ..formats.trajectory import Trajectory
from ..monitor import LOG_ONLY, Monitor
from ..notes import Notes, note_crs
from .engine.engine import Engine, engine_for
from .settings import EngineSettings
from .stages.calibration import CalibrationStage, CalibrationSummary, StripSummary
from .stages.run import run_stages
from .tiling.clouds import CloudSurvey

__all__ = ["CalibrationSummary", "StripSummary", "calibrate_intensity"]


def calibrate_intensity(
    source: Path | str,
    output: Path | str,
    settings: CalibrationSettings = CalibrationSettings(),
    *,
    trajectory: Trajectory | None = None,
    reference_areas: Sequence[ReferenceArea] = (),
    crs: CrsSource | None = None,
    engine: EngineSettings | Engine = EngineSettings(),
    monitor: Monitor = LOG_ONLY,
) -> CalibrationSummary:
    """Writes the cloud with `cal_intensity`, and with whatever else its data allow to be calibrated.

    Args:
        source: A LAS or LAZ file, a folder of them, or a .vpc.
        output: A .las or .laz file, or a .vpc for tiles.
        settings: The range law, and what is known of the receiver.
        trajectory: The scanner's path, in the cloud's CRS and units. Without it, ranges come from the beams.
        reference_areas: Level ground of known reflectance, in metres. It makes the values absolute.
        crs: Replaces the one that the files state: an EPSG code, WKT, or an object with `to_wkt()`.
        engine: Where the jobs run.
        monitor: Takes the log and the progress, and can cancel.

    Example:
        >>> summary = calibrate_intensity("echoes.laz", "calibrated.laz")
        >>> gains = [strip.gain for strip in summary.strips]
    """
    source, output, notes = Path(source), Path(output), Notes(monitor)
    with engine_for(engine, source, output, monitor) as running:
        survey = CloudSurvey(source, given_crs(crs), running, notes)
        note_crs(notes, survey.crs)
        calibration = CalibrationStage(survey, notes, settings, trajectory, reference_areas)
        run_stages(survey, [calibration], output, monitor)
        running.conclude(notes)
    return calibration.result
