"""What grows in each stand."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ..arrays import group_mean, order_within, ranks_within, ratio
from ..crowns.tree_table import Mixture, TreeTable
from ..field.coverage import covered_shares
from ..geometry import Rings, points_in_polygons, polygon_area
from ..monitor import LOG_ONLY, Monitor
from ..notes import NotedResult, Notes
from ..stored_findings import SIZES
from ..tables.labels import clean_labels, is_dead, label_key
from ..text import listed
from ..units import HECTARE
from .quantities import VOLUME
from .stand_fields import stand_columns
from .stock import Stock, stock_of, sums_by_class
from .volume import check_form_factor

_TOP_TREES_PER_HECTARE = 100
# The trees show the edge of a survey only to within a few metres.
_WHOLLY_COVERED = 0.97


@dataclass(frozen=True)
class Stands(NotedResult):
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

    @property
    def columns(self) -> dict[str, np.ndarray]:
        """The fields that Summarize stands writes."""
        return stand_columns(self)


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
    """As `estimate_stands`, for trees in loose arrays. Those carry no findings of earlier steps.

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
    trees = TreeTable(xy, height, species=species, mixture=mixture, sizes=sizes or {})
    return estimate_stands(stands, trees, dead_classes=dead_classes, all_covered=all_covered, monitor=monitor)


def estimate_stands(
    stands: Sequence[Rings],
    trees: TreeTable,
    *,
    dead_classes: Collection[str] = (),
    all_covered: bool = False,
    monitor: Monitor = LOG_ONLY,
) -> Stands:
    """Stem counts, heights, species shares and growing stock for each stand. A tree counts where its top is.

    Args:
        stands: Polygons in metres, each a tuple of closed rings of x and y.
        trees: Such as the `trees` of `map_species`. Their sizes give the stock, and their findings pass to the stands.
        dead_classes: The species that are dead trees; by default those whose name says so.
        all_covered: Whether the survey covers every stand, so that treeless parts are open land.
        monitor: Takes the log, and can cancel.

    Example:
        >>> square = np.array([[0.0, 0], [100, 0], [100, 100], [0, 100], [0, 0]])
        >>> estimate_stands([(square,)], TreeTable(xy, height, species=species)).stem_count.tolist()
        [60]
    """
    notes = Notes(monitor)
    notes.inherit(trees.findings)
    count = len(stands)
    hectares = np.array([polygon_area(rings) for rings in stands]) / HECTARE
    stand, tree = _trees_in_stands(stands, trees, notes)
    covered = np.where(hectares > 0, 1.0, np.nan) if all_covered else _covered(stands, trees, notes)
    top_height, mean_height = _heights(stand, trees.height[tree], hectares, notes)

    # The first name is empty, for the trees without a species.
    names, label = np.unique(np.append("", clean_labels(trees.species)), return_inverse=True)
    classes = tuple(names[1:].tolist())
    label = label[1:]
    counts = np.bincount(stand * len(names) + label[tree], minlength=count * len(names)).reshape(count, len(names))
    shares = ratio(counts[:, 1:], counts[:, 1:].sum(axis=1, keepdims=True))
    dead = _dead(classes, dead_classes, notes)
    mixture = trees.mixture or Mixture(classes, label[:, None] == np.arange(1, len(names)))
    likely_counts = sums_by_class(stand, tree, count, mixture, np.ones(len(tree)))

    stock = None
    if "dbh" in trees.sizes:
        _check_volumes(trees, notes)
        stock = stock_of(stand, tree, hectares * covered, trees, mixture, notes)
    _note_hidden(stock, notes)
    return Stands(
        hectares,
        stem_count=counts.sum(axis=1),
        top_height=top_height,
        mean_height=mean_height,
        unclassified=counts[:, 0],
        classes=classes,
        shares=shares,
        dead_share=shares[:, dead].sum(axis=1) if dead.any() else np.full(count, np.nan),
        trees_outside=trees.count - len(np.unique(tree)),
        covered=covered,
        likely_classes=mixture.classes,
        likely_shares=ratio(likely_counts, likely_counts.sum(axis=1, keepdims=True)),
        stock=stock,
        notes=notes,
    )


