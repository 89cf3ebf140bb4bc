"""Heights above the ground for a whole survey, tile by tile."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import FileError
from ..formats.classes import GROUND, HIGH_NOISE, LOW_NOISE
from ..formats.cloud import Cloud, Points
from ..formats.crs import Crs
from ..monitor import LOG_ONLY, Monitor
from ..notes import Notes, note_crs
from ..terrain.grid import Grid, Raster
from ..terrain.ground_checks import GIVE_DTM, MANY_BLIND, WITHOUT_GROUND, lost_last_echoes
from ..terrain.heights import GroundSource, TerrainModel, is_height_above_ground, is_normalised
from ..terrain.surface import TERRAIN_CELL
from .engine.engine import Engine, engine_for
from .engine.spill import StoredRasters
from .engine.stored import Stored
from .engine.tasks import Task
from .height_jobs import HEIGHT, HeightPlan, find_tile_heights
from .height_notes import note_model, note_points, note_seams
from .settings import EngineSettings
from .tiling.blocks import BLOCK, read_points
from .tiling.clouds import CloudSurvey
from .tiling.copies import Additions, check_joinable, for_pieces, from_tiles, tiles_by_piece, write_copies
from .tiling.delivery import deliver_at_end, packing_for
from .tiling.tiles import Tile, Tiling

_FEWEST_POINTS = 10
_POINTS_TO_JUDGE, _POINTS_OF_A_FILE = 100_000, 1000
# In metres.
_ON_GROUND, _OFF_ZERO, _CLEAR_OF_ZERO, _TALLEST_CROWN = 0.2, 2.0, 10.0, 60.0
# Normalised clouds are often cut off at a height between these, in metres.
_CUT_HEIGHTS = (0.45, 5.05)


@dataclass(frozen=True)
class SurveyHeights:
    """Each tile's result has the layers of `find_tile_heights`, and `facts` are its other values.

    The `tally` is of distinct points. `is_stepped` says that normalised files meet others, so z is of no use there.
    """

    results: list[Stored]
    tally: Counter[str]
    sources: tuple[GroundSource, ...]
    facts: list[dict[str, Any]]
    is_stepped: bool


@dataclass(frozen=True)
class HeightSummary:
    """`terrain` is in tiles, in metres."""

    points: int
    noise: int
    terrain: Sequence[Raster]
    crs: Crs
    notes: Notes


def normalize_heights(
    source: Path | str,
    output: Path | str,
    *,
    terrain_model: TerrainModel | None = None,
    mark_classes: bool = False,
    crs: Crs | None = None,
    engine: EngineSettings | Engine = EngineSettings(),
    monitor: Monitor = LOG_ONLY,
) -> HeightSummary:
    """Writes the cloud with `HeightAboveGround`. `mark_classes` classifies unclassified ground and noise."""
    source, output, notes = Path(source), Path(output), Notes(monitor)
    with engine_for(engine, source, output, monitor) as running:
        survey = CloudSurvey(source, crs, running, notes)
        check_joinable(survey, packing := packing_for(output, [source, *survey.files]))
        tiling = Tiling(survey, partial(attributes, ()), monitor.part(0, 0.25))
        heights = find_heights(tiling, terrain_model, notes, monitor.part(0.25, 0.75))
        _note_blind_ground(heights, notes)
        jobs = list(zip(tiling.tiles, heights.results))
        sorted_back = running.map(tiling.step("Collecting"), _heights_by_piece, jobs, monitor.part(0.75, 0.8))
        additions = Additions((HEIGHT,), partial(_heights_of_piece, mark_classes))
        drafts = write_copies(survey, additions, tiles_by_piece(tiling, sorted_back), packing, monitor.part(0.8, 1))[0]
        running.conclude(notes)
        deliver_at_end(running, drafts, output, survey.crs)
        terrain = StoredRasters(heights.results)
        return HeightSummary(
            survey.count, heights.tally["noise"], terrain if running is engine else tuple(terrain), survey.crs, notes
        )


def attributes(names: Sequence[str], cloud: Cloud, points: Points) -> dict[str, np.ndarray]:
    """A value that the file declares to be none becomes NaN, or 0 for a tree."""
    columns = {}
    for name in names:
        stored = cloud.find_name(name)
        columns[name] = cloud.measured(points, name, np.float64) if stored in cloud.stored_no_data else points[stored]
    if "tree_id" in columns:
        columns["tree_id"] = np.nan_to_num(np.asarray(columns["tree_id"])).astype(np.int64)
    return {name: np.array(column) for name, column in columns.items()}


def has_own_heights(survey: CloudSurvey) -> bool:
    """Whether the clouds have heights that can be used as they are."""
    if not survey.has(HEIGHT):
        return False
    points = (cloud := survey.largest).read(0, min(cloud.count, _POINTS_TO_JUDGE))
    return is_height_above_ground(cloud.xyz(points), attributes([HEIGHT], cloud, points)[HEIGHT])


def find_heights(
    tiling: Tiling,
    model: TerrainModel | None,
    notes: Notes,
    monitor: Monitor,
    own_heights: bool = False,
    kept: tuple[int, ...] = (),
    dropped: tuple[int, ...] = (),
) -> SurveyHeights:
    """With `own_heights`, the tiling has the clouds' attribute of heights. The user has `kept` or `dropped` classes."""
    survey, known = tiling.survey, GroundSource.ATTRIBUTE if own_heights else None
    names = {part.file: survey.stem_of(piece) for piece, part in tiling.parts.items()}
    note_crs(notes, survey.crs)
    normalised = _normalised_files(tiling)
    if len(normalised) == len(names) and model:
        notes.warn(f"{model.path.name} is not used, since the cloud is already normalised.")
        model = None
    plan = HeightPlan(known, normalised, min(_FEWEST_POINTS, survey.count / 100), kept, dropped)
    step, work = tiling.step("Finding heights"), partial(find_tile_heights, plan)
    results = tiling.engine.map(step, work, tiling.tiles, monitor, partial(_under, model))
    facts, tally = [result.plain() for result in results], Counter[str]()
    for one in facts:
        tally.update(one["tally"])
    solid = [one for one in facts if "sources" in one]
    if not solid:
        raise FileError(survey.path, "has only scattered points", "check its unit and the scales in its header")

    sources = tuple(source for source in GroundSource if any(source.name in one["sources"] for one in solid))
    is_stepped = any(one["steps_from_normalised"] for one in solid)
    if 0 < len(normalised) < len(names):
        _note_mixture(names[min(normalised)], names[min(names.keys() - normalised)], is_stepped, notes)
    if GroundSource.FILTER in sources and _CUT_HEIGHTS[0] < tiling.low[2] < _CUT_HEIGHTS[1] < tiling.high[2] < 100:
        notes.warn(
            "If this cloud is normalised and its ground was removed, the heights come out too low; use it whole."
        )
    lost = lost_last_echoes(*tiling.echoes) if sources == (GroundSource.FILTER,) else 0
    if lost and tally["blind"] < MANY_BLIND * tally["points"]:
        notes.doubt(
            f"{lost:.0%} of the pulses with several echoes lack their last one, so the ground points seem to have been "
            f"removed, and heights are too low. {GIVE_DTM}, or the whole cloud."
        )
    if model:
        offsets = np.array([one["model_offset"] for one in solid])
        note_model(model, survey.path, offsets, tally["uncovered"], notes)
    notes.say(f"Heights come from {' and '.join(source.value for source in sources)}.")
    if repeated := survey.count - tally["points"]:
        notes.say(f"{repeated:,} points are also in another file; they count once, and get its values.")
    note_points(tally, notes)
    note_seams(solid, names, survey.crs, notes)
    return SurveyHeights(results, tally, sources, solid, is_stepped)


