"""Opens the files of a survey, and goes on without those that cannot be read."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TypeVar

import numpy as np

from ...crs import Crs
from ...errors import FileError
from ...formats.extents import holds_its_data, stated_extent
from ...formats.las_layout import is_empty_tile
from ...formats.sources import stated_crs
from ...notes import Notes
from ..area import Area
from ..engine.engine import Engine

Opened = TypeVar("Opened")

AREA_MARGIN = 40.0
"""In metres: a tile's buffer, and the slant of a beam."""


def files_near(files: Sequence[Path], crs: Crs, is_near: Callable[[np.ndarray], bool], notes: Notes) -> list[Path]:
    """All but those whose header gives an extent that is not near, and is borne out by their data."""
    if crs.conversion:
        # Their headers' bounds are on no map.
        return list(files)
    near, doubted = [], 0
    for path in files:
        notes.check()
        try:
            extent = stated_extent(path, crs)
            with np.errstate(invalid="ignore", over="ignore"):
                is_wanted = is_near(extent)
            is_doubted = not is_wanted and not holds_its_data(extent, path, crs)
        except FileError:
            # Whoever opens the file says what is wrong with it.
            is_wanted, is_doubted = True, False
        near += [path] * (is_wanted or is_doubted)
        doubted += is_doubted
    if len(near) < len(files):
        notes.say(f"{len(files) - len(near):,} of {len(files):,} files lie far away, and were passed over.")
    if doubted:
        notes.warn(
            f"{doubted:,} files do not lie within the bounds in their header, so they were read in full.",
            code="wrong_header_bounds",
        )
    return near


def files_in(area: Area | None, files: list[Path], crs: Crs | None, notes: Notes) -> list[Path]:
    """Those that hold the area, or the surroundings that shape its trees."""
    if not area:
        return files

    def is_near(extent: np.ndarray) -> bool:
        return bool(area.meets(extent[:1] - AREA_MARGIN, extent[1:] + AREA_MARGIN)[0])

    near = files_near(files, crs or stated_crs(max(files, key=lambda file: file.stat().st_size)), is_near, notes)
    if not near:
        raise area.elsewhere(files[0].parent.name if len(files) > 1 else files[0].name)
    return near


def open_each(files: Sequence[Path], opener: Callable[[Path], Opened], engine: Engine, notes: Notes) -> list[Opened]:
    """Tilings often hold empty tiles. If all are, opening one says so."""
    opened, errors = [], {}
    for file in files:
        notes.check()
        try:
            opened.append(opener(file))
        except FileError as error:
            errors[file] = error
    empty = {file for file in errors if opened and is_empty_tile(file)}
    if empty:
        notes.say(f"Skipped {len(empty):,} files that hold no points.")
    for file, damage in errors.items():
        if file not in empty:
            engine.losses.add(file, damage, others_left=bool(opened))
    return opened


def shared_crs(found: dict[Path, Crs]) -> Crs:
    """A file that states none is taken to be like the others. Only QGIS can compare more than the units."""
    usual = next((crs for crs in found.values() if crs.is_known), next(iter(found.values())))
    for path, crs in found.items():
        if crs.is_known and (crs.kind != usual.kind or not np.allclose(crs.to_metres, usual.to_metres)):
            problem = "has another CRS or unit than the first cloud"
            raise FileError(path, problem, "reproject it, or set CRS if it only states the wrong one")
    return usual


def distinct_stems(files: Sequence[Path]) -> dict[Path, str]:
    """Names for the files' results, which lie in one folder and may be on a drive that ignores letter case."""
    stems, used = {}, Counter[str]()
    for file in files:
        stem = file.stem.removesuffix(".copc")
        while used[stem.lower()]:
            used[stem.lower()] += 1
            stem = f"{stem}_{used[stem.lower()]}"
        used[stem.lower()], stems[file] = 1, stem
    return stems
