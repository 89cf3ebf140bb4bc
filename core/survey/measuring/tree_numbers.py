"""The numbers that a program has given to the points' trees, and where each of those trees lies."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from enum import Enum, auto
from typing import Any

import numpy as np

from ...arrays import join_rows, run_starts, take_rows
from ...errors import FileError
from ...formats.classes import BUILDING, GROUND, NOISE, is_in
from ...formats.cloud import Cloud, Points
from ..tiling.first_read import Columns, classes_of
from ..tiling.tiles import Tiling

# lidR writes the largest signed integer, or the smallest positive double, for a point without a tree.
_NO_TREE, _LEAST_ID = (2**31 - 1, 2**32 - 1), 1e-300
_GAP_IN_A_TREE = 5.0


class Numbered(Enum):
    """Whoever wrote our own attribute has chosen the lowest height, and our segmentation the classes too."""

    NOT = auto()
    BY_OTHERS = auto()
    LIKE_OURS = auto()
    BY_US = auto()


@dataclass(frozen=True)
class Extents:
    """Of the points with one `id` in one `file`. `low` and `high` are corners in x and y."""

    id: np.ndarray
    file: np.ndarray
    low: np.ndarray
    high: np.ndarray
    top: np.ndarray


def read_numbers(attribute: str, numbered: Numbered, cloud: Cloud, points: Points) -> tuple[Columns, dict[str, Any]]:
    """A reader. The column `id` is 0 for no tree."""
    ids = cloud.measured(points, attribute, np.float64)
    ids = np.where((ids > _LEAST_ID) & (ids < 1e300) & ~np.isin(ids, _NO_TREE), ids, 0)
    ruled_out = is_in(classes_of(points), () if numbered == Numbered.BY_US else (GROUND, BUILDING, *NOISE))
    rows = np.flatnonzero((ids > 0) & ~ruled_out)
    xyz = cloud.xyz(points)[rows]
    extents = _merged(Extents(ids[rows], np.zeros(len(rows), np.uint32), xyz[:, :2], xyz[:, :2], xyz))
    return {"id": ids}, {f"extents.{name}": values for name, values in vars(extents).items()}


def tree_extents(tiling: Tiling, attribute: str) -> Extents:
    """A row for each id, ascending."""
    found = []
    for part in tiling.parts.values():
        own = Extents(*part.stored.read(f"extents.{field.name}" for field in fields(Extents)).values())
        found.append(replace(own, file=np.full_like(own.file, part.file)))
    by_file = _merged(join_rows(found))
    is_continued = ~run_starts(by_file.id)[1:]
    gaps = np.maximum(by_file.low[1:] - by_file.high[:-1], by_file.low[:-1] - by_file.high[1:]).max(axis=1)
    # A tree may lie in several files, but an id that returns elsewhere is another tree's.
    if is_continued.any() and np.mean(gaps[is_continued] > _GAP_IN_A_TREE) > 0.2:
        problem = f"has files that use the same {attribute} for different trees"
        raise FileError(tiling.survey.path, problem, "number the trees across all files, or run each file alone")
    return _merged(replace(by_file, file=np.zeros_like(by_file.file)))


def _merged(extents: Extents) -> Extents:
    """One row for each id and file."""
    if not len(extents.id):
        return extents
    extents = take_rows(extents, np.lexsort((extents.file, extents.id)))
    starts = run_starts(extents.id, extents.file)
    first, z = np.flatnonzero(starts), extents.top[:, 2]
    highest = np.flatnonzero(z == np.maximum.reduceat(z, first)[np.cumsum(starts) - 1])
    low, high = np.minimum.reduceat(extents.low, first), np.maximum.reduceat(extents.high, first)
    top = extents.top[highest[np.searchsorted(highest, first)]]
    return Extents(extents.id[first], extents.file[first], low, high, top)
