"""Links field stems or labelled polygons to mapped trees, one to one."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.spatial import cKDTree

from ...arrays import groups_of, take_rows
from ...blas import one_blas_thread
from ...clusters import find_plots, outline
from ...crowns.trees import layer_names, top_heights
from ...errors import FileError
from ...geometry import points_in_polygons
from ...monitor import LOG_ONLY, Monitor
from ...notes import Notes
from ...text import listed
from ..centres import at_centres
from ..released_types import MappedTrees, Reference
from .orientation import oriented
from .outcome import (
    AT_CENTRE,
    NO_POSITION,
    NO_TREE,
    NOT_STANDING,
    NOT_UPPER,
    OUTSIDE,
    REPEAT,
    SAME_TREE,
    SUSPECT,
    TAKEN,
    Matching,
    Plot,
)
from .pairs import pairs_by_amiri, pairs_in_3d, pairs_in_polygons
from .settings import MatchRule, MatchSettings
from .shift import Fit, find_shift
from .stem_heights import stem_heights
from .stools import main_stems
from .survey_edge import beyond_the_trees

MISPLACED = "check or set its CRS, and that x and y are not swapped"

_FARTHEST_TOP = 15.0
_LONE_STEM_SPACING = 5.0
_TRUST_IN_ESTIMATES = 0.6
# Coordinates in whole metres can put a few stems in one place.
_FEWEST_AT_A_CENTRE = 5
_FEWEST_HEIGHTS, _HEIGHT_BIAS = 10, 1.5


@one_blas_thread()
def match_reference(
    trees: MappedTrees,
    reference: Reference,
    settings: MatchSettings = MatchSettings(),
    monitor: Monitor = LOG_ONLY,
    *,
    found_held_out: np.ndarray | None = None,
) -> Matching:
    """Pairs field stems or crowns with mapped trees, and moves a plot where its position is clearly off.

    Args:
        trees: Their tops, heights, centres and crown areas, in metres.
        reference: The field's trees, in metres of the same CRS; diameters are in centimetres.
        settings: How far apart a pair may be, and how far a plot may move, in metres.
        monitor: Takes the log and the progress, and can cancel.
        found_held_out: Only if the reference chose the crown size: 1 or 0 for each row that took part, else NaN.

    Example:
        >>> mapped = MappedTrees(xy, height, xy, crown_area)
        >>> matching = match_reference(mapped, Reference("plots", xy + 0.3, species, height, diameter))
        >>> labels = matching.for_trees(species)
    """
    notes, placed = Notes(monitor), np.flatnonzero(np.isfinite(trees.top).all(axis=1))
    mapped, fault = take_rows(trees, placed), np.full(len(reference.xy), NO_POSITION, object)
    if reference.notes:
        notes.include(reference.notes)
    reference = oriented(reference, mapped, settings.max_shift, notes)
    rows, nearest = _stems_among(mapped, reference, _one_row_per_tree(reference, fault, notes), fault)
    stems, top_height = take_rows(reference, rows), top_heights(mapped.top, np.nan_to_num(mapped.height))
    top_height[top_height <= 0] = np.nan
    plot, names = _plots(stems)
    height = stem_heights(stems, top_height[nearest], plot, notes)
    trust = np.where(stems.height > 0, 1, _TRUST_IN_ESTIMATES)
    fits = _fits(np.c_[stems.xy, height, trust], plot, mapped, settings.max_shift, monitor.part(0, 0.8))
    plots = tuple(Plot(names[number], rows[members], fits[number].shift) for number, members in groups_of(plot))
    _note_shifts(plots, fits, settings.max_shift, notes)
    shift = np.array([np.zeros(2) if item.shift is None else item.shift for item in plots])[plot]
    xy = stems.xy + shift
    rings, areas = zip(*(outline(xy[members]) for _, members in groups_of(plot)))

    if reference.polygons:
        moved = [tuple(ring + step for ring in reference.polygons[row]) for row, step in zip(rows, shift)]
        possible = pairs_in_polygons(moved, xy, height, mapped, monitor)
    elif settings.rule == MatchRule.AMIRI2019:
        spacing = np.where(np.array(areas) > 1, np.sqrt(areas / np.bincount(plot)), _LONE_STEM_SPACING)
        possible = pairs_by_amiri(xy, height, spacing[plot], top_height[nearest], mapped)
    else:
        possible = pairs_in_3d(xy, height, trust, mapped, settings)
    pairs = possible.one_to_one()

    stem_tree, stem_xy = np.full(len(fault), -1), reference.xy.astype(float)
    stem_layer, layer = np.full(len(fault), "", object), np.full(len(trees.top), "", object)
    stem_tree[rows[pairs.stem]], stem_xy[rows] = placed[pairs.tree], xy
    stem_layer[rows], layer[placed] = layer_names(height / top_height[nearest]), layer_names(mapped.height / top_height)
    fault[rows], fault[rows[possible.stem]], fault[rows[pairs.stem]] = NO_TREE, TAKEN, ""
    index = cKDTree(mapped.top)
    for members in (item.rows for item in plots):
        fault[members[beyond_the_trees(stem_xy[members], index) & (stem_tree[members] < 0)]] = OUTSIDE
    is_false = np.zeros(len(layer), bool)
    within = points_in_polygons([(ring,) for ring in rings], mapped.top[:, 0], mapped.top[:, 1], monitor.check)[1]
    is_false[placed[within]] = True
    is_false[placed[pairs.tree]] = False
    if settings.upper_layer_only:
        fault[(stem_tree >= 0) & (layer[stem_tree] != "upper")] = NOT_UPPER
    fault, stem_layer, layer = (texts.astype(str) for texts in (fault, stem_layer, layer))
    matching = Matching(reference, trees, stem_tree, fault, stem_xy, stem_layer, layer, is_false, plots, notes)
    matching = replace(matching, found_held_out=found_held_out)
    _note_result(matching, len(layer) - len(placed))
    return matching


def _one_row_per_tree(reference: Reference, fault: np.ndarray, notes: Notes) -> np.ndarray:
    """The rows that stand for a tree with a position. The others get their `fault`."""
    placed = (np.abs(reference.xy) < 1e12).all(axis=1)
    if not placed.any():
        raise FileError(reference.name, "has no row with a position", "check its coordinate columns or geometry")
    central = at_centres(reference.xy, reference.species, reference.plot, _FEWEST_AT_A_CENTRE)
    if central[placed].all():
        problem = "has one place for all stems of a plot, so these are plot centres"
        raise FileError(reference.name, problem, "give each stem its own position")
    fault[central], fault[reference.is_gone] = AT_CENTRE, NOT_STANDING
    rows = np.flatnonzero(~central & ~reference.is_gone)
    if not placed[rows].any():
        raise FileError(reference.name, "has only felled or fallen trees", "check STATUS_FIELD and DEAD_VALUES")
    stems = take_rows(replace(reference, xy=np.where(placed[:, None], reference.xy, np.nan)), rows)
    main = main_stems(stems)
    is_main = main == np.arange(len(rows), dtype=np.intp)
    measures = np.nan_to_num(np.c_[stems.xy, stems.height, stems.diameter]).round(2)
    is_copy = (measures == measures[main]).all(axis=1)
    fault[rows[~is_main]] = np.where(is_copy, REPEAT, SAME_TREE)[~is_main]
    stools = len(np.unique(main[~is_copy]))
    if stools:
        notes.say(
            f"Trees with several rows: {stools:,}. The largest stem stands for each. Such rows share a tree's "
            f"number, or are of one species and within {stems.stool_distance:g} m; STOOL_DISTANCE changes that."
        )
    partly_dead = len(np.unique(main[stems.is_dead != stems.is_dead[main]]))
    if partly_dead:
        notes.warn(
            f"{partly_dead:,} trees have both live and dead rows, and count as live. "
            "If the table holds several years, keep only the one nearest to the flight."
        )
    return rows[is_main & placed[rows]]


def _stems_among(
    trees: MappedTrees, reference: Reference, rows: np.ndarray, fault: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Those of the `rows` that have trees around them, and the nearest tree of each."""
    if not len(trees.top):
        raise FileError(reference.name, "has no trees to be matched to", "give trees that have a position")
    tops = cKDTree(trees.top)
    distance, nearest = tops.query(reference.xy[rows])
    fault[rows], among = OUTSIDE, distance < _FARTHEST_TOP
    if not among.any():
        swapped = tops.query(reference.xy[rows, ::-1])[0].min() < _FARTHEST_TOP
        remedy = "its x and y are swapped, so choose the coordinate fields" if swapped else MISPLACED
        raise FileError(reference.name, f"lies {distance.min():,.0f} m from the nearest tree", remedy)
    return rows[among], nearest[among]


