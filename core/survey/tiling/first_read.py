"""The job that reads one piece of a file, for all stages at once."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...formats.classes import LOW_NOISE
from ...formats.cloud import Cloud, Points
from ..area import Area
from ..engine.tasks import Task
from .blocks import BLOCK, block_keys, blocks_at, places_of, sort_into_blocks
from .clouds import Piece

Columns = dict[str, np.ndarray]
PieceReader = Callable[[Cloud, Points], tuple[Columns, dict[str, Any]]]
"""Gives columns that go into the tiles with the points, and facts about the piece as a whole."""


@dataclass(frozen=True)
class FirstRead:
    """The attribute `row` is a point's place in its piece. Of an `area`, only it and its buffer are sorted."""

    attributes: tuple[str, ...]
    readers: tuple[PieceReader, ...]
    is_sorted: bool
    area: Area | None


def read_piece(plan: FirstRead, piece: Piece, task: Task) -> dict[str, Any]:
    cloud, points = piece.read()
    columns: Columns = {}
    facts: dict[str, Any] = {}
    for read in plan.readers:
        task.check()
        own_columns, own_facts = read(cloud, points)
        columns |= own_columns
        facts |= own_facts
    if not plan.is_sorted:
        return facts
    xyz = cloud.xyz(points)
    columns |= {name: read_attribute(cloud, points, name) for name in (*plan.attributes, "point_source_id")}
    columns["classification"] = classes_of(points)
    if plan.area:
        rows = _rows_around(plan.area, xyz)
        xyz, columns = xyz[rows], {name: values[rows] for name, values in columns.items()}
    channels = columns.get("scanner_channel", np.zeros(0, np.uint8))
    return {
        **facts,
        **sort_into_blocks(xyz, columns),
        "bounds": np.array([xyz.min(axis=0, initial=np.inf), xyz.max(axis=0, initial=-np.inf)]),
        "class_counts": np.bincount(columns["classification"], minlength=256),
        "channels": np.flatnonzero(np.bincount(channels)).tolist(),
        "filled": [name for name, values in columns.items() if np.isfinite(values).any()],
    }


def classes_of(points: Points) -> np.ndarray:
    """Withheld points are noise."""
    return np.where(points["withheld"], np.uint8(LOW_NOISE), np.asarray(points["classification"], np.uint8))


def read_attribute(cloud: Cloud, points: Points, name: str) -> np.ndarray:
    """In as few bytes as it needs. It is 0 where the file lacks it, and NaN where the file says that it has none."""
    stored = cloud.find_name(name)
    if name == "row":
        return np.arange(len(points), dtype=np.uint32)
    if not stored:
        return np.zeros(len(points), np.uint8)
    values = np.asarray(points[stored])
    if name in ("intensity", "red", "green", "blue", "nir", "Deviation") and not values.any():
        return np.full(len(points), np.nan, np.float32)
    if values.dtype.kind == "f" or stored in cloud.stored_no_data:
        return cloud.measured(points, name, np.float64 if name in ("gps_time", "tree_id") else np.float32)
    return values


def _rows_around(area: Area, xyz: np.ndarray) -> np.ndarray:
    blocks, block = np.unique(block_keys(*blocks_at(xyz[:, :2]).T), return_inverse=True)
    corner = np.column_stack(places_of(blocks)) * BLOCK
    return np.flatnonzero(area.meets(corner - BLOCK, corner + 2 * BLOCK)[block])
