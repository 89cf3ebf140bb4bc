"""Points so far apart that they show no tree. Fine rasters would spend their time on the emptiness between them."""

from __future__ import annotations

import numpy as np

from .grid import Raster, grid_around
from .heights import GroundSource, TileHeights
from .surface import Surface, local_planes

AREA_OF_A_POINT = 20.0
"""In square metres. Points are scattered if each has more, even where they lie closest."""

_CELL = 16.0
_FEWEST_ON_GROUND = 3


def are_scattered(xyz: np.ndarray, most_in_a_square: int, side: float) -> bool:
    """`side` is that of the squares in metres. A handful of points on one spot costs nothing, and may be a tree."""
    extent = np.ptp(xyz[:, 0]) * np.ptp(xyz[:, 1])
    return bool(min(side**2 / most_in_a_square, extent / len(xyz)) > AREA_OF_A_POINT)


def scattered_heights(
    xyz: np.ndarray, is_ground: np.ndarray, is_noise: np.ndarray, known: np.ndarray, source: GroundSource | None
) -> TileHeights:
    """`known` are heights from the `source`, and NaN where it has none. The terrain's cells are coarse."""
    x, y, z = xyz.T
    grid = grid_around(x, y, _CELL)
    is_known = np.isfinite(known)
    if is_known.any() and source:
        sources, ground = {source}, np.c_[x, y, z - known][is_known]
    elif np.count_nonzero(is_ground) >= _FEWEST_ON_GROUND:
        sources, ground = {GroundSource.CLASS}, xyz[is_ground]
    else:
        coarser = grid_around(x, y, 2 * _CELL)
        lowest = coarser.highest(coarser.index(x, y), -z - 1e6 * is_noise)
        sources, ground = {GroundSource.FILTER}, xyz[lowest[lowest >= 0]]
    surface = Surface(ground)
    residual = ground[:, 2] - surface.at(ground[:, 0], ground[:, 1])
    surface.add(local_planes(ground[:, 0], ground[:, 1], residual, _CELL))
    none = np.zeros(len(xyz), bool)
    return TileHeights(
        height=np.where(is_known, known, z - surface.at(x, y)).astype(np.float32),
        noise=is_noise,
        terrain=Raster(grid, surface.at(*grid.centres()).reshape(grid.shape)),
        sources=sources,
        own_ground=~is_known & (source == GroundSource.MODEL),
        model_offset=0.0 if GroundSource.MODEL in sources else np.nan,
        ground=is_ground,
        no_surface=False,
        hanging=none,
        wires=none,
        blind=none,
        at_cliff=none,
        background=none,
        in_heavy_noise=none,
        beyond_ground=np.zeros(len(xyz), np.float32),
    )
