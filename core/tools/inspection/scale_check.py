"""Looks for changes in the scale of intensity as calibration does, without writing anything."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from ...arrays import power_of_two
from ...calibration.estimation import CalibrationSurvey
from ...calibration.measurements import reader_for
from ...calibration.sampling import SurveySamples
from ...calibration.settings import CalibrationSettings
from ...crs import Crs
from ...formats.cloud import Cloud
from ...monitor import LOG_ONLY, SILENT, Monitor
from ...notes import Notes

_MOST_POINTS = 20_000_000
# A multiple of the 50,000 points in a LAZ chunk.
_POINTS_AT_ONCE = 200_000


def find_scale_changes(files: Mapping[Path, Crs], monitor: Monitor = LOG_ONLY) -> list[str]:
    """The warnings about the scale of intensity that calibration would give for these readable clouds in one CRS.

    Of over 20 million points only evenly spread stretches are read, one at least in each file. That finds a change
    of bit depth, but may miss a small step between flights that touch.
    """
    clouds = [Cloud(path, crs) for path, crs in files.items()]
    reader = reader_for(clouds, lambda name: all(cloud.find_name(name) for cloud in clouds), CalibrationSettings())
    share = min(_MOST_POINTS / sum(cloud.count for cloud in clouds), 1)
    size = _POINTS_AT_ONCE if share == 1 else _POINTS_AT_ONCE // 4
    stretches = [(file, start) for file, cloud in enumerate(clouds) for start in _starts(cloud.count, size, share)]
    count = sum(min(size, clouds[file].count - start) for file, start in stretches)
    samples = SurveySamples(int(power_of_two(count)))
    for done, (file, start) in enumerate(stretches):
        monitor.advance(done / len(stretches))
        samples.add(reader.read(clouds[file], clouds[file].read(start, size), file), ())
    survey = CalibrationSurvey(clouds[0].path, reader, samples, (), Notes(SILENT), [path.stem for path in files])
    survey.calibrator(None, monitor.check)
    return survey.scale_warnings


def _starts(count: int, size: int, share: float) -> list[int]:
    starts = range(0, count, size)
    wanted = max(round(share * len(starts)), 1)
    return [starts[row] for row in ((np.arange(wanted) + 0.5) * len(starts) / wanted).astype(np.int64)]
