"""Takes a survey through a list of stages: one read of its files, then one pass through each tile."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from pathlib import Path

from ...monitor import Monitor
from ..engine.stored import Stored
from ..tiling.clouds import CloudSurvey
from ..tiling.copies import check_joinable, write_copies
from ..tiling.delivery import cloud_output
from ..tiling.first_read import FirstRead
from ..tiling.tiles import Tile, Tiling
from .stage import Stage, job_for, process_tile, works_of


def run_stages(survey: CloudSurvey, stages: Sequence[Stage], output: Path | None, monitor: Monitor) -> None:
    """Each stage keeps its own result. The cloud is copied with their attributes only if there is an `output`."""
    cloud = cloud_output(output, [survey.path, *survey.files]) if output else None
    if cloud:
        check_joinable(survey, cloud)
    has_tiles = any(stage.needs_tiles for stage in stages)
    share = (0.85 if has_tiles else 0.5) if cloud else 1
    working, writing = monitor.part(0, share), monitor.part(share, 1)
    tiling = read_survey(survey, stages, working.part(0, 0.2 if has_tiles else 1), is_copied=bool(cloud))
    results: list[Stored] = []
    if has_tiles:
        tiles = [*tiling.tiles, *(tile for stage in stages for tile in stage.extra_tiles)]
        end = 1 - sum(stage.time_to_finish for stage in stages)
        results = map_tiles(stages[-1].title, tiling, tiles, stages, working.part(0.2, end))
        for stage in stages:
            stage.finish(results, working.part(end, 1))
    if cloud:
        additions = [stage.additions(tiling, results) for stage in stages]
        copies = write_copies(survey, [added for added in additions if added], cloud, writing)
        # Without tiles, the work was done on the copies.
        for stage in () if has_tiles else stages:
            stage.finish(copies, writing.part(1, 1))


def read_survey(survey: CloudSurvey, stages: Sequence[Stage], monitor: Monitor, is_copied: bool = False) -> Tiling:
    """Reads the files for all stages at once, and has each make its estimates."""
    attributes = [name for stage in stages for name in stage.attributes if name not in survey.computed]
    first_read = FirstRead(
        attributes=tuple(dict.fromkeys(["row"] * is_copied + attributes)),
        readers=tuple(stage.reader for stage in stages if stage.reader),
        is_sorted=any(stage.needs_tiles for stage in stages),
        area=survey.area,
    )
    tiling = Tiling(survey, first_read, monitor.part(0, 0.7))
    for done, stage in enumerate(stages):
        stage.prepare(tiling, monitor.part(0.7, 1).step(done, len(stages)))
    return tiling


def map_tiles(
    title: str, tiling: Tiling, tiles: Sequence[Tile], stages: Sequence[Stage], monitor: Monitor
) -> list[Stored]:
    work = partial(process_tile, works_of(stages))
    return tiling.survey.engine.map(tiling.step(title, tiles), work, tiles, monitor, partial(job_for, stages))
