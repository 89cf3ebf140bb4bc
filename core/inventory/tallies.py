"""What a tally tells about sizes. It places no stem, so the thickest go to the largest crowns of their plot."""

from __future__ import annotations

import numpy as np

from ..arrays import groups_of, ratio, take_rows
from ..crowns.tree_table import TreeTable
from ..field.coverage import covered_shares
from ..field.field_data import FieldData, Plots, Stems
from ..field.matching.stem_heights import check_height_unit
from ..field.measures import basal_area_of
from ..field.row_checks import guess_calliper_limit
from ..field.trees_in_plots import trees_in_plots
from ..notes import Notes
from .stems_by_crown import Pairs, PlotStems, StemsByCrown, filled_heights

_AREA_IN_RANK = 0.2
_LEAST_COVERED, _MOST_UNMEASURED = 0.9, 0.2
# A tally with far fewer stems than there are tall crowns has left some out.
_FEWEST_PER_CROWN = 0.6


def share_tally_among_crowns(
    field_data: FieldData, trees: TreeTable, edge: np.ndarray, notes: Notes
) -> tuple[StemsByCrown, Pairs] | None:
    """None if it cannot teach sizes. `edge` is that covariate of the trees."""
    tally = field_data.tally
    if not field_data.plots.are_placed:
        seen = f"The plots of {field_data.title} have no outlines, so it teaches no sizes as a tally."
        notes.warn(seen, "Give stems with positions as the reference.", code="plots_not_placed")
        return None
    diameter = _filled_diameters(tally, notes)
    if diameter is None:
        return None
    in_plots = trees_in_plots(field_data.plots.outline, np.where(trees.is_whole[:, None], trees.top, np.nan), notes)
    crowns_of = _ranked_crowns(
        field_data.plots, np.flatnonzero(field_data.plots.fault == "").tolist(), trees, in_plots.plot, notes
    )
    if not np.isin(tally.plot, list(crowns_of)).any():
        return None
    plots = list(crowns_of)
    # A plot may have no stem over the calliper limit.
    rows_of = dict.fromkeys(plots, np.empty(0, np.int64)) | dict(groups_of(tally.plot))
    stems_of = {plot: rows_of[plot][np.argsort(-diameter[rows_of[plot]], kind="stable")] for plot in plots}
    relative_heights = [tally.height[stems_of[plot]] / trees.height[crowns_of[plot]].max() for plot in plots]
    check_height_unit(field_data.name, np.concatenate(relative_heights))

    # A plot that has lost crowns to another is a sample of the ground that it keeps.
    count = field_data.stems_represented * in_plots.kept[tally.plot]
    crown = np.concatenate(list(crowns_of.values()))
    plot_of_crown = np.repeat(np.arange(len(plots), dtype=np.int64), [len(rows) for rows in crowns_of.values()])
    # Where the edge of a cloud cuts a crown, its stem is as likely outside as inside.
    stems_per_crown = 1 - edge / 2

    def of_own_stem(values: np.ndarray) -> np.ndarray:
        parts = [
            _by_rank(count[stems_of[plot]], values[stems_of[plot]], stems_per_crown[crowns_of[plot]]) for plot in plots
        ]
        return np.concatenate(parts)

    def of_hidden_stems(values: np.ndarray) -> np.ndarray:
        """What no crown has as its own is spread over the plot's crowns by their area."""
        totals = np.array([np.sum(count[rows] * values[rows]) for rows in stems_of.values()])
        left = np.maximum(totals - np.bincount(plot_of_crown, of_own_stem(values)), 0)
        area = trees.crown_area[crown] + 1e-6
        return area * (left / np.bincount(plot_of_crown, area))[plot_of_crown]

    ones = np.ones(len(count))
    own_stems = of_own_stem(ones)
    is_complete = field_data.is_complete
    if is_complete is None:
        has_stems = np.isin(plots, tally.plot)[plot_of_crown]
        share_with_stem = (own_stems / stems_per_crown[crown])[has_stems]
        is_complete = not _is_a_sample(share_with_stem, trees.height[crown[has_stems]], plot_of_crown[has_stems])
    if not is_complete:
        notes.warn(
            "The tally is taken as a sample of single trees, since FIELD_DESIGN says so or its plots have far more "
            "tall crowns than stems. It teaches no sizes.",
            "Check the plots' size, or set FIELD_DESIGN.",
            code="sample_of_trees",
            subject=field_data.title,
        )
        return None

    is_paired = own_stems > stems_per_crown[crown] / 2
    own_diameter = ratio(of_own_stem(diameter), own_stems)[is_paired]
    height = filled_heights(diameter, tally.height, own_diameter, trees.height[crown[is_paired]])
    basal_area = basal_area_of(diameter)
    clusters = field_data.plots.cluster[plots]
    every_stem = PlotStems(np.searchsorted(plots, tally.plot), tally.species, count, basal_area * count)
    stems_by_crown = StemsByCrown(
        field_data,
        hectares=(field_data.plots.hectares * in_plots.kept)[plots],
        group=clusters,
        calliper_limit=field_data.calliper_limit or guess_calliper_limit(tally.dbh[tally.dbh > 0]),
        crown=crown,
        plot=plot_of_crown,
        stems=own_stems + of_hidden_stems(ones),
        own_basal_area=of_own_stem(basal_area),
        hidden_basal_area=of_hidden_stems(basal_area),
        hidden_cylinder_volume=of_hidden_stems(basal_area * height),
        name=field_data.plots.name[plots],
        measured_stems=take_rows(every_stem, np.isin(tally.plot, plots)),
    )
    source = f"the tally in {field_data.title}"
    pairs = Pairs(source, crown[is_paired], own_diameter, clusters[plot_of_crown[is_paired]], are_by_rank=True)
    return stems_by_crown, pairs


