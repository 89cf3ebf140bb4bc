"""A segmented cloud to a table of features, a block of trees at a time."""

from __future__ import annotations

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ..arrays import join_rows, run_starts
from ..errors import FileError
from ..features.catalogue import FEATURES
from ..features.reitberger import CrownPoints, FeatureTable, compute_reitberger
from ..formats.crs import Crs
from ..formats.sources import open_cloud
from ..monitor import LOG_ONLY, Monitor
from ..notes import Notes
from .chunks import read_columns
from .threads import map_in_order

_STRENGTHS = ("cal_intensity", "echo_energy", "intensity")
_POINTS_AT_ONCE = 200_000


@dataclass(frozen=True)
class FeatureSummary:
    table: FeatureTable
    crs: Crs
    notes: Notes


def compute_features(source: Path | str, *, crs: Crs | None = None, monitor: Monitor = LOG_ONLY) -> FeatureSummary:
    """The features of each tree in a cloud that has `tree_id` and `HeightAboveGround`."""
    cloud, notes = open_cloud(Path(source), crs), Notes(monitor)
    if missing := [name for name in ("tree_id", "HeightAboveGround") if name not in cloud.names]:
        raise FileError(cloud.path, f"has no {' and no '.join(missing)}", "run Segment crowns on it first")
    strength = next(name for name in _STRENGTHS if name in cloud.names)
    xyz, columns = read_columns(cloud, ("tree_id", "HeightAboveGround", "cal_flags", strength), monitor.part(0, 0.3))
    tree_id, height, intensity = columns["tree_id"], columns["HeightAboveGround"], columns[strength].astype(np.float32)
    if not intensity.any():
        intensity[:] = np.nan
        notes.warn("The cloud holds no intensities, so the intensity features are empty.")
    elif strength != "cal_intensity":
        notes.warn(
            f"Intensity features use the uncalibrated {strength}. "
            "Run Calibrate intensity first to make them comparable."
        )
    if unplaced := np.count_nonzero((tree_id > 0) & ~np.isfinite(height)):
        notes.warn(f"Skipped {unplaced:,} points without a height.")
    rows = np.flatnonzero((tree_id > 0) & np.isfinite(height))
    rows = rows[np.argsort(tree_id[rows], kind="stable")]
    starts = np.flatnonzero(run_starts(tree_id[rows]))
    blocks = np.split(rows, starts[run_starts(starts // _POINTS_AT_ONCE)])[1:]

    def work(block: np.ndarray) -> FeatureTable:
        first = run_starts(tree_id[block])
        tree, values = np.cumsum(first) - 1, intensity[block]
        if "cal_flags" in columns:
            # Partly calibrated points count only in a tree that has no others.
            sound = columns["cal_flags"][block] == 0
            values = np.where(sound | (np.bincount(tree, sound) == 0)[tree], values, np.nan)
        points = CrownPoints(tree, xyz[block], height[block].astype(float), values)
        return compute_reitberger(points, tree_id[block[first]].astype(np.int64), monitor.check)

    names = tuple(feature.name for feature in FEATURES)
    parts = [FeatureTable(np.empty(0, np.int64), np.empty((0, 3)), np.empty(0, int), names, np.empty((0, len(names))))]
    for done, part in enumerate(map_in_order(work, blocks), 1):
        parts.append(replace(part, names=names, values=np.column_stack([part.columns[name] for name in names])))
        monitor.advance(0.3 + 0.7 * done / len(blocks))
    table = join_rows(parts)
    notes.say(f"Computed {len(names)} features for {len(table.tree_id):,} trees.")
    return FeatureSummary(table, cloud.crs, notes)
