"""What a stem map, which has the position of each stem, tells about sizes."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree

from ..arrays import groups_of, hash_to_unit, take_rows
from ..crowns.tree_table import TreeTable
from ..field.coverage import covered_shares
from ..field.field_data import Stems
from ..field.matching.outcome import (
    AT_CENTRE,
    NO_POSITION,
    NOT_STANDING,
    OF_EARLIER_VISIT,
    OUTSIDE,
    REPEAT,
    SAME_TREE,
    Matching,
)
from ..field.measured_ground import FEWEST_STEMS, measured_ground, split_plots
from ..field.measures import basal_area_of
from ..field.row_checks import guess_calliper_limit
from ..field.trees_in_plots import trees_in_plots
from ..field.unread_columns import is_of_angle_count, rises_in_steps
from ..field.weights import check_weights
from ..geometry import polygon_area
from ..notes import Notes
from ..units import HECTARE
from .stems_by_crown import Pairs, PlotStems, StemsByCrown, filled_heights

# Some crowns of a whole plot have no stem: a tree split in two, or one that leans in from outside.
_LEAST_WITH_STEM, _LEAST_IN_A_PLOT, _FEWEST_TO_JUDGE = 0.7, 0.35, 10
_MOST_UNMEASURED, _MOST_FURTHER_STEMS, _FEWEST_HIDDEN = 0.2, 0.25, 0.05
_BEYOND_THE_SURVEY, _LEAST_KEPT, _LEAST_COVERED = 5.0, 0.9, 0.9
_MOST_CENTRED, _FEWEST_FOR_RINGS = 0.6, 60


@dataclass(frozen=True)
class _Plot:
    ring: np.ndarray
    stems: np.ndarray
    crowns: np.ndarray


def matched_pairs(matching: Matching, trees: TreeTable) -> Pairs:
    field_data = matching.field_data
    rows = np.flatnonzero(matching.detected & (matching.stems.dbh > 0))
    rows = rows[trees.has_height[matching.stem_partner[rows]]]
    names = field_data.cluster_of_stems
    source = f"{len(rows):,} matched stems of {field_data.title}"
    return Pairs(source, matching.stem_partner[rows], matching.stems.dbh[rows], None if names is None else names[rows])


def share_stems_among_crowns(matching: Matching, trees: TreeTable, notes: Notes) -> StemsByCrown | None:
    """None for a sample of single trees. Unless the field data say which they are, the crowns without a stem tell."""
    is_complete = matching.field_data.is_complete
    standing = ~np.isin(matching.stem_fault, (NOT_STANDING, OF_EARLIER_VISIT, REPEAT))
    standing &= matching.stems.is_counted & np.append(matching.field_data.plots.fault == "", True)[matching.stems.plot]
    loose = standing & np.isin(matching.stem_fault, (NO_POSITION, AT_CENTRE))
    placed = standing & ~loose & np.isfinite(matching.stem_xy).all(axis=1)
    xy = _moved(matching)
    # Where a cloud is clipped to its plots, the tops of cut crowns lie on the very edge, but their centres inside.
    centres = np.where(trees.is_whole[:, None], matching.trees.centre, np.nan)
    rows = np.flatnonzero(placed & _in_survey(matching, xy, trees))
    if matching.field_data.plots.are_placed:
        plots, kept = _on_given_outlines(matching, np.flatnonzero(placed), xy, centres, notes), 1.0
    else:
        plots, kept = _with_crowns(xy, _members(xy, rows, matching.stems.plot), centres, notes)
    # Names that share their ground are no plots: each would have the crowns of a ground but only some of its stems.
    if kept < _LEAST_KEPT:
        plots, _ = _with_crowns(xy, _members(xy, rows, np.zeros(len(xy), np.int64)), centres, notes)
    fault = _why_a_sample(matching, trees, plots, xy, standing, is_complete)
    if fault:
        notes.warn(
            f"The reference is taken as a sample of single trees, since {fault}. It gives diameters, but not the stems "
            "hidden under the crowns, so the trees get no stems and basal_area.",
            "Those need plots in which every stem was measured.",
            code="sample_of_trees",
            subject=matching.field_data.title,
        )
        return None
    if is_complete is None:
        plots = _without_samples(matching, trees, plots, notes)
    stems = np.concatenate([plot.stems for plot in plots])
    left_out = np.count_nonzero(placed) - len(stems)
    if left_out:
        notes.say(f"{left_out:,} stems lie beyond the mapped trees or in no usable plot, and teach no hidden stems.")
    _note_design(matching, stems, notes)
    return _shared_out(matching, trees, plots, xy, np.flatnonzero(loose), notes)


def _moved(matching: Matching) -> np.ndarray:
    """The further stems of a stool were not shifted with their plot."""
    given = matching.stems.xy
    xy = matching.stem_xy.copy()
    shifted = np.concatenate([plot.rows for plot in matching.plots])
    further = np.flatnonzero((matching.stem_fault == SAME_TREE) & np.isfinite(given).all(axis=1))
    main = shifted[cKDTree(given[shifted]).query(given[further])[1]]
    xy[further] += xy[main] - given[main]
    return xy


def _in_survey(matching: Matching, xy: np.ndarray, trees: TreeTable) -> np.ndarray:
    """A cloud that is clipped to its plots has stems just beyond its outermost tops."""
    inside = np.ones(len(xy), bool)
    rows = np.flatnonzero((matching.stem_fault == OUTSIDE) & np.isfinite(xy).all(axis=1))
    inside[rows] = cKDTree(trees.top[trees.is_whole]).query(xy[rows])[0] < _BEYOND_THE_SURVEY
    return inside


def _members(xy: np.ndarray, rows: np.ndarray, named_plot: np.ndarray) -> list[np.ndarray]:
    """The stems of each plot. One name may cover a cluster of plots, but one plot has only one name."""
    members = []
    for _, places in groups_of(named_plot[rows]):
        of_one_name = rows[places]
        members += [of_one_name[part] for part in split_plots(xy[of_one_name]) if len(part) >= FEWEST_STEMS]
    return members


def _with_crowns(
    xy: np.ndarray, members: list[np.ndarray], centres: np.ndarray, notes: Notes
) -> tuple[list[_Plot], float]:
    """Those of the plots that have crowns, and the mean share of its crowns that a plot keeps where plots overlap."""
    rings = measured_ground([xy[stems] for stems in members])
    # These outlines are estimates, so a small overlap is no news.
    found = trees_in_plots([(ring,) for ring in rings], centres, notes.muted())
    crowns_of = dict(groups_of(found.plot))
    plots = [_Plot(rings[plot], stems, crowns_of[plot]) for plot, stems in enumerate(members) if plot in crowns_of]
    return plots, float(found.kept.mean()) if plots else 1.0


def _on_given_outlines(
    matching: Matching, rows: np.ndarray, xy: np.ndarray, centres: np.ndarray, notes: Notes
) -> list[_Plot]:
    """Each moves with its stems. One that the survey covers only in part would have stems without their crowns."""
    outlines = matching.field_data.plots.outline
    members = [rows[part] for plot, part in groups_of(matching.stems.plot[rows]) if plot >= 0 and outlines[plot]]
    rings = []
    for stems in members:
        shift = np.median(xy[stems] - matching.stems.xy[stems], axis=0)
        rings.append(max(outlines[matching.stems.plot[stems[0]]], key=lambda ring: polygon_area((ring,))) + shift)
    crowns_of = dict(groups_of(trees_in_plots([(ring,) for ring in rings], centres, notes).plot))
    crowns = TreeTable(centres, matching.trees.height, cover=matching.trees.cover)
    covered = covered_shares([(ring,) for ring in rings], crowns, notes.check)
    usable = [plot for plot in range(len(rings)) if plot in crowns_of and covered[plot] >= _LEAST_COVERED]
    return [_Plot(rings[plot], members[plot], crowns_of[plot]) for plot in usable]


def _why_a_sample(
    matching: Matching,
    trees: TreeTable,
    plots: list[_Plot],
    xy: np.ndarray,
    standing: np.ndarray,
    is_complete: bool | None,
) -> str:
    stems = matching.stems
    unmeasured = np.mean(~(stems.dbh[standing] > 0))
    if is_complete is False:
        return "FIELD_DESIGN says so"
    if unmeasured > _MOST_UNMEASURED:
        return f"{unmeasured:.0%} of its stems have no diameter"
    if not plots or (not is_complete and 2 * sum(len(plot.stems) for plot in plots) < matching.findable.sum()):
        return "its trees stand alone and not in plots"
    if is_complete:
        return ""
    if stems.crowns:
        return "it outlines crowns, which hidden trees do not have"
    share = _share_with_stem(matching, trees, _canopy(matching, trees, plots))
    # Stems without a position, and those of an angle count or an inner circle, leave crowns without theirs.
    share /= _share_mapped(matching, standing)
    if share < _LEAST_WITH_STEM:
        return f"only {share:.0%} of the upper canopy among its stems has a measured stem (FIELD_DESIGN overrules this)"
    has_weights = len(np.unique(stems.per_hectare[stems.per_hectare > 0])) > 1
    if not has_weights and _is_nested(plots, xy, stems.dbh):
        return "its thin stems were measured only near the plots' centres (give such plots as a tally instead)"
    return ""


def _share_mapped(matching: Matching, standing: np.ndarray) -> float:
    """The share of the plots' basal area that is in stems with a position of their own."""
    stems = take_rows(matching.stems, standing)
    basal_area = np.nan_to_num(basal_area_of(stems.dbh))
    weight = np.nan_to_num(stems.per_hectare / np.fmin.reduce(stems.per_hectare), nan=1)
    is_placed = np.isfinite(stems.xy).all(axis=1)
    return float(max(basal_area[is_placed].sum() / max(np.sum(weight * basal_area), 1e-9), 0.3))


