"""What grows in each stand."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ..arrays import group_mean, order_within, ranks_within, ratio
from ..crowns.tree_table import Mixture, TreeTable
from ..geometry import Rings, points_in_polygons
from ..monitor import LOG_ONLY, Monitor
from ..notes import NotedResult, Notes
from ..tables.labels import clean_labels, is_dead, label_key
from ..text import listed
from .areas import Areas, note_selection, stands_as_areas, survey_as_area
from .diameter_classes import class_starts
from .settings import CLASS_WIDTH
from .stand_fields import stand_columns
from .stock import Stock, note_stock, stock_of
from .tree_stock import TreeStock, mixture_of, tree_stock

_TOP_TREES_PER_HECTARE = 100
WHOLE_FOREST, _NO_STRATUM = "Whole forest", "No stratum"


@dataclass(frozen=True)
class Stands(NotedResult):
    """One row per stand. `shares` and `dead_share` are of the trees that have a species, and NaN without any.

    `covered` is the share of a stand that the survey covers. `likely_shares` are those of the `likely_classes` among
    the visible trees, by their probabilities. `stock` is None if the trees have no sizes. `totals` has a row for the
    whole forest, and then one for each stratum.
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
    names: Sequence[str] = ()
    dominant_height: np.ndarray = field(default_factory=lambda: np.empty(0))
    totals: Stands | None = None
    outlines: Sequence[Rings] = ()

    @property
    def covered_hectares(self) -> np.ndarray:
        return self.hectares * self.covered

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
    stands: Sequence[Rings] | None,
    trees: TreeTable,
    *,
    names: Sequence[str] = (),
    strata: Sequence[str] = (),
    class_width: float = CLASS_WIDTH,
    dead_classes: Collection[str] = (),
    all_covered: bool = False,
    monitor: Monitor = LOG_ONLY,
) -> Stands:
    """Stem counts, heights, species shares and growing stock for each stand. A tree counts where its top is.

    Args:
        stands: Polygons in metres, each a tuple of closed rings of x and y. None takes all surveyed ground as one.
        trees: Such as the `trees` of `map_species`. Their sizes give the stock, and their findings pass to the stands.
        names: Of the stands, for messages and plans; by default their numbers from 1.
        strata: Each stand's stratum or owner, which gets a row in the `totals`.
        class_width: Of the diameter classes, in centimetres.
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
    is_selection = note_selection(trees, notes)
    if stands is None:
        names, areas = [WHOLE_FOREST], survey_as_area(trees, notes)
    else:
        names = list(names) or [str(number) for number in range(1, len(stands) + 1)]
        # The trees of a selection do not show where the survey ends.
        is_taken_as_covered = all_covered or (is_selection and not trees.cover)
        areas = stands_as_areas(stands, names, trees, is_taken_as_covered, notes)
    stock = tree_stock(trees, areas.tree, notes) if "dbh" in trees.sizes else None
    # A plot was measured with all its trees, so it says nothing of a selection.
    if stock and stock.plots and not is_selection:
        every_plot = np.arange(len(stock.plots), dtype=np.int64)
        x, y = stock.plot_centres.T
        pairs = points_in_polygons(stands, x, y, notes.check) if stands is not None else (0 * every_plot, every_plot)
        areas = areas.with_plots(*pairs)

    found = _summed(areas, names, trees, stock, class_starts(class_width), dead_classes, notes)
    if found.stock:
        note_stock(found.stock, notes)
    _note_hidden(found.stock, notes)
    _note_lacking_heights(trees.height[areas.tree], notes)
    members = {WHOLE_FOREST: np.arange(areas.count)}
    for stratum in sorted(set(strata)):
        members[_stratum_name(stratum)] = np.flatnonzero(np.array(strata) == stratum)
    larger = areas.joined(list(members.values()))
    totals = _summed(larger, list(members), trees, stock, class_starts(class_width), dead_classes, notes.muted(), True)
    return replace(found, totals=replace(totals, notes=notes), outlines=stands or ())


def _stratum_name(stratum: str) -> str:
    return f"{stratum} (stratum)" if stratum in (WHOLE_FOREST, _NO_STRATUM) else stratum or _NO_STRATUM


def _summed(
    areas: Areas,
    names: Sequence[str],
    trees: TreeTable,
    stock: TreeStock | None,
    starts: tuple[float, ...],
    dead_classes: Collection[str],
    notes: Notes,
    are_totals: bool = False,
) -> Stands:
    # The first name is empty, for the trees without a species.
    species, label = np.unique(np.append("", clean_labels(trees.species)), return_inverse=True)
    classes = tuple(species[1:].tolist())
    cell = areas.area * len(species) + label[1:][areas.tree]
    counts = np.bincount(cell, minlength=areas.count * len(species)).reshape(areas.count, len(species))
    shares = ratio(counts[:, 1:], counts[:, 1:].sum(axis=1, keepdims=True))
    dead = _dead(classes, dead_classes, notes)
    mixture = mixture_of(trees)
    likely_counts = areas.sums_by_class(mixture, np.ones(trees.count))
    has_height = np.isfinite(trees.height)
    return Stands(
        areas.hectares,
        stem_count=counts.sum(axis=1),
        top_height=_height_of_largest(areas, trees.height, trees.height),
        mean_height=ratio(areas.sums(trees.height), areas.sums(has_height)),
        unclassified=counts[:, 0],
        classes=classes,
        shares=shares,
        dead_share=shares[:, dead].sum(axis=1) if dead.any() else np.full(areas.count, np.nan),
        trees_outside=trees.count - len(np.unique(areas.tree)),
        covered=areas.covered,
        likely_classes=mixture.classes,
        likely_shares=ratio(likely_counts, likely_counts.sum(axis=1, keepdims=True)),
        stock=stock_of(areas, stock, starts, notes, are_totals) if stock else None,
        notes=notes,
        names=names,
        dominant_height=_height_of_largest(areas, trees.height, trees.sizes.get("dbh", trees.height * np.nan)),
    )


def _height_of_largest(areas: Areas, height: np.ndarray, size: np.ndarray) -> np.ndarray:
    """The mean height of the 100 largest trees on each covered hectare."""
    pairs = np.flatnonzero(np.isfinite(height + size)[areas.tree])
    largest_first = pairs[order_within(areas.area[pairs], -size[areas.tree[pairs]])]
    area = areas.area[largest_first]
    wanted = np.maximum(np.round(_TOP_TREES_PER_HECTARE * areas.covered_hectares), 1)
    is_largest = ranks_within(np.bincount(area)) < wanted[area]
    return group_mean(area[is_largest], height[areas.tree[largest_first[is_largest]]], areas.count)


def _note_lacking_heights(height: np.ndarray, notes: Notes) -> None:
    if np.isnan(height).any():
        notes.say(f"{np.isnan(height).sum():,} trees have no height, and count only as stems.")


def _note_hidden(stock: Stock | None, notes: Notes) -> None:
    if stock and stock.has_hidden:
        notes.say("stem_count and stems_ha count only the visible trees; all_stems_ha includes the hidden ones.")
    else:
        notes.warn(
            "Only the trees that are visible from the air are counted. In layered stands, a quarter or more of the "
            "stems are hidden under other crowns.",
            "To add them, give field plots in which every stem was measured.",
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
