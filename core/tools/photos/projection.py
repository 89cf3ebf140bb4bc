"""A survey's echoes or samples onto one or two photos, and the echoes within their outlines (Litkey et al. 2007)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...arrays import join_rows, take_rows
from ...blas import one_blas_thread
from ...crs import Crs
from ...errors import FileError, FwSpeciesError
from ...formats.cloud_sets import waveform_files
from ...geometry import Rings, inside_rings, points_in_polygons
from ...monitor import LOG_ONLY, Monitor
from ...notes import Notes
from ..viewing.nearby import files_around, map_position, nothing_there, with_waveforms
from ..viewing.nearby_echoes import MapEchoes, MapSamples, echoes_near
from ..viewing.settings import Colouring, Drawn, OverlaySettings
from .orientation import Orientation
from .overlay import Dots, NearestDots, usual_diameter
from .photo_file import Photo

_MOST_SELECTED = 1_000_000
# In degrees. Lines of sight that meet at less than this leave the selection long and thin.
_FLATTEST_CROSSING = 25.0
# In metres: what counts as beside the camera, and how far above the lowest echo there it may stand.
_BESIDE, _HIGHEST_STAND = 5.0, 15.0


@dataclass(frozen=True)
class Shot:
    """An oriented photo. `outline` is in its pixels."""

    photo: Photo
    orientation: Orientation
    outline: Rings = ()


@dataclass(frozen=True)
class Overlay:
    """`rays` are the samples of the pulses with a selected echo. `count` includes the dots that others cover."""

    shot: Shot
    dots: Dots
    rays: Dots
    selected: Dots
    diameter: float
    count: int


@dataclass(frozen=True)
class Projection:
    """`selected` is None without an outline, or if nothing lies near the cameras."""

    overlays: tuple[Overlay, ...]
    selected: MapEchoes | None
    drawn: Drawn
    colouring: Colouring
    crs: Crs


class _Canvas:
    """Gathers what one camera sees."""

    def __init__(self, shot: Shot, settings: OverlaySettings, colouring: Colouring) -> None:
        self.shot, self.camera, self._reach, self._colouring = (
            shot,
            shot.orientation.camera,
            settings.max_distance,
            colouring,
        )
        self._diameter = settings.dot_size or usual_diameter(shot.photo.size, settings.drawn == Drawn.SAMPLES)
        self.dots, self.rays, self.selected = (NearestDots(shot.photo.size, self._diameter) for _ in range(3))
        self.lowest_beside, self.in_reach = np.inf, 0

    def look_around(self, xyz: np.ndarray) -> None:
        distance = self._on_map(xyz)
        self.in_reach += int((distance <= self._reach).sum())
        self.lowest_beside = xyz[distance <= _BESIDE, 2].min(initial=self.lowest_beside)

    def draw(self, layer: NearestDots, points: MapEchoes | MapSamples) -> None:
        rows, pixels = self._see(points.xyz)
        distance = np.linalg.norm(points.xyz[rows] - self.camera.position, axis=1)
        if self._colouring == Colouring.TREE and isinstance(points, MapEchoes):
            value = points.tree_id[rows]
        elif self._colouring == Colouring.INTENSITY:
            value = points.intensity[rows]
        else:
            value = distance if self._colouring == Colouring.DISTANCE else points.xyz[rows, 2]
        layer.add(Dots(pixels, distance, value.astype(float)))

    def in_outline(self, xyz: np.ndarray) -> np.ndarray:
        rows, pixels = self._see(xyz)
        inside = np.zeros(len(xyz), bool)
        inside[rows] = inside_rings(self.shot.outline, *pixels.T)
        return inside

    def overlay(self) -> Overlay:
        dots, rays, selected = (layer.far_to_near() for layer in (self.dots, self.rays, self.selected))
        return Overlay(self.shot, dots, rays, selected, self._diameter, self.dots.count)

    def _on_map(self, xyz: np.ndarray) -> np.ndarray:
        return np.hypot(*(xyz[:, :2] - self.camera.position[:2]).T)

    def _see(self, xyz: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        near = np.flatnonzero(self._on_map(xyz) <= self._reach)
        rows, pixels = self.camera.see(xyz[near])
        return near[rows], pixels


@one_blas_thread()
def project_onto_photos(
    source: Path | str,
    shots: Sequence[Shot],
    crs: Crs,
    notes: Notes,
    settings: OverlaySettings = OverlaySettings(),
    *,
    areas: Sequence[Rings] = (),
    monitor: Monitor = LOG_ONLY,
) -> Projection:
    """Reads a cloud or waveforms once, as a file, a folder or a virtual point cloud. `areas` limit it on the map."""
    source, of_samples = Path(source), settings.drawn == Drawn.SAMPLES
    colouring = settings.colouring or (Colouring.INTENSITY if of_samples else Colouring.ELEVATION)
    if of_samples and colouring == Colouring.TREE:
        raise FwSpeciesError(
            "Samples belong to no tree; draw the echoes of a segmented cloud, or choose other colours."
        )
    canvases, every = [_Canvas(shot, settings, colouring) for shot in shots], waveform_files(source, monitor.info)
    outlined, places = (
        [each for each in canvases if each.shot.outline],
        np.array([c.camera.position[:2] for c in canvases]),
    )
    files = files_around(every, crs, places, settings.max_distance, notes)
    files = with_waveforms(source, files, notes) if of_samples else files
    noise_sigmas, parts = settings.noise_sigmas if of_samples else None, list[MapEchoes]()
    for echoes, samples in echoes_near(
        files, crs, places, settings.max_distance, notes, monitor.part(0.05, 1), noise_sigmas
    ):
        for canvas in canvases:
            canvas.look_around(echoes.xyz)
        echoes = take_rows(echoes, _in_areas(echoes.xyz, areas, monitor))
        drawn = echoes if samples is None else take_rows(samples, _in_areas(samples.xyz, areas, monitor))
        for canvas in canvases:
            canvas.draw(canvas.dots, drawn)
        if outlined:
            parts.append(take_rows(echoes, np.all([canvas.in_outline(echoes.xyz) for canvas in outlined], axis=0)))
            if sum(len(part.xyz) for part in parts) > _MOST_SELECTED:
                problem = f"has more than {_MOST_SELECTED:,} echoes within the outlines"
                raise FileError(source, problem, "draw them tighter, or lower MAX_DISTANCE")
            for canvas in canvases:
                canvas.draw(canvas.selected, parts[-1])
                if samples is not None:
                    canvas.draw(canvas.rays, take_rows(samples, np.isin(samples.pulse, parts[-1].pulse)))
    for canvas in canvases:
        _check_view(canvas, source, every, crs, settings, bool(areas), notes)
    overlays, selected = tuple(canvas.overlay() for canvas in canvases), join_rows(parts) if parts else None
    if colouring == Colouring.TREE and not any(overlay.dots.value.any() for overlay in overlays):
        raise FileError(source, "has no tree_id in view", "choose the cloud from Segment crowns, or other colours")
    if selected is not None:
        _note_selection(selected.xyz, outlined, crs, notes)
    return Projection(overlays, selected, settings.drawn, colouring, crs)


def _in_areas(xyz: np.ndarray, areas: Sequence[Rings], monitor: Monitor) -> np.ndarray:
    inside = np.full(len(xyz), not areas)
    inside[points_in_polygons(areas, xyz[:, 0], xyz[:, 1], monitor.check)[1]] = True
    return inside


def _check_view(
    canvas: _Canvas,
    source: Path,
    files: Sequence[Path],
    crs: Crs,
    settings: OverlaySettings,
    limited: bool,
    notes: Notes,
) -> None:
    name, position = canvas.shot.photo.path.name, canvas.camera.position
    if not canvas.in_reach:
        what = f"echo within {settings.max_distance:g} m of the camera of {name} at {map_position(position, crs)}"
        raise nothing_there(
            source, files, crs, what, "check that x is east and y north in its CRS, or raise MAX_DISTANCE"
        )
    above, doubt = position[2] - canvas.lowest_beside, ""
    if np.isfinite(above) and not 0 < above < _HIGHEST_STAND:
        doubt = f"stands {abs(above):.1f} m {'above' if above > 0 else 'below'} the lowest echo beside it"
    if not canvas.dots.count:
        problem = f"has nothing in view of {name}{f', whose camera {doubt}' * bool(doubt)}"
        raise FileError(source, problem, f"check the camera's z, heading and pitch{', and AREA' * limited}")
    notes.say(f"{canvas.dots.count:,} {settings.drawn.name.lower()} fall on {name}.")
    if doubt:
        notes.warn(
            f"The camera of {name} {doubt}. Check that z is an elevation in the cloud's own height system.",
            code="camera_height",
        )


def _note_selection(xyz: np.ndarray, outlined: Sequence[_Canvas], crs: Crs, notes: Notes) -> None:
    where = "both outlines" if len(outlined) > 1 else "the outline"
    if not len(xyz):
        notes.warn(
            f"No echo lies within {where}. Check that the echoes fit the photos, or draw more widely.",
            code="no_echo_in_outline",
        )
        return
    if len(outlined) == 1:
        notes.say(
            f"{len(xyz):,} echoes lie within the outline, at any distance. One on a second photo narrows them down."
        )
        return
    middle, (low, high) = np.median(xyz, axis=0), np.quantile(xyz[:, 2], [0, 1]) / crs.to_metres[2]
    notes.say(
        f"{len(xyz):,} echoes lie within {where}, around {map_position(middle, crs)}, from z {low:.1f} to {high:.1f}."
    )
    first, second = (middle - canvas.camera.position for canvas in outlined[:2])
    crossing = np.degrees(np.arctan2(np.linalg.norm(np.cross(first, second)), abs(first @ second)))
    if crossing < _FLATTEST_CROSSING:
        notes.warn(
            f"The two views cross at only {crossing:.0f} degrees, so echoes in front and behind are selected too. "
            "Photos at a right angle work best.",
            code="narrow_views",
        )