def _canopy(matching: Matching, trees: TreeTable, plots: list[_Plot]) -> np.ndarray:
    """The crowns whose stems must have been measured; those of a thicket are under the calliper limit."""
    rows = np.concatenate([plot.crowns for plot in plots])
    lowest = np.nanquantile(trees.height[matching.stem_partner[matching.detected]], 0.1)
    return rows[(matching.layer[rows] == "upper") & (trees.height[rows] >= lowest)]


def _share_with_stem(matching: Matching, trees: TreeTable, rows: np.ndarray) -> float:
    """By area, since false crowns are mostly small."""
    area = trees.crown_area[rows]
    return float(area[np.isin(rows, matching.stem_partner)].sum() / max(area.sum(), 1e-9))


def _is_nested(plots: list[_Plot], xy: np.ndarray, diameter: np.ndarray) -> bool:
    """In concentric plots, thin stems are measured on an inner circle alone."""
    stems = np.concatenate([plot.stems for plot in plots])
    outward = np.concatenate(
        [((xy[plot.stems] - plot.ring.mean(axis=0)) ** 2).sum(axis=1) / polygon_area((plot.ring,)) for plot in plots]
    )
    known = np.flatnonzero(diameter[stems] > 0)
    if len(known) < _FEWEST_FOR_RINGS or len(plots) < 3:
        return False
    thinnest, *_, thickest = np.array_split(outward[known[np.argsort(diameter[stems[known]])]], 5)
    return bool(thinnest.mean() < _MOST_CENTRED * thickest.mean())


