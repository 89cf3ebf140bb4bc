"""What grows in each stand."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import group_mean, order_within, ranks_within, ratio
from ..monitor import LOG_ONLY, Monitor
from ..polygons import Rings, points_in_polygons, polygon_area
from .labels import clean_labels, is_dead, label_key, listed

_TOP_TREES_PER_HECTARE = 100


@dataclass(frozen=True)
class Stands:
    """One row per stand. `shares` and `dead_share` are of the trees that have a species, and NaN without any."""

    hectares: np.ndarray
    stem_count: np.ndarray
    top_height: np.ndarray
    mean_height: np.ndarray
    unclassified: np.ndarray
    classes: tuple[str, ...]
    shares: np.ndarray
    dead_share: np.ndarray
    trees_outside: int


def summarize_stands(
    stands: Sequence[Rings],
    xy: np.ndarray,
    height: np.ndarray,
    species: np.ndarray,
    dead_classes: Collection[str] = (),
    monitor: Monitor = LOG_ONLY,
) -> Stands:
    """Stem counts, heights and species shares for each stand. A tree counts where its top is.

    Args:
        stands: Polygons in metres, each a tuple of closed rings of x and y.
        xy: The trees' tops, in metres.
        height: In metres, with NaN where it is unknown.
        species: Names, empty where there is none.
        dead_classes: The species that are dead trees; by default those whose name says so.
        monitor: Takes the log, and can cancel.

    Example:
        >>> square = np.array([[0.0, 0], [100, 0], [100, 100], [0, 100], [0, 0]])
        >>> summarize_stands([(square,)], xy, height, species).hectares.tolist()
        [1.0]
    """
    placed, size = np.flatnonzero(np.isfinite(xy).all(axis=1)), len(stands)
    stand, tree = points_in_polygons(stands, xy[placed, 0], xy[placed, 1], monitor.check)
    tree, hectares = placed[tree], np.array([polygon_area(rings) for rings in stands]) / 10_000
    outside = len(xy) - len(np.unique(tree))
    if outside:
        monitor.info(f"{outside:,} trees stand in no stand.")
    twice = len(tree) - len(np.unique(tree))
    if twice:
        monitor.warn(f"The stands overlap, so {twice:,} trees are counted again in another.")

    measured = np.isfinite(height[tree])
    if not measured.all():
        monitor.info(f"{np.count_nonzero(~measured):,} trees have no height, and count only as stems.")
    order = order_within(stand[measured], -height[tree[measured]])
    owner, tall = stand[measured][order], height[tree[measured]][order]
    top = ranks_within(np.bincount(owner)) < np.maximum(np.round(_TOP_TREES_PER_HECTARE * hectares), 1)[owner]

    names, label = np.unique(np.append("", clean_labels(species)), return_inverse=True)
    counts = np.bincount(stand * len(names) + label[1:][tree], minlength=size * len(names)).reshape(size, len(names))
    classes, shares = names[1:].tolist(), ratio(counts[:, 1:], counts[:, 1:].sum(axis=1, keepdims=True))
    dead = _dead(classes, dead_classes, monitor)
    return Stands(
        hectares,
        counts.sum(axis=1),
        group_mean(owner[top], tall[top], size),
        group_mean(owner, tall, size),
        counts[:, 0],
        tuple(classes),
        shares,
        shares[:, dead].sum(axis=1) if dead.any() else np.full(size, np.nan),
        outside,
    )


def _dead(classes: list[str], given: Collection[str], monitor: Monitor) -> np.ndarray:
    keys = {label_key(name) for name in given} - {""}
    unknown = sorted(keys - set(map(label_key, classes)))
    if unknown:
        monitor.warn(f"No tree is of the dead class {listed(unknown)}; the classes are {listed(classes)}.")
    dead = [name for name in classes if (label_key(name) in keys if keys else is_dead(name))]
    monitor.info(f"Counted as dead: {listed(dead)}." if dead else "No class is of dead trees, so dead_share is NULL.")
    return np.array([name in dead for name in classes], bool)
