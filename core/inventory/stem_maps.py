"""What a reference with the position of each stem tells about sizes."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree

from ..arrays import groups_of, hash_to_unit
from ..field.matching.outcome import AT_CENTRE, NO_POSITION, NOT_STANDING, OUTSIDE, REPEAT, SAME_TREE, Matching
from ..geometry import points_in_polygons, polygon_area
from ..notes import Notes
from .covariates import Crowns
from .measured_ground import FEWEST_STEMS, measured_ground, split_plots
from .stems_by_crown import FieldPlots, Pairs, heights_by_curve, smallest_diameter
from .volume import basal_area_of

# Some crowns of a whole plot have no stem: a tree split in two, or one that leans in from outside.
_LEAST_WITH_STEM, _LEAST_IN_A_PLOT, _FEWEST_TO_JUDGE = 0.7, 0.35, 10
_MOST_UNMEASURED, _MOST_FURTHER_STEMS, _FEWEST_HIDDEN = 0.2, 0.25, 0.05
_BEYOND_THE_SURVEY, _MOST_SHARED = 5.0, 1.1
_MOST_CENTRED, _FEWEST_FOR_RINGS = 0.6, 60


@dataclass(frozen=True)
class _Plot:
    ring: np.ndarray
    stems: np.ndarray
    crowns: np.ndarray


def matched_pairs(matching: Matching, crowns: Crowns) -> Pairs:
    reference = matching.reference
    stems = np.flatnonzero((matching.stem_partner >= 0) & (reference.diameter > 0))
    stems = stems[crowns.has_height[matching.stem_partner[stems]]]
    group = None if reference.plot is None else reference.plot[stems]
    return Pairs(reference.name, matching.stem_partner[stems], reference.diameter[stems], group)


def plots_of_stems(matching: Matching, crowns: Crowns, is_complete: bool | None, notes: Notes) -> FieldPlots | None:
    """None for a sample of single trees. Unless `is_complete` says which it is, the crowns without a stem tell."""
    standing = ~np.isin(matching.stem_fault, (NOT_STANDING, REPEAT))
    loose = standing & np.isin(matching.stem_fault, (NO_POSITION, AT_CENTRE))
    placed = standing & ~loose & np.isfinite(matching.stem_xy).all(axis=1)
    xy = _moved(matching)
    # Where a cloud is clipped to its plots, the tops of cut crowns lie on the very edge, but their centres inside.
    centres = np.where(crowns.is_whole[:, None], matching.trees.centre, np.nan)
    rows = np.flatnonzero(placed & _in_survey(matching, xy, crowns))
    plots = _with_crowns(xy, _members(xy, rows, matching.reference.plot), centres, notes)
    held = np.concatenate([np.empty(0, np.int64), *(plot.crowns for plot in plots)])
    # Names that share their ground are no plots, and each would have all the crowns but only some of the stems.
    if len(held) > _MOST_SHARED * len(np.unique(held)):
        plots = _with_crowns(xy, _members(xy, rows, None), centres, notes)
    fault = _why_a_sample(matching, crowns, plots, xy, standing, is_complete)
    if fault:
        notes.warn(
            f"The reference is taken as a sample of single trees, since {fault}. It gives diameters, but not the stems "
            "hidden under the crowns, so the trees get no stems and basal_area. Those need plots in which every stem "
            "was measured."
        )
        return None
    if is_complete is None:
        plots = _without_samples(matching, crowns, plots, notes)
    stems = np.concatenate([plot.stems for plot in plots])
    left_out = np.count_nonzero(placed) - len(stems)
    if left_out:
        notes.say(f"{left_out:,} stems lie beyond the mapped trees or in no usable plot, and teach no hidden stems.")
    _note_doubts(matching, stems, notes)
    return _shared_out(matching, crowns, plots, xy, np.flatnonzero(loose), notes)


def _moved(matching: Matching) -> np.ndarray:
    """The further stems of a stool were not shifted with their plot."""
    given, xy = matching.reference.xy, matching.stem_xy.copy()
    shifted = np.concatenate([plot.rows for plot in matching.plots])
    further = np.flatnonzero((matching.stem_fault == SAME_TREE) & np.isfinite(given).all(axis=1))
    main = shifted[cKDTree(given[shifted]).query(given[further])[1]]
    xy[further] += xy[main] - given[main]
    return xy


def _in_survey(matching: Matching, xy: np.ndarray, crowns: Crowns) -> np.ndarray:
    """A cloud that is clipped to its plots has stems just beyond its outermost tops."""
    inside = np.ones(len(xy), bool)
    rows = np.flatnonzero((matching.stem_fault == OUTSIDE) & np.isfinite(xy).all(axis=1))
    inside[rows] = cKDTree(crowns.xy[crowns.is_whole]).query(xy[rows])[0] < _BEYOND_THE_SURVEY
    return inside


def _members(xy: np.ndarray, rows: np.ndarray, names: np.ndarray | None) -> list[np.ndarray]:
    """The stems of each plot. One name may cover a cluster of plots, but one plot has only one name."""
    name = np.zeros(len(rows), np.int64) if names is None else np.unique(names[rows], return_inverse=True)[1]
    named = (rows[members] for _, members in groups_of(name))
    return [own[part] for own in named for part in split_plots(xy[own]) if len(part) >= FEWEST_STEMS]


def _with_crowns(xy: np.ndarray, members: list[np.ndarray], centres: np.ndarray, notes: Notes) -> list[_Plot]:
    rings, whole = measured_ground([xy[stems] for stems in members]), np.flatnonzero(np.isfinite(centres).all(axis=1))
    x, y = centres[whole].T
    plot, crown = points_in_polygons([(ring,) for ring in rings], x, y, notes.check)
    inside = np.split(whole[crown], np.searchsorted(plot, np.arange(1, len(rings))))
    return [_Plot(*found) for found in zip(rings, members, inside) if len(found[2])]


def _why_a_sample(
    matching: Matching,
    crowns: Crowns,
    plots: list[_Plot],
    xy: np.ndarray,
    standing: np.ndarray,
    is_complete: bool | None,
) -> str:
    reference = matching.reference
    unmeasured = np.mean(~(reference.diameter[standing] > 0))
    if is_complete is False:
        return "FIELD_DESIGN says so"
    if unmeasured > _MOST_UNMEASURED:
        return f"{unmeasured:.0%} of its stems have no diameter"
    if not plots or (not is_complete and 2 * sum(len(plot.stems) for plot in plots) < matching.findable.sum()):
        return "its trees stand alone and not in plots"
    if is_complete:
        return ""
    if reference.polygons:
        return "it outlines crowns, which hidden trees do not have"
    share = _share_with_stem(matching, crowns, _canopy(matching, crowns, plots))
    if share < _LEAST_WITH_STEM:
        return f"only {share:.0%} of the upper canopy among its stems has a measured stem (FIELD_DESIGN overrules this)"
    if _is_nested(plots, xy, reference.diameter):
        return "its thin stems were measured only near the plots' centres (give such plots as a tally instead)"
    return ""


def _canopy(matching: Matching, crowns: Crowns, plots: list[_Plot]) -> np.ndarray:
    """The crowns whose stems must have been measured; those of a thicket are under the calliper limit."""
    rows = np.concatenate([plot.crowns for plot in plots])
    lowest = np.nanquantile(crowns.height[matching.stem_partner[matching.detected]], 0.1)
    return rows[(matching.layer[rows] == "upper") & (crowns.height[rows] >= lowest)]


def _share_with_stem(matching: Matching, crowns: Crowns, rows: np.ndarray) -> float:
    """By area, since false crowns are mostly small."""
    area = crowns.area[rows]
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


def _without_samples(matching: Matching, crowns: Crowns, plots: list[_Plot], notes: Notes) -> list[_Plot]:
    canopy, kept = _canopy(matching, crowns, plots), []
    for plot in plots:
        rows = np.intersect1d(plot.crowns, canopy)
        if len(rows) < _FEWEST_TO_JUDGE or _share_with_stem(matching, crowns, rows) >= _LEAST_IN_A_PLOT:
            kept.append(plot)
    if len(kept) < len(plots):
        notes.warn(f"In {len(plots) - len(kept):,} plots most crowns have no stem, so these teach no hidden stems.")
    return kept


def _note_doubts(matching: Matching, stems: np.ndarray, notes: Notes) -> None:
    further = np.mean(matching.stem_fault[stems] == SAME_TREE)
    if further > _MOST_FURTHER_STEMS:
        notes.warn(
            f"{further:.0%} of the rows share their tree with another row, and each counts as a stem. If they are "
            "measurements of several years, stems and basal area are far too high: keep only one year."
        )
    if np.mean(~matching.detected[stems]) < _FEWEST_HIDDEN:
        notes.warn(
            "Nearly every stem of the reference has a crown of its own. If the overtopped trees were not measured, "
            "stems and basal_area leave them out too."
        )


def _shared_out(
    matching: Matching, crowns: Crowns, plots: list[_Plot], xy: np.ndarray, loose: np.ndarray, notes: Notes
) -> FieldPlots:
    """Each stem goes to a crown of its plot, so that no plot's total changes: to its own, or else to the nearest."""
    crown = np.concatenate([plot.crowns for plot in plots])
    plot_of = np.repeat(np.arange(len(plots), dtype=np.int64), [len(plot.crowns) for plot in plots])
    holder, is_own = np.full(len(xy), -1), np.zeros(len(xy), bool)
    for plot, first in zip(plots, np.searchsorted(plot_of, np.arange(len(plots)))):
        partner = matching.stem_partner[plot.stems]
        is_own[plot.stems] = np.isin(partner, plot.crowns)
        place = np.where(is_own[plot.stems, None], crowns.xy[partner], xy[plot.stems])
        holder[plot.stems] = first + cKDTree(crowns.xy[plot.crowns]).query(place)[1]
    named = np.full(len(xy), "") if matching.reference.plot is None else matching.reference.plot
    names = named[[plot.stems[0] for plot in plots]]
    for stem in loose.tolist():
        rows = np.flatnonzero(names[plot_of] == named[stem])
        if len(rows):
            cover = np.cumsum(crowns.area[crown[rows]])
            holder[stem] = rows[np.searchsorted(cover, hash_to_unit(np.array([stem]))[0] * cover[-1])]
    if len(loose):
        spread = np.count_nonzero(holder[loose] >= 0)
        notes.say(f"Of {len(loose):,} stems without a position, {spread:,} count as hidden stems of their plots.")

    stems = np.flatnonzero(holder >= 0)
    holder, is_own, diameter = holder[stems], is_own[stems], matching.reference.diameter[stems]
    measured = diameter > 0
    if not measured.all():
        notes.say(f"{np.count_nonzero(~measured):,} stems have no diameter, and count with the median one.")
    diameter = np.where(measured, diameter, np.median(diameter[measured]))
    own_height = crowns.height[crown[holder[is_own]]]
    height = heights_by_curve(diameter, matching.reference.height[stems], diameter[is_own], own_height)
    own, hidden = basal_area_of(diameter) * is_own, basal_area_of(diameter) * ~is_own
    sums = (np.bincount(holder, values, len(crown)) for values in (np.ones(len(own)), own, hidden, hidden * height))
    hectares = np.array([polygon_area((plot.ring,)) for plot in plots]) / 10_000
    return FieldPlots(matching.reference.name, hectares, names, smallest_diameter(diameter), crown, plot_of, *sums)