def _without_samples(matching: Matching, trees: TreeTable, plots: list[_Plot], notes: Notes) -> list[_Plot]:
    canopy, kept = _canopy(matching, trees, plots), []
    for plot in plots:
        rows = np.intersect1d(plot.crowns, canopy)
        if len(rows) < _FEWEST_TO_JUDGE or _share_with_stem(matching, trees, rows) >= _LEAST_IN_A_PLOT:
            kept.append(plot)
    if len(kept) < len(plots):
        seen = f"In {len(plots) - len(kept):,} plots most crowns have no stem, so these teach no hidden stems."
        notes.warn(seen, code="incomplete_plots")
    return kept


def _note_design(matching: Matching, stems: np.ndarray, notes: Notes) -> None:
    further = np.mean(matching.stem_fault[stems] == SAME_TREE)
    if further > _MOST_FURTHER_STEMS:
        notes.warn(
            f"{further:.0%} of the rows share their tree with another row, and each counts as a stem.",
            "If they are measurements of several years, stems and basal area are far too high: keep only one year.",
            code="many_further_stems",
        )
    if np.mean(~matching.detected[stems]) < _FEWEST_HIDDEN:
        notes.warn(
            "Nearly every stem of the reference has a crown of its own. If the overtopped trees were not measured, "
            "stems and basal_area leave them out too.",
            code="no_hidden_stems",
        )


