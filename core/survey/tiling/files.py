"""Opens the files of a survey, and goes on without those that cannot be read."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TypeVar

import numpy as np

from ...errors import FileError
from ...formats.crs import Crs
from ...formats.las_layout import is_empty_tile
from ...notes import Notes
from ..engine.engine import Engine

Opened = TypeVar("Opened")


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
