"""Links field stems or labelled polygons to mapped trees, one to one."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.spatial import cKDTree

from ...arrays import groups_of, take_rows
from ...blas import one_blas_thread
from ...clusters import find_plots, outline
from ...crowns.tree_table import AnyTrees, TreeTable
from ...crowns.trees import layer_names, top_heights
from ...errors import FileError
from ...geometry import points_in_polygons
from ...monitor import LOG_ONLY, Monitor
from ...notes import Notes
from ...text import listed
from ..canopy_checks import check_against_canopy
from ..centres import at_centres
from ..field_data import AnyFieldData, FieldData, Plots, Stems
from ..released_types import as_reference
from ..status import EARLIER_VISIT, GONE
from .orientation import oriented
from .outcome import (
    AT_CENTRE,
    NO_POSITION,
    NO_TREE,
    NOT_STANDING,
    NOT_UPPER,
    OF_EARLIER_VISIT,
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
    trees: AnyTrees,
    reference: AnyFieldData,
    settings: MatchSettings = MatchSettings(),
    monitor: Monitor = LOG_ONLY,
    *,
    found_held_out: np.ndarray | None = None,
) -> Matching:
    """Pairs field stems or crowns with mapped trees, and moves a plot where its position is clearly off.

    Args:
        trees: A `TreeTable` with their tops, heights, centres and crown areas.
        reference: A stem map from `read_field_data`, in metres of the same CRS.
        settings: How far apart a pair may be, and how far a plot may move, in metres.
        monitor: Takes the log and the progress, and can cancel.
        found_held_out: Only if the reference chose the crown size: 1 or 0 for each row that took part, else NaN.

    Example:
        >>> stem_map = {"x": xy[:, 0] + 0.3, "y": xy[:, 1], "species": species, "height": height}
        >>> matching = match_reference(TreeTable(xy, height, crown_area), read_field_data(stem_map))
        >>> labels = matching.for_trees(matching.stems.species)
    """
    all_trees = trees.as_tree_table()
    field_data = reference.as_field_data()
    if not field_data.has_stem_positions and field_data.plots.are_placed:
        raise FileError(field_data.name, "has no positions of its stems", "give it as COMPOSITION")
    field_data = check_against_canopy(field_data, all_trees)
    notes = Notes(monitor)
    notes.inherit(all_trees.findings)
    notes.include(field_data.notes)
    placed = np.flatnonzero(all_trees.is_placed)
    mapped = all_trees.crowns_only(placed)
    field_data = replace(field_data, stems=oriented(field_data.stems, mapped, settings.max_shift, notes))

    # Only these `rows` take part. Each other one gets its fault.
    fault = np.full(len(field_data.stems.row), NO_POSITION, object)
    rows = _one_row_per_tree(field_data, fault, notes)
    rows, nearest = _stems_among(mapped, field_data, rows, fault)
    stems = take_rows(field_data.stems, rows)
    top_height = top_heights(mapped.top, np.nan_to_num(mapped.height))
    top_height[top_height <= 0] = np.nan
    plot, names = _plots(stems, field_data.plots)
    height = stem_heights(field_data.name, stems, top_height[nearest], plot, notes)
    trust = np.where(stems.height > 0, 1, _TRUST_IN_ESTIMATES)

    # Move each plot to where its stems stand under the tops.
    fits = _fits(np.c_[stems.xy, height, trust], plot, mapped, settings.max_shift, monitor.part(0, 0.8))
    plots = tuple(Plot(names[number], rows[members], fits[number].shift) for number, members in groups_of(plot))
    _note_shifts(plots, fits, settings.max_shift, notes)
    shift = np.array([np.zeros(2) if item.shift is None else item.shift for item in plots])[plot]
    xy = stems.xy + shift
    rings, areas = zip(*(outline(xy[members]) for _, members in groups_of(plot)))

    if stems.crowns:
        moved = [tuple(ring + step for ring in stems.crowns[row]) for row, step in zip(rows, shift)]
        possible = pairs_in_polygons(moved, xy, height, mapped, monitor)
    elif settings.rule == MatchRule.AMIRI2019:
        spacing = np.where(np.array(areas) > 1, np.sqrt(areas / np.bincount(plot)), _LONE_STEM_SPACING)
        possible = pairs_by_amiri(xy, height, spacing[plot], top_height[nearest], mapped)
    else:
        possible = pairs_in_3d(xy, height, trust, mapped, settings)
    pairs = possible.one_to_one()

    # Back to all rows of the field data, and all trees.
    stem_tree = np.full(len(fault), -1)
    stem_tree[rows[pairs.stem]] = placed[pairs.tree]
    stem_xy = field_data.stems.xy.astype(float)
    stem_xy[rows] = xy
    stem_layer = np.full(len(fault), "", object)
    stem_layer[rows] = layer_names(height / top_height[nearest])
    layer = np.full(all_trees.count, "", object)
    layer[placed] = layer_names(mapped.height / top_height)
    fault[rows] = NO_TREE
    fault[rows[possible.stem]] = TAKEN
    fault[rows[pairs.stem]] = ""
    index = cKDTree(mapped.top)
    for members in (item.rows for item in plots):
        fault[members[beyond_the_trees(stem_xy[members], index) & (stem_tree[members] < 0)]] = OUTSIDE
    if settings.upper_layer_only:
        fault[(stem_tree >= 0) & (layer[stem_tree] != "upper")] = NOT_UPPER
    is_false = np.zeros(all_trees.count, bool)
    within = points_in_polygons([(ring,) for ring in rings], mapped.top[:, 0], mapped.top[:, 1], monitor.check)[1]
    is_false[placed[within]] = True
    is_false[placed[pairs.tree]] = False

    matching = Matching(
        reference=as_reference(field_data),
        trees=all_trees,
        stem_partner=stem_tree,
        stem_fault=fault.astype(str),
        stem_xy=stem_xy,
        stem_layer=stem_layer.astype(str),
        layer=layer.astype(str),
        is_false=is_false,
        plots=plots,
        notes=notes,
        found_held_out=found_held_out,
        field_data=field_data,
    )
    _note_result(matching)
    return matching


def _one_row_per_tree(field_data: FieldData, fault: np.ndarray, notes: Notes) -> np.ndarray:
    """The rows that stand for a tree with a position. The others get their `fault`."""
    all_stems = field_data.stems
    placed = (np.abs(all_stems.xy) < 1e12).all(axis=1)
    if not placed.any():
        raise FileError(field_data.name, "has no row with a position", "check its coordinate columns or geometry")
    central = at_centres(all_stems.xy, all_stems.species, field_data.plot_of_stems, _FEWEST_AT_A_CENTRE)
    if central[placed].all():
        problem = "has one place for all stems of a plot, so these are plot centres"
        raise FileError(field_data.name, problem, "give each stem its own position")
    fault[central] = AT_CENTRE
    fault[all_stems.status == GONE] = NOT_STANDING
    fault[all_stems.status == EARLIER_VISIT] = OF_EARLIER_VISIT
    rows = np.flatnonzero(~central & all_stems.is_standing)
    if not placed[rows].any():
        raise FileError(field_data.name, "has only felled or fallen trees", "check STATUS_FIELD and DEAD_VALUES")

    stems = take_rows(replace(all_stems, xy=np.where(placed[:, None], all_stems.xy, np.nan)), rows)
    main = main_stems(stems, field_data.stool_distance)
    is_main = main == np.arange(len(rows), dtype=np.intp)
    measures = np.nan_to_num(np.c_[stems.xy, stems.height, stems.dbh]).round(2)
    is_copy = (measures == measures[main]).all(axis=1)
    fault[rows[~is_main]] = np.where(is_copy, REPEAT, SAME_TREE)[~is_main]
    stools = len(np.unique(main[~is_copy]))
    if stools:
        notes.say(
            f"Trees with several rows: {stools:,}. The largest stem stands for each. Such rows share a tree's "
            f"number, or are of one species and within {field_data.stool_distance:g} m; STOOL_DISTANCE changes that."
        )
    partly_dead = len(np.unique(main[stems.is_dead != stems.is_dead[main]]))
    if partly_dead:
        notes.warn(
            f"{partly_dead:,} trees have both live and dead rows, and count as live.",
            "If the table holds several years, keep only the one nearest to the flight.",
            code="live_and_dead_rows",
        )
    return rows[is_main & placed[rows]]


def _stems_among(
    trees: TreeTable, field_data: FieldData, rows: np.ndarray, fault: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Those of the `rows` that have trees around them, and the nearest tree of each."""
    if not trees.count:
        raise FileError(field_data.name, "has no trees to be matched to", "give trees that have a position")
    tops = cKDTree(trees.top)
    xy = field_data.stems.xy[rows]
    distance, nearest = tops.query(xy)
    fault[rows] = OUTSIDE
    among = distance < _FARTHEST_TOP
    if not among.any():
        swapped = tops.query(xy[:, ::-1])[0].min() < _FARTHEST_TOP
        remedy = "its x and y are swapped, so choose the coordinate fields" if swapped else MISPLACED
        raise FileError(field_data.name, f"lies {distance.min():,.0f} m from the nearest tree", remedy)
    return rows[among], nearest[among]


