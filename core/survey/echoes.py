"""The chain's first step: each input as a cloud of echoes, whether it holds waveforms or is one already."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from ..errors import FileError
from ..findings import Finding
from ..formats.cloud_sets import waveform_files
from ..formats.sources import survey_has_waveforms
from ..monitor import Monitor
from ..notes import Notes
from ..waveforms.settings import DecompositionSettings
from .area import Area
from .decompose import DecompositionSummary, decompose_survey
from .engine.engine import Engine
from .measuring.open_sensor import OpenSensor
from .sensors import Sensor
from .stages.calibration import CalibrationStage
from .tiling.clouds import CloudSurvey
from .tiling.delivery import work_output
from .tiling.waveforms import WaveformSurvey

# Of the time until the features are done.
_SHARE_TO_DECOMPOSE = 0.35


@dataclass(frozen=True)
class Echoes:
    """`notes` are those on the cloud. An ordinary one has neither `waveforms` nor a `decomposition`."""

    survey: CloudSurvey
    notes: Notes
    waveforms: WaveformSurvey | None = None
    decomposition: DecompositionSummary | None = None

    @property
    def findings(self) -> tuple[Finding, ...]:
        return (*(self.decomposition.findings if self.decomposition else ()), *self.notes.findings)

    def sensor(self, number: int, with_waveforms: bool) -> OpenSensor:
        """A further sensor brings its own calibration."""
        calibration = CalibrationStage(self.survey, self.notes) if number else None
        return OpenSensor(number, self.survey, self.waveforms if with_waveforms else None, calibration)


def echoes_of(
    sensors: Sequence[Sensor], area: Area | None, engine: Engine, monitor: Monitor
) -> tuple[list[Echoes], Monitor]:
    """Also gives a monitor for what is left of the progress."""
    sources = [Path(sensor.waveforms or sensor.cloud or "") for sensor in sensors]
    has_waveforms = [survey_has_waveforms(waveform_files(source)) for source in sources]
    share, found = _SHARE_TO_DECOMPOSE * any(has_waveforms), []
    for number, (sensor, source) in enumerate(zip(sensors, sources)):
        notes = Notes(monitor)
        if has_waveforms[number]:
            part = monitor.part(0, share).step(number, len(sensors))
            waveforms = WaveformSurvey(source, sensor.crs, engine, notes, area)
            found.append(_decomposed(waveforms, area, notes, part))
        else:
            monitor.info(f"{source.name} has no waveforms, so its points are used.")
            found.append(Echoes(CloudSurvey(source, sensor.crs, engine, notes, area=area), notes))
    return found, monitor.part(share, 1)


def _decomposed(waveforms: WaveformSurvey, area: Area | None, notes: Notes, monitor: Monitor) -> Echoes:
    output = work_output(waveforms.inputs)
    summary, files = decompose_survey(waveforms, output, DecompositionSettings(), notes, monitor)
    if not sum(summary.echoes):
        remedy = "check that its samples were exported whole"
        raise FileError(waveforms.path, "has no echo in any of its waveforms", remedy)
    cloud_notes = Notes(monitor)
    survey = CloudSurvey(waveforms.path, waveforms.crs, waveforms.engine, cloud_notes, files, area)
    return Echoes(survey, cloud_notes, waveforms, summary)