def _filled_diameters(tally: Stems, notes: Notes) -> np.ndarray | None:
    """None if too many stems have none."""
    is_measured = tally.dbh > 0
    if not is_measured.any():
        return None
    unmeasured = np.count_nonzero(~is_measured)
    if unmeasured > _MOST_UNMEASURED * len(is_measured):
        seen = (
            f"{unmeasured / len(is_measured):.0%} of the tallied trees have no diameter, so the tally teaches no sizes."
        )
        notes.warn(seen, code="stems_without_diameter")
        return None
    if unmeasured:
        notes.say(f"{unmeasured:,} tallied trees have no diameter, and count with the median one.")
    return np.where(is_measured, tally.dbh, np.median(tally.dbh[is_measured]))


def _ranked_crowns(
    plots: Plots, tallied: list[int], trees: TreeTable, plot_of_tree: np.ndarray, notes: Notes
) -> dict[int, np.ndarray]:
    """The crowns of each `tallied` plot that the survey covers, the largest first."""
    covered = covered_shares([plots.outline[plot] for plot in tallied], trees.crowns_only(trees.is_whole), notes.check)
    crowns_of = dict(groups_of(plot_of_tree))
    ranked = {}
    for plot, share in zip(tallied, covered):
        if plot in crowns_of and share >= _LEAST_COVERED:
            crowns = crowns_of[plot]
            size = trees.height[crowns] * trees.crown_area[crowns] ** _AREA_IN_RANK
            ranked[plot] = crowns[np.argsort(-size, kind="stable")]
    treeless = np.count_nonzero(covered >= _LEAST_COVERED) - len(ranked)
    if treeless:
        notes.say(f"{treeless:,} plots hold no tree top, and teach no sizes.")
    if len(ranked) + treeless < len(tallied):
        notes.warn(
            f"{len(tallied) - len(ranked) - treeless:,} of {len(tallied):,} tallied plots lie partly or wholly "
            "beyond the mapped trees, and teach no sizes.",
            code="plots_beyond_survey",
        )
    return ranked


def _by_rank(count: np.ndarray, values: np.ndarray, stems_per_crown: np.ndarray) -> np.ndarray:
    """Each crown in turn takes its `stems_per_crown`, though a row may stand for any number."""
    sums = np.interp(
        np.r_[0, np.cumsum(stems_per_crown)], np.r_[0, np.cumsum(count)], np.r_[0, np.cumsum(count * values)]
    )
    return np.diff(sums)


def _is_a_sample(has_stem: np.ndarray, height: np.ndarray, plot: np.ndarray) -> bool:
    tallest = np.zeros(plot.max() + 1)
    np.maximum.at(tallest, plot, height)
    return bool(has_stem[height > tallest[plot] / 2].mean() < _FEWEST_PER_CROWN)