def _note_blind_ground(heights: SurveyHeights, notes: Notes) -> None:
    share = heights.tally["blind"] / heights.tally["points"]
    if share > MANY_BLIND:
        notes.doubt(f"{share:.0%} of the points lie {WITHOUT_GROUND}. {GIVE_DTM}.")


def _normalised_files(tiling: Tiling) -> frozenset[int]:
    """A sliver of a file says little, so files are judged one by one only once both kinds have shown for certain."""
    samples = defaultdict(list)
    for piece, part in tiling.parts.items():
        z, kinds = part.stored.read(("sample_z", "sample_classes")).values()
        step = max(round(len(z) / max(_POINTS_TO_JUDGE * piece.count / tiling.survey.count, _POINTS_OF_A_FILE)), 1)
        samples[part.file].append(np.c_[z, kinds == GROUND][::step].copy())
    level, has_level, has_raised = set(), False, False
    for file, parts in samples.items():
        z, is_ground = np.concatenate(parts).T
        if is_normalised(z, is_ground > 0):
            level.add(file)
            has_level |= z.max() > _CLEAR_OF_ZERO / 2
        else:
            has_raised |= _is_raised(z, is_ground > 0)
    if has_level and has_raised:
        return frozenset(level)
    z, is_ground = np.concatenate([part for parts in samples.values() for part in parts]).T
    return frozenset(samples if is_normalised(z, is_ground > 0) else ())


def _is_raised(z: np.ndarray, is_ground: np.ndarray) -> bool:
    if np.count_nonzero(is_ground) >= _FEWEST_POINTS:
        return bool(abs(np.median(z[is_ground])) > _OFF_ZERO)
    # A few points of a crown can be all that a normalised file holds.
    return bool(z.min() > (_CLEAR_OF_ZERO if len(z) >= _POINTS_OF_A_FILE else _TALLEST_CROWN))


def _note_mixture(level: str, raw: str, is_stepped: bool, notes: Notes) -> None:
    found = f"{level} seems to be normalised, and {raw} does not. Each file gets its heights in its own way"
    if is_stepped:
        notes.doubt(f"{found}, but the features of trees on their borders are wrong; do not mix the two kinds.")
    else:
        notes.warn(f"{found}. On slopes the shapes of crowns differ between them, so better do not mix them.")


def _under(model: TerrainModel | None, tile: Tile) -> tuple[Tile, Raster | None]:
    """The model is sampled here, since that needs GDAL, which a cluster's workers lack."""
    if not model:
        return tile, None
    window, cells = tile.buffered, round(BLOCK / TERRAIN_CELL)
    side = (window.east - window.west) * cells
    grid = Grid(TERRAIN_CELL, window.west * cells, window.south * cells, (side, side))
    return tile, Raster(grid, model.sample(grid))


def _heights_by_piece(job: tuple[Tile, Stored], task: Task) -> dict[str, Any]:
    tile, heights = job
    return for_pieces(tile, read_points(tile.parts, tile.own), **heights.read(("height", "noise")))


def _heights_of_piece(mark_classes: bool, places: Any, cloud: Cloud, points: Points) -> dict[str, np.ndarray]:
    height, noise = from_tiles(("height", "noise"), places, cloud, points).values()
    if mark_classes:
        classes = np.asarray(points["classification"], np.uint8)
        # Point formats before 6 have no class for high noise.
        high = HIGH_NOISE if cloud.layout.point_format >= 6 else LOW_NOISE
        found = np.select(
            [noise & (height > 0), noise, np.abs(height) < _ON_GROUND],
            [np.uint8(value) for value in (high, LOW_NOISE, GROUND)],
            classes,
        )
        points["classification"] = np.where(classes <= 1, found, classes)
    return {HEIGHT: height}
