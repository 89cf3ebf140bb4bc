"""Heights above the ground for a whole cloud, tile by tile."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..errors import FileError
from ..formats.cloud import Cloud
from ..formats.cloud_writer import check_cloud_output, extend_cloud
from ..formats.crs import Crs
from ..formats.sources import open_cloud
from ..monitor import LOG_ONLY, Monitor
from ..notes import Notes, note_missing_crs
from ..terrain.grid import Raster
from ..terrain.heights import (
    GroundSource,
    TerrainModel,
    TileHeights,
    is_height_above_ground,
    is_normalised,
    tile_heights,
)
from .chunks import read_chunks, read_columns
from .tiles import TILE_SIZE, Tile, Tiling

GROUND, BUILDING, LOW_NOISE, HIGH_NOISE = 2, 6, 7, 18

_FEWEST_POINTS = 10
_ON_GROUND = 0.2
_SUSPECT_OFFSET = 2.0
# Normalised clouds are often cut off at a height between these, in metres.
_CUT_HEIGHTS = (0.45, 5.05)


@dataclass(frozen=True)
class NormalisedCloud:
    """A cloud in memory. `columns` holds the attributes that were asked for and that it has."""

    xyz: np.ndarray
    columns: Mapping[str, np.ndarray]
    height: np.ndarray
    noise: np.ndarray
    tiling: Tiling
    terrain: tuple[Raster, ...]


@dataclass(frozen=True)
class HeightSummary:
    """`terrain` is in tiles, in metres."""

    points: int
    noise: int
    terrain: tuple[Raster, ...]
    crs: Crs
    notes: Notes


def normalize_heights(
    source: Path | str,
    output: Path | str,
    *,
    terrain_model: TerrainModel | None = None,
    mark_classes: bool = False,
    crs: Crs | None = None,
    monitor: Monitor = LOG_ONLY,
) -> HeightSummary:
    """Writes the cloud with `HeightAboveGround`. `mark_classes` classifies unclassified ground and noise."""
    cloud, output, notes = open_cloud(Path(source), crs), Path(output), Notes(monitor)
    check_cloud_output(output, [cloud.path])
    loaded = load_with_heights(cloud, (), terrain_model, notes, monitor.part(0, 0.8), reuse=False)
    values = {"HeightAboveGround": loaded.height}
    if mark_classes:
        classes = loaded.columns["classification"]
        # Point formats before 6 have no class for high noise.
        high = HIGH_NOISE if cloud.layout.point_format >= 6 else LOW_NOISE
        found = np.select(
            [loaded.noise & (loaded.height > 0), loaded.noise, np.abs(loaded.height) < _ON_GROUND],
            [classes.dtype.type(value) for value in (high, LOW_NOISE, GROUND)],
            classes,
        )
        values["classification"] = np.where(classes <= 1, found, classes)
    write_with(cloud, output, values, monitor.part(0.8, 1))
    return HeightSummary(cloud.count, int(loaded.noise.sum()), loaded.terrain, cloud.crs, notes)


def load_with_heights(
    cloud: Cloud,
    wanted: tuple[str, ...],
    model: TerrainModel | None,
    notes: Notes,
    monitor: Monitor,
    reuse: bool = True,
) -> NormalisedCloud:
    note_missing_crs(notes, cloud.crs)
    xyz, columns = read_columns(
        cloud, ("classification", "withheld", "HeightAboveGround", *wanted), monitor.part(0, 0.35)
    )
    classes = columns["classification"]
    marked_noise = is_marked_noise(columns)
    is_ground = (classes == GROUND) & ~marked_noise
    tiling = Tiling(xyz[:, 0], xyz[:, 1])
    known, known_source = None, GroundSource.ATTRIBUTE
    step, stored = len(xyz) // 100_000 + 1, columns.get("HeightAboveGround")
    if is_normalised(xyz[::step], is_ground[::step]):
        if model:
            notes.warn(f"{model.path.name} is not used, since the cloud is already normalised.")
        known, known_source, model = xyz[:, 2], GroundSource.NORMALISED, None
    elif (
        reuse
        and not model
        and stored is not None
        and np.isfinite(stored).all()
        and is_height_above_ground(xyz[:100_000], stored[:100_000])
    ):
        known = stored

    def work(tile: Tile) -> tuple[Tile, np.ndarray, TileHeights]:
        monitor.check()
        rows = tile.rows
        points = np.stack([axis[rows] for axis in xyz.T]).T
        result = tile_heights(
            points,
            is_ground[rows],
            marked_noise[rows],
            classes[rows] == BUILDING,
            None if known is None else known[rows],
            model,
        )
        return tile, np.flatnonzero(tile.holds(points[:, 0], points[:, 1])), result

    height, noise = np.empty(len(xyz), np.float32), np.empty(len(xyz), bool)
    sources: set[GroundSource] = set()
    terrain, offsets, uncovered = [], [], 0
    for tile, own, result in tiling.map(work, monitor.part(0.4, 1)):
        # A few points far from all others would stretch every raster to reach them.
        stray = len(tile.rows) < min(_FEWEST_POINTS, len(xyz) / 100)
        height[tile.rows[own]], noise[tile.rows[own]] = result.height[own], result.noise[own] | stray
        if not stray:
            terrain.append(result.terrain.within(tile.west, tile.south, TILE_SIZE))
            sources |= result.sources if known is None else {known_source}
            offsets.append(result.model_offset)
            uncovered += int(result.own_ground[own].sum())
    if not terrain:
        raise FileError(cloud.path, "has only scattered points", "check its unit and the scales in its header")
    if GroundSource.FILTER in sources and _CUT_HEIGHTS[0] < xyz[:, 2].min() < _CUT_HEIGHTS[1] < xyz[:, 2].max() < 100:
        notes.warn(
            "If this cloud is normalised and its ground was removed, the heights come out too low; use it whole."
        )
    if model:
        _note_model(model, cloud, np.array(offsets), uncovered, notes)
    notes.say(f"Heights come from {' and '.join(source.value for source in GroundSource if source in sources)}.")
    if noise.any():
        notes.say(
            f"{noise.sum():,} points are set aside as noise ({marked_noise.sum():,} were marked so); "
            "they stay in the cloud."
        )
    return NormalisedCloud(xyz, columns, height, noise, tiling, tuple(terrain))


def is_marked_noise(columns: Mapping[str, np.ndarray]) -> np.ndarray:
    classes = columns["classification"]
    return (classes == LOW_NOISE) | (classes == HIGH_NOISE) | (columns["withheld"] > 0)


def write_with(cloud: Cloud, output: Path, values: Mapping[str, np.ndarray], monitor: Monitor) -> None:
    """Copies the cloud with one more attribute for each of `values`, or with new classes."""
    added, done = [name for name in values if name != "classification"], 0
    with extend_cloud(cloud, output, added) as write:
        for points in read_chunks(cloud, monitor):
            chunk = {name: column[done : done + len(points)] for name, column in values.items()}
            if "classification" in chunk:
                points["classification"] = chunk["classification"].astype(np.uint8)
            write(points, chunk)
            done += len(points)


def _note_model(model: TerrainModel, cloud: Cloud, offsets: np.ndarray, uncovered: int, notes: Notes) -> None:
    if np.isnan(offsets).all():
        raise FileError(
            model.path, f"does not cover {cloud.path.name}", "check the CRS of both, or run without a terrain model"
        )
    if uncovered:
        notes.warn(f"{model.path.name} has no value under {uncovered:,} points; the cloud's own ground is used there.")
    if abs(offset := np.nanmedian(offsets)) > _SUSPECT_OFFSET:
        notes.warn(
            f"{model.path.name} lies {offset:+.1f} m from the ground in the cloud. Check its height datum and unit."
        )