def _plots(stems: Stems, plots: Plots) -> tuple[np.ndarray, list[str]]:
    """Each stem's number among the plots that have stems, and their names."""
    if not stems.have_plots:
        plot = find_plots(stems.xy)
        return plot, [f"cluster {number + 1}" for number in range(plot.max() + 1)] if plot.any() else ["all stems"]
    places, plot = np.unique(stems.plot, return_inverse=True)
    return plot, np.append(plots.name, "no plot")[places].tolist()


def _fits(stems: np.ndarray, plot: np.ndarray, trees: TreeTable, limit: float, monitor: Monitor) -> list[Fit]:
    """A plot that shows no shift of its own takes the one that all such plots share, if there is one."""
    tops = np.c_[trees.top, trees.height]
    index = cKDTree(trees.top)
    fits = []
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
            f"These fit the trees no better than by chance, so their labels may be wrong: {listed(doubtful)}.",
            "Check their positions, or raise MAX_SHIFT.",
            code="plots_fit_by_chance",
            subject=listed(doubtful),
        )


def _note_result(matching: Matching) -> None:
    notes = matching.notes
    kind = "polygons" if matching.stems.crowns else "stems"
    rate = f"{matching.detection_rate:.0%}"
    if matching.found_held_out is not None:
        rate += " in cross-validation"
    notes.say(
        f"Found {matching.found.sum():,} of {matching.findable.sum():,} {kind} ({rate}). "
        f"{matching.is_false.sum():,} trees within the plots match none ({matching.false_rate:.0%})."
    )
    field, lidar = matching.height_pairs
    if len(field) >= _FEWEST_HEIGHTS and abs(np.mean(lidar - field)) > max(_HEIGHT_BIAS, field.mean() / 10):
        cause = "The trees may have grown since one of the two, or the ground is wrong."
        notes.warn(matching.height_summary, cause, code="heights_differ_from_field")
    elif len(field) > 1:
        notes.say(matching.height_summary)
    for fault, count in zip(*np.unique(matching.stem_fault[matching.stem_tree < 0], return_counts=True)):
        notes.warn_if(fault in SUSPECT, f"{count:,} {kind} are unmatched: {fault}.", code=SUSPECT.get(fault, ""))
    unplaced = np.count_nonzero(~matching.trees.is_placed)
    if unplaced:
        notes.warn(f"{unplaced:,} trees have no position, and cannot be matched.", code="trees_without_position")
    tall = matching.findable & np.isin(matching.stem_layer, ("upper", ""))
    if (tall.sum() >= 10 and matching.detected[tall].mean() < 0.4) or matching.detection_rate < 0.15:
        seen = f"Few {kind} found a tree, so labels may be wrong."
        notes.warn(seen, "Check positions, CRS and the unit of heights.", code="few_stems_matched")