def _trees_in_stands(stands: Sequence[Rings], trees: TreeTable, notes: Notes) -> tuple[np.ndarray, np.ndarray]:
    """Pairs of a stand and a tree. Each stand's figures are of all its ground, also where another lies on it."""
    placed = np.flatnonzero(trees.is_placed)
    stand, tree = points_in_polygons(stands, trees.top[placed, 0], trees.top[placed, 1], notes.check)
    inside = len(np.unique(tree))
    if trees.count and not inside:
        notes.warn("No tree stands in any stand.", "Check the CRS of both layers.", code="no_tree_in_stands")
    elif inside < trees.count:
        notes.say(f"{trees.count - inside:,} trees stand in no stand.")
    if inside < len(tree):
        seen = f"The stands overlap, so {len(tree) - inside:,} trees are counted again in another."
        notes.warn(seen, code="stands_overlap")
    return stand, placed[tree]


def _heights(
    stand: np.ndarray, height: np.ndarray, hectares: np.ndarray, notes: Notes
) -> tuple[np.ndarray, np.ndarray]:
    """The top height and the mean height of each stand."""
    rows = np.flatnonzero(np.isfinite(height))
    if len(rows) < len(height):
        notes.say(f"{len(height) - len(rows):,} trees have no height, and count only as stems.")
    tallest_first = rows[order_within(stand[rows], -height[rows])]
    stand = stand[tallest_first]
    height = height[tallest_first]
    top_trees = np.maximum(np.round(_TOP_TREES_PER_HECTARE * hectares), 1)
    is_top = ranks_within(np.bincount(stand)) < top_trees[stand]
    return group_mean(stand[is_top], height[is_top], len(hectares)), group_mean(stand, height, len(hectares))


def _covered(stands: Sequence[Rings], trees: TreeTable, notes: Notes) -> np.ndarray:
    covered = covered_shares(stands, trees.top[trees.is_placed], notes.check)
    covered[covered >= _WHOLLY_COVERED] = 1
    if (covered < 1).any():
        notes.warn(
            f"Judged by its trees, the survey does not cover all of {np.count_nonzero(covered < 1):,} of the "
            f"{len(covered):,} stands, and misses {np.count_nonzero(covered == 0):,} wholly; see the field covered. "
            "Their stems_ha and top_height are too low, and their other figures are of the covered part.",
            "If the rest is surveyed open land, set ALL_COVERED.",
            code="stands_not_covered",
        )
    return covered


def _check_volumes(trees: TreeTable, notes: Notes) -> None:
    """The maps of earlier releases carry no findings, and users edit fields."""
    if VOLUME.stem_field not in trees.sizes or notes.has("form_factor"):
        return
    trial = notes.muted()
    check_form_factor(trees.sizes["dbh"], trees.height, trees.sizes[VOLUME.stem_field], trial)
    for finding in trial.findings:
        notes.add(replace(finding, step=SIZES))


def _note_hidden(stock: Stock | None, notes: Notes) -> None:
    if stock and stock.has_hidden:
        seen = "stem_count and stems_ha count only the visible trees; all_stems_ha includes the hidden ones."
        notes.warn(seen, code="visible_trees_only")
    else:
        notes.warn(
            "stem_count and stems_ha count only the visible trees. In layered stands, a quarter or more of the stems "
            "are hidden under other crowns.",
            "Estimate sizes adds them, given plots in which every stem was measured.",
            code="visible_trees_only",
        )


def _dead(classes: Sequence[str], given: Collection[str], notes: Notes) -> np.ndarray:
    keys = {label_key(name) for name in given} - {""}
    unknown = sorted(keys - set(map(label_key, classes)))
    if unknown:
        seen = f"No tree is of the dead class {listed(unknown)}; the classes are {listed(classes)}."
        notes.warn(seen, code="dead_class_unused")
    dead = [name for name in classes if (label_key(name) in keys if keys else is_dead(name))]
    notes.say(f"Counted as dead: {listed(dead)}." if dead else "No class is of dead trees, so dead_share is NULL.")
    return np.array([name in dead for name in classes], bool)
