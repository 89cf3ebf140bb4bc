"""Links field stems or labelled polygons to mapped trees, one to one."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree

from ..arrays import groups_of, take_rows
from ..crowns.trees import layer_names, top_heights
from ..errors import FileError
from ..monitor import LOG_ONLY, Monitor
from ..notes import Notes
from ..polygons import points_in_polygons
from ..species.labels import listed
from .pairs import pairs_by_amiri, pairs_in_3d, pairs_in_polygons
from .plots import find_plots, outline
from .records import MappedTrees, Reference
from .settings import MatchRule, MatchSettings
from .shift import find_shift
from .stem_heights import stem_heights

NO_POSITION, OUTSIDE, NO_TREE, TAKEN, NOT_UPPER = (
    "no position",
    "outside the mapped trees",
    "no tree near enough",
    "its tree fits another stem better",
    "not in the upper layer",
)
_FARTHEST_TOP = 15.0
_LONE_STEM_SPACING = 5.0
_TRUST_IN_ESTIMATES = 0.6


@dataclass(frozen=True)
class Plot:
    """`shift` was added to the positions in these `rows` of the reference; None if no position fitted clearly best."""

    name: str
    rows: np.ndarray
    shift: np.ndarray | None


@dataclass(frozen=True)
class Matching:
    """The arrays that start with `stem_` have the reference's rows, and the others the trees'.

    `stem_partner` is a stem's tree, or -1. `stem_fault` says why it labels none, and is else empty. `stem_xy` includes
    the shift. `is_false` marks the trees without a stem that stand within a plot's outer stems.
    """

    reference: Reference
    trees: MappedTrees
    stem_partner: np.ndarray
    stem_fault: np.ndarray
    stem_xy: np.ndarray
    stem_layer: np.ndarray
    layer: np.ndarray
    is_false: np.ndarray
    plots: tuple[Plot, ...]
    notes: Notes

    @property
    def stem_tree(self) -> np.ndarray:
        """The tree that each stem labels, or -1."""
        return np.where(self.stem_fault == "", self.stem_partner, -1)

    @property
    def stem(self) -> np.ndarray:
        """Each tree's row in the reference, or -1."""
        stem, matched = np.full(len(self.layer), -1), np.flatnonzero(self.stem_tree >= 0)
        stem[self.stem_tree[matched]] = matched
        return stem

    @property
    def detected(self) -> np.ndarray:
        return self.stem_partner >= 0

    @property
    def findable(self) -> np.ndarray:
        return ~np.isin(self.stem_fault, (NO_POSITION, OUTSIDE))

    @property
    def detection_rate(self) -> float:
        return float(self.detected.sum() / self.findable.sum())

    @property
    def false_rate(self) -> float:
        return float(self.is_false.sum() / max(self.is_false.sum() + self.detected.sum(), 1))

    @property
    def nearest_species(self) -> np.ndarray:
        """For each tree, that of its own stem, or of the nearest one for a false tree."""
        stem, rows = np.full(len(self.layer), -1), np.flatnonzero(self.findable)
        stem[self.is_false] = rows[cKDTree(self.stem_xy[rows]).query(self.trees.top[self.is_false])[1]]
        stem[self.stem_partner[self.detected]] = np.flatnonzero(self.detected)
        return np.append(self.reference.species, "")[stem]

    def for_trees(self, stem_values: np.ndarray) -> np.ndarray:
        """A text column of the reference on the trees' rows; empty for an unmatched tree."""
        return np.append(stem_values, "")[self.stem]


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
    shifts = _shifts(np.c_[stems.xy, height, trust], plot, mapped, settings.max_shift, monitor.part(0, 0.8))
    plots = tuple(Plot(names[number], rows[members], shifts[number]) for number, members in groups_of(plot))
    _note_shifts(plots, settings.max_shift, notes)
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
    tops = cKDTree(trees.top)
    distance, nearest = tops.query(reference.xy[rows])
    fault[rows], among = OUTSIDE, distance < _FARTHEST_TOP
    if not among.any():
        swapped = tops.query(reference.xy[rows, ::-1])[0].min() < _FARTHEST_TOP
        remedy = "its x and y are swapped, so choose the coordinate fields" if swapped else "check or set its CRS"
        raise FileError(reference.name, f"lies {distance.min():,.0f} m from the nearest tree", remedy)
    return rows[among], nearest[among]


def _plots(stems: Reference) -> tuple[np.ndarray, list[str]]:
    if stems.plot is None:
        plot = find_plots(stems.xy)
        return plot, [f"cluster {number + 1}" for number in range(plot.max() + 1)] if plot.any() else ["all stems"]
    names, plot = np.unique(stems.plot, return_inverse=True)
    return plot, [name or "no plot" for name in names.tolist()]


def _shifts(
    stems: np.ndarray, plot: np.ndarray, trees: MappedTrees, limit: float, monitor: Monitor
) -> list[np.ndarray | None]:
    """A plot that shows no shift of its own takes the one that all such plots share, if there is one."""
    if not limit:
        return [np.zeros(2)] * (plot.max() + 1)
    tops, index, shifts = np.c_[trees.top, trees.height], cKDTree(trees.top), []
    for number, rows in groups_of(plot):
        monitor.advance(number / (plot.max() + 1))
        shifts.append(find_shift(stems[rows], tops, index, limit))
    unclear = [number for number, shift in enumerate(shifts) if shift is None]
    shared = find_shift(stems[np.isin(plot, unclear)], tops, index, limit) if len(unclear) > 1 else None
    return [shared if shift is None else shift for shift in shifts]


def _note_shifts(plots: tuple[Plot, ...], limit: float, notes: Notes) -> None:
    for plot in plots:
        if plot.shift is not None and plot.shift.any():
            notes.say(f"Shifted {plot.name} by {plot.shift[0]:+.2f} m east and {plot.shift[1]:+.2f} m north.")
    if unclear := [plot.name for plot in plots if plot.shift is None]:
        notes.say(f"Not shifted, since no position within {limit:g} m fits clearly best: {listed(unclear)}.")


def _note_result(matching: Matching, unplaced_trees: int) -> None:
    notes, kind = matching.notes, "polygons" if matching.reference.polygons else "stems"
    notes.say(
        f"Found {matching.detected.sum():,} of {matching.findable.sum():,} {kind} ({matching.detection_rate:.0%}). "
        f"{matching.is_false.sum():,} trees within the plots match none ({matching.false_rate:.0%})."
    )
    for fault, count in zip(*np.unique(matching.stem_fault[matching.stem_tree < 0], return_counts=True)):
        (notes.warn if fault in (NO_POSITION, OUTSIDE) else notes.say)(f"{count:,} {kind} are unmatched: {fault}.")
    if unplaced_trees:
        notes.warn(f"{unplaced_trees:,} trees have no position, and cannot be matched.")
    tall = matching.findable & np.isin(matching.stem_layer, ("upper", ""))
    if tall.sum() >= 10 and matching.detected[tall].mean() < 0.4:
        notes.warn(f"Few of the canopy's {kind} found a tree, so labels may be wrong. Check the positions and the CRS.")
