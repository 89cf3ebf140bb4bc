"""The echoes and samples around a few places, from clouds and waveform files alike, and the ground there."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...arrays import join_rows, take_rows
from ...crs import Crs
from ...errors import FileError
from ...formats.attributes import TREE_ID_NAMES
from ...formats.chunks import read_chunks
from ...formats.classes import GROUND, is_marked_noise
from ...formats.cloud import Cloud, Points
from ...formats.sources import has_waveforms, open_cloud, open_waveforms
from ...formats.waveform_file import WaveformFile
from ...monitor import SILENT, Monitor
from ...notes import Notes
from ...terrain.grid import Raster, grid_around
from ...terrain.heights import TerrainModel
from ...waveforms.settings import DecompositionSettings
from .ground import patch_heights
from .nearby import decomposed_near, files_around, map_position, nothing_there
from .settings import GROUND_REACH
from .traces import samples_of

_ECHOES_FOR_THE_GROUND = 1_000_000


@dataclass(frozen=True)
class MapEchoes:
    """What a file does not hold is NaN, or 0 for the whole numbers. `pulse` is a row of the batch, or -1."""

    xyz: np.ndarray
    intensity: np.ndarray
    width: np.ndarray
    return_number: np.ndarray
    return_count: np.ndarray
    gps_time: np.ndarray
    tree_id: np.ndarray
    is_ground: np.ndarray
    pulse: np.ndarray


@dataclass(frozen=True)
class MapSamples:
    """Those above the noise."""

    xyz: np.ndarray
    intensity: np.ndarray
    pulse: np.ndarray


def echoes_near(
    files: Sequence[Path],
    crs: Crs,
    places: np.ndarray,
    reach: float,
    notes: Notes,
    monitor: Monitor,
    noise_sigmas: float | None = None,
) -> Iterator[tuple[MapEchoes, MapSamples | None]]:
    """Batches with all that lies within `reach` of a row of x and y, and a little more. Waveforms are decomposed.

    With `noise_sigmas` their samples come too, and every file must hold waveforms.
    """
    skipped = Counter[str]()
    for number, path in enumerate(files):
        part = monitor.step(number, len(files))
        waveforms = _waveforms_in(path, crs, noise_sigmas is not None, notes)
        if waveforms:
            yield from _decomposed(waveforms, places, reach, noise_sigmas, skipped, part)
            continue
        cloud = open_cloud(path, crs)
        for points in read_chunks(cloud, part):
            near = _within(cloud.xyz(points), places, reach)
            noise = is_marked_noise(np.asarray(points.classification)) | np.asarray(points.withheld, bool)
            skipped["points that are withheld or classed as noise"] += int((near & noise).sum())
            near = near & ~noise
            if near.any():
                yield _of_points(cloud, points[near]), None
    for what, count in (+skipped).items():
        notes.say(f"Skipped {count:,} {what}.")


def ground_under(
    source: Path, files: Sequence[Path], crs: Crs, places: np.ndarray, model: TerrainModel | None, monitor: Monitor
) -> np.ndarray:
    """From the terrain model; where that has no value, from class 2 or the ground filter."""
    ground = np.full(len(places), np.nan)
    if model:
        for row, (x, y) in enumerate(places[:, :, None]):
            grid = grid_around(x, y, 0.5, margin=1)
            ground[row] = Raster(grid, model.sample(grid)).at(x, y)[0]
    unknown = np.flatnonzero(np.isnan(ground))
    if not len(unknown):
        return ground
    # The pass that draws the echoes tells about the files.
    unheard, parts, share, rng = Notes(SILENT), list[MapEchoes](), 1.0, np.random.default_rng(0)
    near = files_around(files, crs, places[unknown], GROUND_REACH, unheard)
    for echoes, _ in echoes_near(near, crs, places[unknown], GROUND_REACH, unheard, monitor.part(0.1, 1)):
        parts.append(take_rows(echoes, rng.random(len(echoes.xyz)) < share))
        while sum(len(part.xyz) for part in parts) > _ECHOES_FOR_THE_GROUND:
            parts, share = [take_rows(part, rng.random(len(part.xyz)) < 0.5) for part in parts], share / 2
    for row in unknown:
        monitor.check()
        around = [take_rows(part, _within(part.xyz, places[[row]], GROUND_REACH)) for part in parts]
        if not any(len(part.xyz) for part in around):
            what = f"echo within {GROUND_REACH:g} m of {map_position(places[row], crs)} to find the ground from"
            raise nothing_there(source, files, crs, what, "check that x is east and y north in its CRS, or give z")
        echoes = join_rows(around)
        is_last = echoes.return_number >= echoes.return_count
        terrain = patch_heights(echoes.xyz, echoes.intensity, is_last, echoes.is_ground, None).terrain
        ground[row] = terrain.at(*places[row, :, None])[0]
    return ground


def _within(xyz: np.ndarray, places: np.ndarray, reach: float) -> np.ndarray:
    near = np.zeros(len(xyz), bool)
    for x, y in places:
        near |= (xyz[:, 0] - x) ** 2 + (xyz[:, 1] - y) ** 2 <= reach**2
    return near


def _waveforms_in(path: Path, crs: Crs, required: bool, notes: Notes) -> WaveformFile | None:
    if not required and not has_waveforms(path):
        return None
    try:
        return open_waveforms(path, crs)
    except FileError as error:
        if required or path.suffix.lower() == ".pls":
            raise
        notes.warn(
            f"The scanner's own points are used, since {Path(error.path).name} {error.problem}.",
            code="scanner_points_used",
        )
        return None


def _decomposed(
    waveforms: WaveformFile,
    places: np.ndarray,
    reach: float,
    noise_sigmas: float | None,
    skipped: Counter[str],
    monitor: Monitor,
) -> Iterator[tuple[MapEchoes, MapSamples | None]]:
    for batch, scanner, found in decomposed_near(waveforms, places, reach, DecompositionSettings(), skipped, monitor):
        pulses, samples = batch.pulses, None
        if noise_sigmas is not None:
            signal = samples_of(batch, scanner, noise_sigmas, only_signal=True)
            xyz = pulses.origin[signal.pulse] + signal.time[:, None] * pulses.direction[signal.pulse]
            samples = MapSamples(xyz, signal.amplitude, signal.pulse)
        echoes = MapEchoes(
            xyz=found.xyz,
            intensity=found.amplitude,
            width=found.width,
            return_number=found.return_number,
            return_count=found.return_count,
            gps_time=pulses.gps_time[found.pulse],
            tree_id=np.zeros(len(found.pulse), np.int64),
            is_ground=np.zeros(len(found.pulse), bool),
            pulse=found.pulse,
        )
        yield echoes, samples


def _of_points(cloud: Cloud, points: Points) -> MapEchoes:
    def first_of(*names: str) -> np.ndarray:
        name = next(filter(None, map(cloud.find_name, names)), None)
        values = np.asarray(points[name], float) if name else np.full(len(points), np.nan)
        return np.where(np.isin(values, cloud.no_data(name or "")), np.nan, values)

    tree = first_of(*TREE_ID_NAMES)
    return MapEchoes(
        xyz=cloud.xyz(points),
        intensity=first_of("echo_amplitude", "intensity"),
        width=first_of("echo_width"),
        return_number=np.asarray(points.return_number),
        return_count=np.asarray(points.number_of_returns),
        gps_time=first_of("gps_time"),
        tree_id=np.where((tree > 0) & (tree < 2**53), tree, 0).astype(np.int64),
        is_ground=np.asarray(points.classification) == GROUND,
        pulse=np.full(len(points), -1),
    )
