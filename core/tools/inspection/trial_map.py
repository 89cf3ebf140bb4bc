"""Maps the trees of a few patches, so that an inspection shows what a whole run would find."""

from __future__ import annotations

import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...crowns.settings import SegmentationSettings
from ...crs import Crs
from ...errors import FileError, SurveyError
from ...formats.chunks import read_chunks
from ...formats.cloud import Cloud
from ...formats.cloud_writer import extend_cloud
from ...monitor import SILENT, Monitor
from ...notes import Notes, note_crs
from ...survey.engine.engine import Engine
from ...survey.settings import EngineSettings
from ...survey.stages.crowns import CrownStage
from ...survey.stages.run import run_stages
from ...survey.tiling.clouds import CloudSurvey, WorkFile
from ...survey.tiling.files import distinct_stems
from .trial import Patch

# A survey of up to so many points is mapped whole.
_MOST_POINTS = 1_500_000
_PATCH_POINTS, _WIDEST_PATCH = 300_000, 256.0
_MOST_CLASSES, _MOST_FILES = 3, 24
_TOUCHING = 5.0


@dataclass(frozen=True)
class TrialFile:
    """`corners` are its south-west and north-east ones, in metres, and `landmarks` those of its `Contents`."""

    path: Path
    points: int
    corners: np.ndarray
    landmarks: dict[str, tuple[float, float, float]]


def map_patches(
    source: Path, files: Sequence[TrialFile], crs: Crs, middle: np.ndarray, density: float, monitor: Monitor
) -> Patch | None:
    """`middle` and `density` are those of the largest file. None if the patches hold nothing that can be mapped."""
    stems, notes = distinct_stems([file.path for file in files]), Notes(SILENT)
    with tempfile.TemporaryDirectory(prefix="fw_species_") as folder:
        if sum(file.points for file in files) <= _MOST_POINTS:
            cuts = [WorkFile(file.path, stems[file.path]) for file in files]
        else:
            centres, reach = _centres(files, middle), min(np.sqrt(_PATCH_POINTS / density), _WIDEST_PATCH) / 2
            touched = [file for file in files if (_distances(file.corners, centres) <= reach).any()][:_MOST_FILES]
            cuts = [WorkFile(Path(folder, f"{number}.las"), stems[file.path]) for number, file in enumerate(touched)]
            for done, (file, cut) in enumerate(zip(touched, cuts)):
                _cut(Cloud(file.path, crs), centres, reach, cut.path, monitor.part(0, 0.6).step(done, len(touched)))
        muted = monitor.part(0.6, 1).muted()
        try:
            with Engine(EngineSettings(work_folder=Path(folder)), source, None, muted) as engine:
                survey = CloudSurvey(source, crs, engine, Notes(SILENT), cuts)
                note_crs(notes, crs)
                crowns = CrownStage(survey, SegmentationSettings(), None, notes)
                run_stages(survey, [crowns.heights, crowns], None, muted)
        # What is wrong with the files themselves has been said already.
        except (FileError, SurveyError):
            return None
    heights, trees = crowns.heights, crowns.result.trees
    return Patch(
        points=heights.tally["points"],
        ground=heights.sources,
        spacing=crowns.sample.spacing,
        tallest=float(trees.height.max(initial=0)),
        notes=notes,
    )


def _centres(files: Sequence[TrialFile], middle: np.ndarray) -> np.ndarray:
    """The middle, a border between two files, the tallest thing in the survey, and its fullest unusual classes."""
    largest = max(files, key=lambda file: file.points)
    borders = (_shared(largest.corners, file.corners) for file in files if file is not largest)
    border = max((box for box in borders if (box[0] <= box[1] + _TOUCHING).all()), key=_length, default=None)
    best: dict[str, tuple[float, float, float]] = {}
    for file in files:
        best |= {name: max(mark, best.get(name, mark)) for name, mark in file.landmarks.items()}
    tallest = [best.pop("tallest")] if "tallest" in best else []
    marks = [mark[1:] for mark in (*tallest, *sorted(best.values(), reverse=True)[:_MOST_CLASSES])]
    return np.array([middle, *marks, *([] if border is None else [border.mean(axis=0)])])


def _shared(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    return np.array([np.maximum(one[0], other[0]), np.minimum(one[1], other[1])])


def _length(box: np.ndarray) -> float:
    return float((box[1] - box[0]).max())


def _distances(corners: np.ndarray, places: np.ndarray) -> np.ndarray:
    return np.abs(np.clip(places, *corners) - places).max(axis=1)


def _cut(cloud: Cloud, centres: np.ndarray, reach: float, path: Path, monitor: Monitor) -> None:
    """Writes the points in the squares around the centres."""
    room = 4 * _PATCH_POINTS * len(centres)
    with extend_cloud(cloud, path, ()) as write:
        for points in read_chunks(cloud, monitor):
            xy = cloud.xyz(points)[:, :2]
            inside = np.any([(np.abs(xy - centre) <= reach).all(axis=1) for centre in centres], axis=0)
            rows = np.flatnonzero(inside)[:room]
            room -= len(rows)
            if len(rows):
                write(points[rows], {})
