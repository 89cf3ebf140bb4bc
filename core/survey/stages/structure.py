"""The stage that maps cover and plant area from the light that each layer stopped."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ...arrays import ratio, run_starts
from ...crs import Crs
from ...errors import FileError
from ...formats.cloud_writer import SCAN_ANGLE_STEP
from ...monitor import Monitor
from ...notes import NotedResult, Notes
from ...terrain.grid import Grid, Raster
from ...terrain.heights import TerrainModel
from ...terrain.light import (
    PROJECTION,
    Beams,
    Light,
    ground_and_total,
    in_pulses,
    is_under_canopy,
    layer_thickness,
    light_in_cells,
    reflectance_ratio,
    shares_by_energy,
    trace_beams,
)
from ..engine.spill import StoredRasters, raster_values
from ..engine.stored import Stored
from ..tiling.blocks import BLOCK, Window
from ..tiling.clouds import CloudSurvey
from ..tiling.tiles import Tiling
from .calibration import CalibrationStage
from .canopy_sample import drawn_squares, tiles_around
from .heights import CheckedHeightStage
from .run import map_tiles
from .stage import LoadedTile, Stage

RASTERS = ("cover", "plant_area", "understorey", "profile")

# In whole metres.
_CANOPY_FROM, _UNDERSTOREY_TO, _HIGHEST = 2, 5, 120
_FEWEST_ECHOES = 3
_USUAL_RATIOS = (0.2, 5.0)
_OFTEN_DARK = 0.15


@dataclass(frozen=True)
class CanopyStructure(NotedResult):
    """Each raster is in tiles, with NaN where no light came.

    Attributes:
        cover: The share of the ground that is under plants over 2 m, from 0 to 1.
        plant_area: The plant area index above 0.5 m, in m²/m².
        understorey: The plant area density from 0.5 to 5 m, in m²/m³.
        profile: That density in layers of a metre, along a last axis that ends at each tile's highest echo.
        by_energy: Whether the echoes' energies were used, and not just their number.
        ground_ratio: The reflectance of the ground over that of the foliage; NaN unless `by_energy`.
    """

    cover: Sequence[Raster]
    plant_area: Sequence[Raster]
    understorey: Sequence[Raster]
    profile: Sequence[Raster]
    by_energy: bool
    ground_ratio: float
    mean_cover: float
    mean_plant_area: float
    crs: Crs
    notes: Notes


class StructureStage(Stage):
    """It follows the `earlier` stages. `ground_ratio` is estimated unless it is given."""

    title = "Tracing the light"
    result: CanopyStructure

    def __init__(
        self, survey: CloudSurvey, model: TerrainModel | None, cell: float, ground_ratio: float | None, notes: Notes
    ) -> None:
        self._survey, self._cell, self._ground_ratio, self._notes = survey, cell, ground_ratio, notes
        self._by_energy = bool(survey.has("echo_energy") or (survey.has("Pulse width") and survey.has("Amplitude")))
        self._by_energy &= bool(survey.has("gps_time"))
        self.earlier: list[Stage] = [CalibrationStage(survey, notes)] if self._by_energy else []
        self.earlier.append(CheckedHeightStage(survey, model, notes, may_be_reused=True))
        angle = "scan_angle" if survey.has("scan_angle") else "scan_angle_rank"
        self.attributes = ("gps_time", "scanner_channel", "return_number", "number_of_returns", angle)

    def prepare(self, tiling: Tiling, monitor: Monitor) -> None:
        if self._by_energy and self._ground_ratio is None:
            self._ground_ratio = self._estimate_ground_ratio(tiling, monitor)
        self.work = partial(_map_structure, self._cell, self._ground_ratio if self._by_energy else None)

    def finish(self, results: Sequence[Stored], monitor: Monitor) -> None:
        sums: Counter[str] = Counter()
        for result in results:
            sums.update(result.plain().get("structure", {}))
        if not sums["cells"]:
            raise FileError(self._survey.path, "has too few echoes in every cell", "raise CELL_SIZE")
        self._note(sums)
        self.result = CanopyStructure(
            **{name: StoredRasters(name, results) for name in RASTERS},
            by_energy=self._by_energy,
            ground_ratio=self._ground_ratio if self._by_energy and self._ground_ratio else np.nan,
            mean_cover=sums["cover"] / sums["cells"],
            mean_plant_area=sums["plant_area"] / sums["cells"],
            crs=self._survey.crs,
            notes=self._notes,
        )

    def _estimate_ground_ratio(self, tiling: Tiling, monitor: Monitor) -> float:
        tiles = tiles_around(tiling, drawn_squares(tiling))
        results = map_tiles("Sampling", tiling, tiles, [*self.earlier, _Sampling()], monitor)
        found = reflectance_ratio(*np.concatenate([result["pulses"] for result in results], axis=1))
        if _USUAL_RATIOS[0] < found < _USUAL_RATIOS[1]:
            self._notes.say(f"By the pulses that reach it, the ground is {found:.2f} times as bright as the foliage.")
            return round(found, 2)
        seen = "Too few pulses show both foliage and ground, so the two are taken to be equally bright."
        self._notes.warn(seen, "If you know better, set GROUND_RATIO.", code="ground_ratio_assumed")
        return 1.0

    def _note(self, sums: Counter[str]) -> None:
        notes = self._notes
        if self._by_energy:
            notes.say("The echoes' energies tell how much of each pulse every layer stopped.")
        elif sums["later_returns"]:
            notes.say("The cloud has no echo energies, so the returns of a pulse are taken to stop equal parts of it.")
        else:
            notes.warn(
                "The cloud has only first returns, so each is taken to stop its whole pulse. Cover and plant area come "
                "out too high, and the understorey is hardly seen.",
                "Use a cloud with all returns and their numbers.",
                code="first_returns_only",
            )
        notes.say(
            f"In {sums['cells']:,} cells of {self._cell:g} m, the mean cover is {sums['cover'] / sums['cells']:.2f} "
            f"and the mean plant area index {sums['plant_area'] / sums['cells']:.2f}."
        )
        dark = sums["dark"] / sums["cells"]
        if dark:
            seen = (
                f"In {sums['dark']:,} cells no light reached the ground, under a dense canopy or at the survey's edge. "
                "Their plant area index is a lower limit."
            )
            notes.warn_if(dark > _OFTEN_DARK, seen, "Larger cells have more pulses.", code="cells_without_light")


class _Sampling(Stage):
    def __init__(self) -> None:
        self.work = _sample_pulses


def _echoes(tile: LoadedTile, by_energy: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows of the usable ones in their order, their pulses and their heights."""
    columns, heights = tile.points.columns, tile.found_heights()
    is_usable = ~heights.noise & (heights.height < _HIGHEST)
    if by_energy:
        is_usable &= columns["cal_intensity"] > 0
    rows = np.flatnonzero(is_usable)
    height = np.where(heights.ground, 0, heights.height)[rows].astype(float)
    order, pulse = in_pulses(columns["gps_time"][rows], columns["scanner_channel"][rows], height)
    return rows[order], pulse, height[order]


