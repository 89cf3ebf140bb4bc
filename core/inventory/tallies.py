"""What a tally tells about sizes. It places no stem, so the thickest go to the largest crowns of their plot."""

from __future__ import annotations

import numpy as np

from ..arrays import groups_of, ratio
from ..field.composition import Composition
from ..field.matching.stem_heights import check_height_unit
from ..geometry import points_in_polygons, polygon_area
from ..notes import Notes
from .covariates import Crowns
from .coverage import covered_shares
from .stems_by_crown import FieldPlots, Pairs, heights_by_curve, smallest_diameter
from .volume import basal_area_of

_AREA_IN_RANK = 0.2
_LEAST_COVERED, _MOST_UNMEASURED = 0.9, 0.2
# A tally with far fewer stems than there are tall crowns has left some out.
_FEWEST_PER_CROWN = 0.6


def plots_of_tally(
    tally: Composition, crowns: Crowns, edge: np.ndarray, is_complete: bool | None, notes: Notes
) -> tuple[FieldPlots, Pairs] | None:
    """None if it cannot teach sizes. The pairs are by rank, so no single one need be true. `edge` is that trait."""
    counted = tally.amount > 0
    measured = counted & (tally.diameter > 0)
    if not measured.any() or not tally.outlines:
        return None
    unmeasured = 1 - measured.sum() / counted.sum()
    if unmeasured > _MOST_UNMEASURED:
        notes.warn(f"{unmeasured:.0%} of the tallied trees have no diameter, so the tally teaches no sizes.")
        return None
    if unmeasured:
        notes.say(f"{counted.sum() - measured.sum():,} tallied trees have no diameter, and count with the median one.")
    diameter = np.where(measured, tally.diameter, np.median(tally.diameter[measured]))
    hectares = np.array([polygon_area(rings) for rings in tally.outlines]) / 10_000
    count = tally.amount * hectares[tally.plot]
    trees = {plot: rows[counted[rows]] for plot, rows in groups_of(tally.plot) if counted[rows].any()}
    ranked = _ranked_crowns(tally, crowns, sorted(trees), notes)
    if not ranked:
        return None
    trees = {plot: trees[plot][np.argsort(-diameter[trees[plot]], kind="stable")] for plot in ranked}
    shares = [tally.height[trees[plot]] / crowns.height[rows].max() for plot, rows in ranked.items()]
    check_height_unit(tally.name, np.concatenate(shares))
    crown, names = np.concatenate(list(ranked.values())), tally.group[list(ranked)]
    plot_of = np.repeat(np.arange(len(ranked), dtype=np.int64), [len(rows) for rows in ranked.values()])

    # Where the edge of a cloud cuts a crown, its stem is as likely outside as inside.
    room = 1 - edge / 2

    def own_part(values: np.ndarray) -> np.ndarray:
        return np.concatenate([_by_rank(count[trees[at]], values[trees[at]], room[ranked[at]]) for at in ranked])

    def hidden_part(values: np.ndarray) -> np.ndarray:
        """What no crown has as its own is spread over the plot's crowns by their area."""
        totals = np.array([np.sum(count[rows] * values[rows]) for rows in trees.values()])
        left = np.maximum(totals - np.bincount(plot_of, own_part(values)), 0)
        area = crowns.area[crown] + 1e-6
        return area * (left / np.bincount(plot_of, area))[plot_of]

    ones, basal_area = np.ones(len(count)), basal_area_of(diameter)
    has_stem = own_part(ones)
    if is_complete is False or (
        not is_complete and _is_a_sample(has_stem / room[crown], crowns.height[crown], plot_of)
    ):
        notes.warn(
            "The tally is taken as a sample of single trees, since FIELD_DESIGN says so or its plots have far more "
            "tall crowns than stems. It teaches no sizes. Check the plots' size, or set FIELD_DESIGN."
        )
        return None
    paired = has_stem > room[crown] / 2
    own_diameter = ratio(own_part(diameter), has_stem)[paired]
    height = heights_by_curve(diameter, tally.height, own_diameter, crowns.height[crown[paired]])
    plots = FieldPlots(
        tally.name,
        hectares[list(ranked)],
        names,
        smallest_diameter(diameter[measured]),
        crown,
        plot_of,
        has_stem + hidden_part(ones),
        own_part(basal_area),
        hidden_part(basal_area),
        hidden_part(basal_area * height),
    )
    return plots, Pairs(tally.name, crown[paired], own_diameter, names[plot_of[paired]])


def _ranked_crowns(tally: Composition, crowns: Crowns, plots: list[int], notes: Notes) -> dict[int, np.ndarray]:
    """The crowns of each plot that the survey covers, the largest first."""
    whole, outlines = np.flatnonzero(crowns.is_whole), [tally.outlines[plot] for plot in plots]
    covered = covered_shares(outlines, crowns.xy[whole], notes.check)
    x, y = crowns.xy[whole].T
    place, crown = points_in_polygons(outlines, x, y, notes.check)
    size = crowns.height[whole] * crowns.area[whole] ** _AREA_IN_RANK
    ranked = {
        plots[number]: whole[crown[rows][np.argsort(-size[crown[rows]], kind="stable")]]
        for number, rows in groups_of(place)
        if covered[number] >= _LEAST_COVERED
    }
    if len(ranked) < len(plots):
        notes.warn(
            f"{len(plots) - len(ranked):,} of {len(plots):,} tallied plots lie partly or wholly beyond the mapped "
            "trees, and teach no sizes."
        )
    return ranked


def _by_rank(count: np.ndarray, values: np.ndarray, room: np.ndarray) -> np.ndarray:
    """Each crown in turn takes as many stems as it has `room` for, though a row may stand for any number."""
    sums = np.interp(np.r_[0, np.cumsum(room)], np.r_[0, np.cumsum(count)], np.r_[0, np.cumsum(count * values)])
    return np.diff(sums)


def _is_a_sample(has_stem: np.ndarray, height: np.ndarray, plot: np.ndarray) -> bool:
    tallest = np.zeros(plot.max() + 1)
    np.maximum.at(tallest, plot, height)
    return bool(has_stem[height > tallest[plot] / 2].mean() < _FEWEST_PER_CROWN)