def _plots(stems: Reference) -> tuple[np.ndarray, list[str]]:
    if stems.plot is None:
        plot = find_plots(stems.xy)
        return plot, [f"cluster {number + 1}" for number in range(plot.max() + 1)] if plot.any() else ["all stems"]
    names, plot = np.unique(stems.plot, return_inverse=True)
    return plot, [name or "no plot" for name in names.tolist()]


def _fits(stems: np.ndarray, plot: np.ndarray, trees: MappedTrees, limit: float, monitor: Monitor) -> list[Fit]:
    """A plot that shows no shift of its own takes the one that all such plots share, if there is one."""
    tops, index, fits = np.c_[trees.top, trees.height], cKDTree(trees.top), []
    for number, rows in groups_of(plot):
        monitor.advance(number / (plot.max() + 1))
        fits.append(find_shift(stems[rows], tops, index, limit))
    unclear = [number for number, fit in enumerate(fits) if fit.shift is None]
    shared = find_shift(stems[np.isin(plot, unclear)], tops, index, limit) if len(unclear) > 1 else Fit()
    moved = shared.shift is not None and shared.shift.any()
    return [Fit(shared.shift, fit.by_chance and not moved) if fit.shift is None else fit for fit in fits]


def _note_shifts(plots: tuple[Plot, ...], fits: list[Fit], limit: float, notes: Notes) -> None:
    for plot in plots:
        if plot.shift is not None and plot.shift.any():
            notes.say(f"Shifted {plot.name} by {plot.shift[0]:+.2f} m east and {plot.shift[1]:+.2f} m north.")
    if limit and (unclear := [plot.name for plot in plots if plot.shift is None]):
        notes.say(f"Not shifted, since no position within {limit:g} m fits clearly best: {listed(unclear)}.")
    doubtful = [plot.name for plot, fit in zip(plots, fits) if fit.by_chance]
    if doubtful:
        notes.warn(
            f"These fit the trees no better than by chance, so their labels may be wrong: {listed(doubtful)}. "
            "Check their positions, or raise MAX_SHIFT."
        )