def _sample_pulses(tile: LoadedTile, _: None) -> dict[str, Any]:
    rows, pulse, height = _echoes(tile, by_energy=True)
    ground_share, total = ground_and_total(pulse, height, tile.points.columns["cal_intensity"][rows])
    first = rows[run_starts(pulse)]
    is_used = tile.is_own[first] & is_under_canopy(tile.points.xyz[first, :2], ground_share)
    return {"pulses": np.array([ground_share, total])[:, is_used]}


def _beams_of(tile: LoadedTile, ground_ratio: float | None) -> Beams | None:
    """By the echoes' energies, or without a `ground_ratio` by their number."""
    rows, pulse, height = _echoes(tile, ground_ratio is not None)
    if not len(rows):
        return None
    columns = tile.points.columns
    if ground_ratio is None:
        # A cloud of first returns alone may still say how many each pulse had.
        has_later = (columns["return_number"][rows] > 1).any()
        share = 1 / np.maximum(columns["number_of_returns"][rows] * has_later, np.bincount(pulse)[pulse])
    else:
        share = shares_by_energy(pulse, height, columns["cal_intensity"][rows], ground_ratio)
    angle = columns["scan_angle"] * SCAN_ANGLE_STEP if "scan_angle" in columns else columns["scan_angle_rank"]
    return trace_beams(pulse, tile.points.xyz[rows, :2], height, share, columns["gps_time"][rows], angle[rows])


