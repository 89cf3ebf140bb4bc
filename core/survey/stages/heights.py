"""The stage that finds the ground, each point's height above it, and the noise."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from ...errors import FileError
from ...formats.classes import GROUND, HIGH_NOISE, LOW_NOISE
from ...formats.cloud import FINDINGS_RECORD, Cloud, Points
from ...monitor import Monitor
from ...notes import Notes
from ...stored_findings import ABOUT_HEIGHTS, as_codes
from ...terrain.grid import Grid, Raster
from ...terrain.ground_checks import GIVE_DTM, MANY_BLIND, WITHOUT_GROUND, count_echoes
from ...terrain.heights import GroundSource, TerrainModel, is_height_above_ground
from ...terrain.normalised import normalised_files
from ...terrain.surface import TERRAIN_CELL
from ..engine.spill import StoredRasters
from ..engine.stored import Stored
from ..tiling.blocks import BLOCK
from ..tiling.clouds import CloudSurvey
from ..tiling.copies import Additions, Stretch, read_stretch, stretches_by_piece
from ..tiling.first_read import Columns, classes_of, read_attribute
from ..tiling.tiles import Tile, Tiling
from .height_notes import note_ground, note_mixture, note_model, note_points, note_seams, uncovered
from .stage import Stage
from .tile_heights import HEIGHT, HeightPlan, find_tile_heights

_FEWEST_POINTS = 10
_POINTS_TO_JUDGE, _POINTS_OF_A_FILE = 100_000, 1000
_ON_GROUND = 0.2


class HeightStage(Stage):
    """The user has `kept` or `dropped` classes. Heights that the clouds have are used only if they `may_be_reused`.

    Once it has finished, `tally` counts the distinct points of each kind, and `sources` say what the ground is.
    The `terrain` is kept only `with_terrain`.
    """

    title = "Finding heights"

    def __init__(
        self,
        survey: CloudSurvey,
        model: TerrainModel | None,
        notes: Notes,
        *,
        kept: tuple[int, ...] = (),
        dropped: tuple[int, ...] = (),
        may_be_reused: bool = False,
        with_terrain: bool = False,
        mark_classes: bool = False,
    ) -> None:
        self._survey, self.model, self._notes, self._mark_classes = survey, model, notes, mark_classes
        is_reused = may_be_reused and not model and _has_own_heights(survey)
        if is_reused:
            notes.inherit(finding for finding in survey.findings if finding.code in ABOUT_HEIGHTS)
        self.plan = partial(HeightPlan, is_reused, kept, dropped, with_terrain)
        self.kept, self.dropped = kept, dropped
        self.attributes = [HEIGHT] * is_reused
        self.reader = _sample_piece

    def prepare(self, tiling: Tiling, monitor: Monitor) -> None:
        self._tiling = tiling
        self._names = {part.file: self._survey.stem_of(piece) for piece, part in tiling.parts.items()}
        self._normalised = _normalised_files(tiling)
        if self.model and len(self._normalised) == len(self._names):
            self._notes.warn(
                f"{self.model.path.name} is not used, since the cloud is already normalised.",
                code="terrain_model_not_used",
            )
            self.model = None
        if self.model and not any(np.isfinite(_under(self.model, tile).values).any() for tile in tiling.tiles):
            raise uncovered(self.model, self._survey.path)
        fewest = min(_FEWEST_POINTS, max(tiling.count_in(tile.window) for tile in tiling.tiles) / 100)
        self.work = partial(find_tile_heights, self.plan(self._normalised, fewest))

    def data_for(self, tile: Tile) -> Raster | None:
        """The model is sampled here, since that needs GDAL, which the workers lack."""
        return _under(self.model, tile) if self.model else None

    def finish(self, results: Sequence[Stored], monitor: Monitor) -> None:
        if not self.work:
            return
        survey, notes, tiling = self._survey, self._notes, self._tiling
        self.terrain = StoredRasters("terrain", results)
        facts = [result.plain()["heights"] for result in results]
        self.tally = sum((Counter(one["tally"]) for one in facts), Counter[str]())
        solid = [one for one in facts if "sources" in one]
        if not solid:
            raise FileError(survey.path, "has only scattered points", "check its unit and the scales in its header")
        self.sources = tuple(source for source in GroundSource if any(source.name in one["sources"] for one in solid))
        raw = self._names.keys() - self._normalised
        if self._normalised and raw:
            is_stepped = any(one["is_stepped"] for one in solid)
            note_mixture(self._names[min(self._normalised)], self._names[min(raw)], is_stepped, notes)
        if self.model:
            offsets = np.array([one["model_offset"] for one in solid])
            note_model(self.model, survey.path, offsets, self.tally["uncovered"], notes)
        echoes = np.sum([part.stored["echoes"] for part in tiling.parts.values()], axis=0, dtype=np.int64)
        note_ground(self.sources, self.tally, (tiling.low[2], tiling.high[2]), echoes, notes)
        note_points(self.tally, tiling.count, notes)
        note_seams(solid, self._names, survey.crs, notes)

    def additions(self, tiling: Tiling, results: Sequence[Stored]) -> Additions:
        read = partial(_heights_of_piece, self._mark_classes)
        records = {FINDINGS_RECORD: as_codes(self._notes.findings)}
        return Additions((HEIGHT,), read, stretches_by_piece("heights", tiling, results), records=records)


class CheckedHeightStage(HeightStage):
    """Where trees follow, those are judged instead of the points."""

    def finish(self, results: Sequence[Stored], monitor: Monitor) -> None:
        super().finish(results, monitor)
        blind = self.tally["blind"] / self.tally["points"]
        if blind > MANY_BLIND:
            seen = f"{blind:.0%} of the points lie {WITHOUT_GROUND}."
            self._notes.doubt(seen, f"{GIVE_DTM}.", code="no_visible_ground")


def _has_own_heights(survey: CloudSurvey) -> bool:
    if not survey.has(HEIGHT):
        return False
    cloud = survey.largest
    points = cloud.read(0, min(cloud.count, _POINTS_TO_JUDGE))
    return is_height_above_ground(cloud.xyz(points), read_attribute(cloud, points, HEIGHT))


def _sample_piece(cloud: Cloud, points: Points) -> tuple[Columns, dict[str, Any]]:
    sample = points[:: len(points) // _POINTS_TO_JUDGE + 1]
    return {}, {
        "sample_z": cloud.xyz(sample)[:, 2].astype(np.float32),
        "sample_is_ground": classes_of(sample) == GROUND,
        "echoes": count_echoes(np.asarray(points["return_number"]), np.asarray(points["number_of_returns"])),
    }


def _normalised_files(tiling: Tiling) -> frozenset[int]:
    samples = defaultdict(list)
    for piece, part in tiling.parts.items():
        z, is_ground = part.stored.read(("sample_z", "sample_is_ground")).values()
        wanted = max(_POINTS_TO_JUDGE * piece.count / tiling.survey.count, _POINTS_OF_A_FILE)
        step = max(round(len(z) / wanted), 1)
        samples[part.file].append(np.c_[z, is_ground][::step].copy())
    return normalised_files({file: np.concatenate(parts) for file, parts in samples.items()})


def _under(model: TerrainModel, tile: Tile) -> Raster:
    window, cells = tile.window, round(BLOCK / TERRAIN_CELL)
    shape = ((window.north - window.south) * cells, (window.east - window.west) * cells)
    grid = Grid(TERRAIN_CELL, window.west * cells, window.south * cells, shape)
    return Raster(grid, model.sample(grid))


def _heights_of_piece(mark_classes: bool, stretches: Sequence[Stretch], cloud: Cloud, points: Points) -> Columns:
    """Points far from the area that was mapped get no height."""
    height, noise = np.full(len(points), np.nan, np.float32), np.zeros(len(points), bool)
    for stretch in stretches:
        rows, found_height, found_noise = read_stretch("heights", stretch, "height", "noise")
        height[rows], noise[rows] = found_height, found_noise
    if mark_classes:
        classes = np.asarray(points["classification"], np.uint8)
        # Point formats before 6 have no class for high noise.
        high = HIGH_NOISE if cloud.layout.point_format >= 6 else LOW_NOISE
        kinds = [noise & (height > 0), noise, np.abs(height) < _ON_GROUND]
        found = np.select(kinds, [np.uint8(value) for value in (high, LOW_NOISE, GROUND)], classes)
        points["classification"] = np.where(classes <= 1, found, classes)
    return {HEIGHT: height}