def _note_result(matching: Matching, unplaced_trees: int) -> None:
    notes, kind = matching.notes, "polygons" if matching.reference.polygons else "stems"
    rate = f"{matching.detection_rate:.0%}" + ", held out" * (matching.found_held_out is not None)
    notes.say(
        f"Found {matching.found.sum():,} of {matching.findable.sum():,} {kind} ({rate}). "
        f"{matching.is_false.sum():,} trees within the plots match none ({matching.false_rate:.0%})."
    )
    field, lidar = matching.height_pairs
    if len(field) >= _FEWEST_HEIGHTS and abs(np.mean(lidar - field)) > max(_HEIGHT_BIAS, field.mean() / 10):
        notes.warn(f"{matching.height_summary} The trees may have grown since one of the two, or the ground is wrong.")
    elif len(field) > 1:
        notes.say(matching.height_summary)
    for fault, count in zip(*np.unique(matching.stem_fault[matching.stem_tree < 0], return_counts=True)):
        (notes.warn if fault in SUSPECT else notes.say)(f"{count:,} {kind} are unmatched: {fault}.")
    if unplaced_trees:
        notes.warn(f"{unplaced_trees:,} trees have no position, and cannot be matched.")
    tall = matching.findable & np.isin(matching.stem_layer, ("upper", ""))
    if (tall.sum() >= 10 and matching.detected[tall].mean() < 0.4) or matching.detection_rate < 0.15:
        notes.warn(f"Few {kind} found a tree, so labels may be wrong. Check positions, CRS and the unit of heights.")