def _map_structure(cell: float, ground_ratio: float | None, tile: LoadedTile, _: None) -> dict[str, Any]:
    beams, grid = _beams_of(tile, ground_ratio), _own_cells(tile.own, cell)
    xy = tile.points.xyz[:, :2]
    grid = _within(grid, xy.min(axis=0), xy.max(axis=0))
    if beams is None or not grid.size:
        return {}
    light = light_in_cells(beams, grid, tile.task.check)
    edges = [corner + cell * np.arange(count + 1) for corner, count in zip(grid.corner[::-1], grid.shape)]
    is_surveyed = np.histogram2d(xy[:, 1], xy[:, 0], edges)[0].ravel() >= _FEWEST_ECHOES
    is_surveyed &= np.isfinite(light.effective_plant_area).any(axis=0)
    values = {
        name: column[is_surveyed] for name, column in structure_of(light, len(beams.foot) < len(beams.pulse)).items()
    }
    result: dict[str, Any] = {}
    for name, column in values.items():
        whole = np.full((grid.size, *column.shape[1:]), np.nan, np.float32)
        whole[is_surveyed] = column
        result |= raster_values(name, Raster(grid, whole.reshape(*grid.shape, *column.shape[1:])))
    result["structure"] = {
        "cells": int(is_surveyed.sum()),
        "cover": float(values["cover"].sum()),
        "plant_area": float(values["plant_area"].sum()),
        "dark": int(np.isnan(values["profile"][:, 0]).sum()),
        "later_returns": int(np.count_nonzero(tile.points.columns["return_number"] > 1)),
    }
    return result


def structure_of(light: Light, has_whole_pulses: bool) -> dict[str, np.ndarray]:
    """A row for each cell, by the names of the `RASTERS`."""
    plant_area = light.plant_area if has_whole_pulses else light.effective_plant_area
    thickness = layer_thickness(len(plant_area))[:, None]
    low = slice(_UNDERSTOREY_TO)
    # Layers above the highest echo are lit, and empty.
    lit = np.sum(np.isfinite(plant_area[low]) * thickness[low], axis=0) + max(_UNDERSTOREY_TO - len(plant_area), 0)
    return {
        "cover": 1 - np.exp(-PROJECTION * np.nansum(light.effective_plant_area[_CANOPY_FROM:], axis=0)),
        "plant_area": np.nansum(plant_area, axis=0),
        "understorey": ratio(np.nansum(plant_area[low], axis=0), lit),
        "profile": (plant_area / thickness).T,
    }


def _own_cells(own: Window, cell: float) -> Grid:
    """Those whose centres lie in the window."""
    edges = np.array([own.west, own.south, own.east, own.north]) * BLOCK
    west, south, east, north = np.ceil(edges / cell - 0.5).astype(np.int64).tolist()
    return Grid(cell, west, south, (north - south, east - west))


def _within(grid: Grid, low: np.ndarray, high: np.ndarray) -> Grid:
    first = np.array([grid.first_column, grid.first_row])
    start = np.maximum(first, np.floor(low / grid.cell)).astype(np.int64)
    end = np.minimum(first + grid.shape[::-1], np.floor(high / grid.cell) + 1).astype(np.int64)
    columns, rows = np.maximum(end - start, 0).tolist()
    return Grid(grid.cell, int(start[0]), int(start[1]), (rows, columns))