def _shared_out(
    matching: Matching, trees: TreeTable, plots: list[_Plot], xy: np.ndarray, loose: np.ndarray, notes: Notes
) -> StemsByCrown:
    """Each stem goes to a crown of its plot, so that no plot's total changes: to its own, or else to the nearest."""
    crown = np.concatenate([plot.crowns for plot in plots])
    plot_of_crown = np.repeat(np.arange(len(plots), dtype=np.int64), [len(plot.crowns) for plot in plots])
    holder = np.full(len(xy), -1)
    is_own = np.zeros(len(xy), bool)
    for plot, first in zip(plots, np.searchsorted(plot_of_crown, np.arange(len(plots)))):
        partner = matching.stem_partner[plot.stems]
        is_own[plot.stems] = np.isin(partner, plot.crowns)
        place = np.where(is_own[plot.stems, None], trees.top[partner], xy[plot.stems])
        holder[plot.stems] = first + cKDTree(trees.top[plot.crowns]).query(place)[1]
    named_plot = matching.stems.plot[[plot.stems[0] for plot in plots]]
    crowns_of = dict(groups_of(named_plot[plot_of_crown]))
    for number, members in groups_of(matching.stems.plot[loose]):
        if number in crowns_of:
            cover = np.cumsum(trees.crown_area[crown[crowns_of[number]]])
            holder[loose[members]] = crowns_of[number][np.searchsorted(cover, hash_to_unit(loose[members]) * cover[-1])]
    if len(loose):
        spread = np.count_nonzero(holder[loose] >= 0)
        notes.say(f"Of {len(loose):,} stems without a position, {spread:,} count as hidden stems of their plots.")

    stems = take_rows(matching.stems, holder >= 0)
    is_own = is_own[holder >= 0]
    holder = holder[holder >= 0]
    is_measured = stems.dbh > 0
    if not is_measured.all():
        notes.say(f"{np.count_nonzero(~is_measured):,} stems have no diameter, and count with the median one.")
    diameter = np.where(is_measured, stems.dbh, np.median(stems.dbh[is_measured]))
    height = filled_heights(diameter, stems.height, diameter[is_own], trees.height[crown[holder[is_own]]])
    hectares = np.array([polygon_area((plot.ring,)) for plot in plots]) / HECTARE
    count = _trees_in_plot(stems, plot_of_crown[holder], hectares, notes)
    own_count = np.minimum(count, 1) * is_own
    hidden_basal_area = basal_area_of(diameter) * (count - own_count)
    return StemsByCrown(
        matching.field_data,
        hectares,
        group=np.append(matching.field_data.plots.cluster, "")[named_plot],
        calliper_limit=matching.field_data.calliper_limit or guess_calliper_limit(diameter),
        crown=crown,
        plot=plot_of_crown,
        stems=np.bincount(holder, count, len(crown)),
        own_basal_area=np.bincount(holder, basal_area_of(diameter) * own_count, len(crown)),
        hidden_basal_area=np.bincount(holder, hidden_basal_area, len(crown)),
        hidden_cylinder_volume=np.bincount(holder, hidden_basal_area * height, len(crown)),
        name=np.append(matching.field_data.plots.name, "")[named_plot],
        measured_stems=PlotStems(plot_of_crown[holder], stems.species, count, basal_area_of(diameter) * count),
    )


def _trees_in_plot(stems: Stems, plot: np.ndarray, hectares: np.ndarray, notes: Notes) -> np.ndarray:
    """What each row stands for on the ground between its plot's stems."""
    by_weight = stems.per_hectare * hectares[plot]
    if not is_of_angle_count(stems.per_hectare, stems.dbh) and not rises_in_steps(stems.dbh, -stems.per_hectare):
        check_weights(by_weight, plot, "its stems per hectare", notes)
    return np.where(np.isnan(by_weight), stems.count, by_weight)
