"""A survey to rasters of its cover and plant area."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Any

from ..crs import CrsSource, given_crs
from ..errors import FwSpeciesError
from ..monitor import LOG_ONLY, Monitor
from ..notes import note_crs
from ..terrain.heights import TerrainModel
from .echoes import echoes_of
from .engine.engine import Engine, engine_for
from .sensors import Sensor
from .settings import STRUCTURE_CELL, STRUCTURE_CELLS, EngineSettings
from .stages.run import run_stages
from .stages.structure import RASTERS, CanopyStructure, StructureStage


def canopy_structure(
    source: Path | str,
    cell_size: float = STRUCTURE_CELL,
    *,
    ground_ratio: float | None = None,
    terrain_model: TerrainModel | None = None,
    crs: CrsSource | None = None,
    engine: EngineSettings | Engine = EngineSettings(),
    monitor: Monitor = LOG_ONLY,
) -> CanopyStructure:
    """Maps cover, plant area index, understorey density and the plant area profile.

    Args:
        source: Waveforms, their echoes or an ordinary cloud: a file, a folder of them, or a .vpc.
        cell_size: In metres.
        ground_ratio: The reflectance of the ground over that of the foliage. By default the survey shows it.
        terrain_model: The ground, in metres. Without it, class 2 or the ground filter gives that.
        crs: Replaces the one that the files state: an EPSG code, WKT, or an object with `to_wkt()`.
        engine: Where the jobs run.
        monitor: Takes the log and the progress, and can cancel.

    Example:
        >>> structure = canopy_structure("echoes.laz", cell_size=10)
        >>> cover_of_first_tile = structure.cover[0].values
    """
    smallest, largest = STRUCTURE_CELLS
    if not smallest <= cell_size <= largest:
        raise FwSpeciesError(f"A cell must have from {smallest:g} to {largest:g} m, not {cell_size:g}.")
    with engine_for(engine, Path(source), None, monitor) as running:
        (echoes,), tracing = echoes_of([Sensor(source, crs=given_crs(crs))], None, running, monitor)
        notes = echoes.notes
        note_crs(notes, echoes.survey.crs)
        stage = StructureStage(echoes.survey, terrain_model, cell_size, ground_ratio, notes)
        run_stages(echoes.survey, [*stage.earlier, stage], None, tracing)
        running.conclude(notes)
        notes.inherit(echoes.decomposition.findings if echoes.decomposition else ())
        if running is engine:
            return stage.result
        in_memory: dict[str, Any] = {name: tuple(getattr(stage.result, name)) for name in RASTERS}
        return replace(stage.result, **in_memory)
