"""Puts finished clouds where the user wants them: one file, or tiles with a virtual point cloud."""

from __future__ import annotations

import json
import os
import shutil
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TypeVar

from ...crs import Crs
from ...errors import FileError
from ...files import check_output, check_replaceable, remove_drafts, staged
from ...formats.qgis_index import check_index, drop_index, index_of
from ...formats.virtual_cloud import virtual_cloud
from ..engine.engine import Engine
from .clouds import WorkFile

Item = TypeVar("Item")

_POINTS_IN_A_TILE = 16_000_000
# A chain's own clouds are compressed beyond this size, where disk matters more than time.
_BYTES_LEFT_PLAIN = 500_000_000
_OUR_TILES = ".tiles.json"


@dataclass(frozen=True)
class CloudOutput:
    """Where a stage's cloud goes. Without a `path` it stays in the work folder, for the next stage of the chain."""

    path: Path | None
    is_one_file: bool
    suffix: str

    def in_files(self, items: Mapping[str, Sequence[Item]], count: Callable[[Item], int]) -> dict[str, list[Item]]:
        """The items of each input, by the stem of the file that they go into. A long input makes several."""
        if self.is_one_file:
            return {"cloud": [item for own in items.values() for item in own]}
        files: dict[str, list[Item]] = {}
        taken = {stem.lower() for stem in items}
        for stem, own in items.items():
            runs = _runs(own, count)
            for number, run in enumerate(runs, 1):
                name = stem if len(runs) == 1 else f"{stem}_{number:04}"
                while name != stem and name.lower() in taken:
                    name += "_"
                taken.add(name.lower())
                files[name] = run
        return files

    def deliver_at_end(self, engine: Engine, files: Sequence[WorkFile], crs: Crs) -> None:
        if self.path and self.is_one_file:
            engine.at_end(partial(_deliver_file, files[0], self.path, engine))
        elif self.path:
            engine.at_end(partial(_deliver_tiles, files, self.path, crs, engine))


def cloud_output(output: Path, inputs: Iterable[Path]) -> CloudOutput:
    """Refuses, before any work is done, an output that cannot be written or would replace an input."""
    suffix, inputs = output.suffix.lower(), list(inputs)
    if suffix not in (".las", ".laz", ".vpc"):
        raise FileError(output, "is not a name for a point cloud", "end it in .las or .laz, or in .vpc for tiles")
    check_output(output, inputs)
    if suffix != ".vpc":
        check_index(output, inputs)
        return CloudOutput(output, True, suffix)
    folder = _tile_folder(output)
    if folder.exists() and any(path.parent.resolve() == folder.resolve() for path in inputs):
        raise FileError(folder, "holds the input, and would get the output's tiles", "choose another output name")
    tiles = [folder / name for name in _our_tiles(folder)]
    if folder.is_file() or set(folder.glob("[!.]*.laz")) - {*tiles, *map(index_of, tiles)}:
        raise FileError(folder, "is in the way of the output's tiles", "move it, or choose another output name")
    for tile in tiles:
        check_replaceable(tile)
        check_replaceable(index_of(tile))
    return CloudOutput(output, False, ".laz")


def work_output(inputs: Iterable[Path]) -> CloudOutput:
    size = sum(path.stat().st_size for path in inputs if path.is_file())
    return CloudOutput(None, False, ".las" if size < _BYTES_LEFT_PLAIN else ".laz")


def _runs(items: Sequence[Item], count: Callable[[Item], int]) -> list[list[Item]]:
    runs: list[list[Item]] = []
    held = 0
    for item in items:
        if not runs or held + count(item) > _POINTS_IN_A_TILE:
            runs.append([])
            held = 0
        runs[-1].append(item)
        held += count(item)
    return runs


def _deliver_file(finished: WorkFile, output: Path, engine: Engine) -> None:
    remove_drafts(output)
    with staged(output) as draft:
        _duplicate(finished.path, draft)
        drop_index(output, engine.inputs, engine.monitor)


def _deliver_tiles(files: Sequence[WorkFile], output: Path, crs: Crs, engine: Engine) -> None:
    """No tile is replaced until all are at hand, and the .vpc exists only while all its tiles are whole."""
    folder = _tile_folder(output)
    tiles = {f"{file.stem}.laz": file.path for file in files}
    before = _our_tiles(folder)
    index = virtual_cloud({f"./{folder.name}/{name}": path for name, path in tiles.items()}, crs, engine.to_degrees)
    for left_over in folder.glob(".*.partial*"):
        left_over.unlink()
    with staged(output) as index_draft:
        index_draft.write_text(index, "utf-8")
        with ExitStack() as waiting:
            for name, path in tiles.items():
                _duplicate(path, waiting.enter_context(staged(folder / name)))
            with staged(folder / _OUR_TILES) as draft:
                draft.write_text(json.dumps(sorted(before | set(tiles))))
            for name in before:
                index_of(folder / name).unlink(missing_ok=True)
            output.unlink(missing_ok=True)
        for name in before - set(tiles):
            (folder / name).unlink(missing_ok=True)
    engine.monitor.info(
        f"QGIS draws only the outlines of the tiles in {output.name}, since they are not COPC. To see the points, "
        f"add the tiles in {folder.name} as layers, or run Create COPC on them and then Build virtual point cloud."
    )


def _tile_folder(output: Path) -> Path:
    return output.with_name(f"{output.stem}_tiles")


def _our_tiles(folder: Path) -> set[str]:
    """Only these may be replaced or removed."""
    try:
        return {Path(name).name for name in json.loads((folder / _OUR_TILES).read_text())}
    except (OSError, ValueError, TypeError):
        return set()


def _duplicate(source: Path, target: Path) -> None:
    try:
        os.link(source, target)
    except OSError:
        shutil.copyfile(source, target)
