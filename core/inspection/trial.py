"""Tries the first steps on one cloud, since only that shows what they will find."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from ..calibration.estimation import CalibrationSurvey
from ..calibration.measurements import reader_for
from ..calibration.sampling import SurveySamples
from ..calibration.settings import CalibrationSettings
from ..crowns.canopy import point_spacing
from ..formats.classes import BUILDING, GROUND, is_marked_noise
from ..formats.cloud import Cloud, Points
from ..monitor import SILENT
from ..notes import Notes
from ..terrain.heights import GroundSource, is_height_above_ground, tile_heights

_PATCH_POINTS, _WIDEST_PATCH = 300_000, 256.0
_FEWEST_POINTS = 10


@dataclass(frozen=True)
class Patch:
    """A square of the cloud. `stray` counts the noise that no class marks; `spacing` and `tallest` are in metres."""

    points: int
    ground: tuple[GroundSource, ...]
    stray: int
    spacing: float
    tallest: float


@dataclass(frozen=True)
class Trial:
    """`calibrated` are the attributes that calibration gives without further inputs, and `notes` what it says."""

    file: str
    calibrated: tuple[str, ...]
    has_range: bool
    notes: Notes
    patch: Patch | None


def try_steps(
    cloud: Cloud,
    chunks: Iterable[Points],
    centre: np.ndarray,
    density: float,
    normalised: bool,
    check: Callable[[], None],
) -> Trial:
    """Calibration is estimated from the whole cloud, and the ground is found around `centre`."""
    notes, settings = Notes(SILENT), CalibrationSettings()
    reader, reach = (
        reader_for([cloud], cloud.find_name, settings),
        min(np.sqrt(_PATCH_POINTS / density), _WIDEST_PATCH) / 2,
    )
    samples, parts, room = SurveySamples(cloud.count), [], 4 * _PATCH_POINTS
    for points in chunks:
        measured = reader.read(cloud, points)
        samples.add(measured, ())
        rows = np.flatnonzero((np.abs(measured.xyz[:, :2] - centre) <= reach).all(axis=1))[:room]
        columns = (
            cloud.column(points, name, float)[rows] for name in ("classification", "withheld", "HeightAboveGround")
        )
        parts.append(np.column_stack([measured.xyz[rows], *columns]))
        room -= len(rows)
    calibrator = CalibrationSurvey(cloud.path, reader, samples, (), notes).calibrator(None, check)
    table = np.concatenate(parts)
    patch = _patch(table[:, :3], *table[:, 3:].T, normalised=normalised) if len(table) >= _FEWEST_POINTS else None
    has_range = bool(np.isfinite(calibrator.usual_range).any())
    return Trial(cloud.path.name, tuple(calibrator.attributes), has_range, notes, patch)


def _patch(
    xyz: np.ndarray, classes: np.ndarray, withheld: np.ndarray, stored: np.ndarray, *, normalised: bool
) -> Patch | None:
    marked = is_marked_noise(classes) | (withheld > 0)
    known = xyz[:, 2] if normalised else stored if is_height_above_ground(xyz, stored) else None
    found = tile_heights(xyz, (classes == GROUND) & ~marked, marked, classes == BUILDING, known, None)
    usable = ~found.noise & (classes != BUILDING)
    if not usable.any():
        return None
    sources = {GroundSource.NORMALISED} if normalised else found.sources
    return Patch(
        points=len(xyz),
        ground=tuple(source for source in GroundSource if source in sources),
        stray=int(np.count_nonzero(found.noise & ~marked)),
        spacing=point_spacing(xyz[usable, 0], xyz[usable, 1]),
        tallest=float(found.height[usable].max()),
    )
