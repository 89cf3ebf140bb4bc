"""What grows in each stand."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from ..arrays import group_mean, order_within, ranks_within, ratio
from ..geometry import Rings, points_in_polygons, polygon_area
from ..monitor import LOG_ONLY, Monitor
from ..notes import Notes
from ..tables.labels import clean_labels, is_dead, label_key
from ..text import listed
from .basis import Basis, read_basis
from .coverage import covered_shares
from .stock import Mixture, Stock, stock_of, sums_by_class

_TOP_TREES_PER_HECTARE = 100
# The trees show the edge of a survey only to within a few metres.
_WHOLLY_COVERED = 0.97


@dataclass(frozen=True)
class Stands:
    """One row per stand. `shares` and `dead_share` are of the trees that have a species, and NaN without any.

    `covered` is the share of a stand that the survey covers. `likely_shares` are those of the `likely_classes` among
    the visible trees, by their probabilities. `stock` has the same classes, and is None if the trees have no sizes.
    """

    hectares: np.ndarray
    stem_count: np.ndarray
    top_height: np.ndarray
    mean_height: np.ndarray
    unclassified: np.ndarray
    classes: tuple[str, ...]
    shares: np.ndarray
    dead_share: np.ndarray
    trees_outside: int
    covered: np.ndarray = field(default_factory=lambda: np.empty(0))
    likely_classes: tuple[str, ...] = ()
    likely_shares: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))
    stock: Stock | None = None
    notes: Notes = field(default_factory=lambda: Notes(LOG_ONLY))


def summarize_stands(
    stands: Sequence[Rings],
    xy: np.ndarray,
    height: np.ndarray,
    species: np.ndarray,
    dead_classes: Collection[str] = (),
    monitor: Monitor = LOG_ONLY,
    *,
    mixture: Mixture | None = None,
    sizes: Mapping[str, np.ndarray] | None = None,
    all_covered: bool = False,
) -> Stands:
    """Stem counts, heights, species shares and growing stock for each stand. A tree counts where its top is.

    Args:
        stands: Polygons in metres, each a tuple of closed rings of x and y.
        xy: The trees' tops, in metres.
        height: In metres, with NaN where it is unknown.
        species: Names, empty where there is none.
        dead_classes: The species that are dead trees; by default those whose name says so.
        monitor: Takes the log, and can cancel.
        mixture: The probabilities of the species; by default each tree's own is certain.
        sizes: The `columns` of `estimate_sizes`, in centimetres, m² and m³. They give the stock.
        all_covered: Whether the survey covers every stand, so that treeless parts are open land.

    Example:
        >>> square = np.array([[0.0, 0], [100, 0], [100, 100], [0, 100], [0, 0]])
        >>> summarize_stands([(square,)], xy, height, species).hectares.tolist()
        [1.0]
    """
    notes, placed, size = Notes(monitor), np.flatnonzero(np.isfinite(xy).all(axis=1)), len(stands)
    stand, tree = points_in_polygons(stands, xy[placed, 0], xy[placed, 1], monitor.check)
    tree, hectares = placed[tree], np.array([polygon_area(rings) for rings in stands]) / 10_000
    outside = len(xy) - len(np.unique(tree))
    if outside:
        notes.say(f"{outside:,} trees stand in no stand.")
    twice = len(tree) - len(np.unique(tree))
    if twice:
        notes.warn(f"The stands overlap, so {twice:,} trees are counted again in another.")

    covered = np.where(hectares > 0, 1.0, np.nan) if all_covered else _covered(stands, xy[placed], notes)
    measured = np.isfinite(height[tree])
    if not measured.all():
        notes.say(f"{np.count_nonzero(~measured):,} trees have no height, and count only as stems.")
    order = order_within(stand[measured], -height[tree[measured]])
    owner, tall = stand[measured][order], height[tree[measured]][order]
    top_trees = np.maximum(np.round(_TOP_TREES_PER_HECTARE * hectares), 1)
    top = ranks_within(np.bincount(owner)) < top_trees[owner]

    names, label = np.unique(np.append("", clean_labels(species)), return_inverse=True)
    counts = np.bincount(stand * len(names) + label[1:][tree], minlength=size * len(names)).reshape(size, len(names))
    classes, shares = names[1:].tolist(), ratio(counts[:, 1:], counts[:, 1:].sum(axis=1, keepdims=True))
    dead = _dead(classes, dead_classes, monitor)

    if mixture is None:
        mixture = Mixture(tuple(classes), label[1:, None] == np.arange(1, len(names)))
    likely = sums_by_class(stand, tree, size, mixture, np.ones(len(tree)))
    stock = None
    if sizes and "dbh" in sizes:
        stock = stock_of(stand, tree, hectares * covered, sizes, _basis(sizes, tree, notes), mixture, notes)
    _note_hidden(stock, notes)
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
        covered,
        mixture.classes,
        ratio(likely, likely.sum(axis=1, keepdims=True)),
        stock,
        notes,
    )


def _covered(stands: Sequence[Rings], xy: np.ndarray, notes: Notes) -> np.ndarray:
    covered = covered_shares(stands, xy, notes.check)
    covered[covered >= _WHOLLY_COVERED] = 1
    if (covered < 1).any():
        notes.warn(
            f"Judged by its trees, the survey does not cover all of {np.count_nonzero(covered < 1):,} of the "
            f"{len(covered):,} stands, and misses {np.count_nonzero(covered == 0):,} wholly; see the field covered. "
            "Their stems_ha and top_height are too low, and their other figures are of the covered part. If the rest "
            "is surveyed open land, set ALL_COVERED."
        )
    return covered


def _basis(sizes: Mapping[str, np.ndarray], tree: np.ndarray, notes: Notes) -> Basis | None:
    lines = sizes.get("size_basis")
    if lines is None or not len(lines):
        return None
    # As one array of text, a million lines would take half a gigabyte.
    different = {str(lines[row]) for row in tree.tolist()} if lines.strides[0] and len(tree) else {str(lines[0])}
    if len(different) > 1:
        notes.warn(f"The trees' sizes come from {len(different):,} different runs; estimate them again in one.")
        return None
    return read_basis(different.pop())


def _note_hidden(stock: Stock | None, notes: Notes) -> None:
    if stock and stock.has_hidden:
        notes.warn("stem_count and stems_ha count only the visible trees; all_stems_ha includes the hidden ones.")
    else:
        notes.warn(
            "stem_count and stems_ha count only the visible trees. In layered stands, a quarter or more of the stems "
            "are hidden under other crowns. Estimate sizes adds them, given plots in which every stem was measured."
        )


def _dead(classes: list[str], given: Collection[str], monitor: Monitor) -> np.ndarray:
    keys = {label_key(name) for name in given} - {""}
    unknown = sorted(keys - set(map(label_key, classes)))
    if unknown:
        monitor.warn(f"No tree is of the dead class {listed(unknown)}; the classes are {listed(classes)}.")
    dead = [name for name in classes if (label_key(name) in keys if keys else is_dead(name))]
    monitor.info(f"Counted as dead: {listed(dead)}." if dead else "No class is of dead trees, so dead_share is NULL.")
    return np.array([name in dead for name in classes], bool)
