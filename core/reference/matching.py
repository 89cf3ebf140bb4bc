"""Links field stems or labelled polygons to mapped trees, one to one."""

from __future__ import annotations

import numpy as np
from scipy.spatial import cKDTree

from ..arrays import groups_of, take_rows
from ..crowns.trees import layer_names, top_heights
from ..errors import FileError
from ..monitor import LOG_ONLY, Monitor
from ..notes import Notes
from ..polygons import points_in_polygons
from ..species.labels import listed
from .outcome import NO_POSITION, NO_TREE, NOT_UPPER, OUTSIDE, REPEAT, TAKEN, UNUSABLE, Matching, Plot
from .pairs import pairs_by_amiri, pairs_in_3d, pairs_in_polygons
from .plots import beyond_the_trees, find_plots, outline
from .records import MappedTrees, Reference
from .settings import MatchRule, MatchSettings
from .shift import Fit, find_shift
from .stem_heights import stem_heights

MISPLACED = "check or set its CRS, and that x and y are not swapped"

_FARTHEST_TOP = 15.0
_LONE_STEM_SPACING = 5.0
_TRUST_IN_ESTIMATES = 0.6


def match_reference(
    trees: MappedTrees, reference: Reference, settings: MatchSettings = MatchSettings(), monitor: Monitor = LOG_ONLY
) -> Matching:
    notes, placed = Notes(monitor), np.flatnonzero(np.isfinite(trees.top).all(axis=1))
    mapped, fault = take_rows(trees, placed), np.full(len(reference.xy), NO_POSITION, object)
    rows, nearest = _stems_among(mapped, reference, fault)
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
    _note_result(matching, len(layer) - len(placed))
    return matching


def _stems_among(trees: MappedTrees, reference: Reference, fault: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows of the stems that have trees around them, and the nearest tree of each."""
    rows = np.flatnonzero((np.abs(reference.xy) < 1e12).all(axis=1))
    if not len(rows):
        raise FileError(reference.name, "has no row with a position", "check its coordinate columns or geometry")
    if not len(trees.top):
        raise FileError(reference.name, "has no trees to be matched to", "give trees that have a position")
    # Of a tree that was measured twice or has several stems, the tallest counts.
    rows = rows[np.argsort(-np.nan_to_num(reference.height[rows]), kind="stable")]
    kinds = np.unique(reference.species[rows], return_inverse=True)[1]
    fault[rows] = REPEAT
    rows = np.sort(rows[np.unique(np.c_[reference.xy[rows].round(2), kinds], axis=0, return_index=True)[1]])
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
    if doubtful := [plot.name for plot, fit in zip(plots, fits) if fit.by_chance]:
        notes.warn(
            f"These fit the trees no better than by chance, so their labels may be wrong: {listed(doubtful)}. "
            "Check their positions, or raise MAX_SHIFT."
        )


def _note_result(matching: Matching, unplaced_trees: int) -> None:
    notes, kind = matching.notes, "polygons" if matching.reference.polygons else "stems"
    notes.say(
        f"Found {matching.detected.sum():,} of {matching.findable.sum():,} {kind} ({matching.detection_rate:.0%}). "
        f"{matching.is_false.sum():,} trees within the plots match none ({matching.false_rate:.0%})."
    )
    for fault, count in zip(*np.unique(matching.stem_fault[matching.stem_tree < 0], return_counts=True)):
        (notes.warn if fault in UNUSABLE else notes.say)(f"{count:,} {kind} are unmatched: {fault}.")
    if unplaced_trees:
        notes.warn(f"{unplaced_trees:,} trees have no position, and cannot be matched.")
    tall = matching.findable & np.isin(matching.stem_layer, ("upper", ""))
    if (tall.sum() >= 10 and matching.detected[tall].mean() < 0.4) or matching.detection_rate < 0.15:
        notes.warn(f"Few {kind} found a tree, so labels may be wrong. Check positions, CRS and the unit of heights.")
