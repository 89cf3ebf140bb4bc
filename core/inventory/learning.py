"""Learns sizes from field diameters, and tests them by cross-validation."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..arrays import group_mean
from ..blas import one_blas_thread
from ..clusters import groups_by_distance, groups_by_name, join_groups
from ..crowns.tree_table import TreeTable
from ..field.field_data import FieldData
from ..field.matching.outcome import Matching
from ..field.plot_names import ONE_CLUSTER
from ..monitor import LOG_ONLY, SILENT, Monitor
from ..notes import Notes
from ..stored_findings import TREES
from ..validation.folds import assign_folds, plan_folds
from .allometry import AllometricModel, ModelForm, fit_allometric_model
from .covariates import COVARIATES, CROWN_COVARIATES, EDGE, crown_covariates, heights_in
from .diameter_classes import spread_of
from .precision import precision_of
from .quantities import LearnedTotal
from .size_model import SizeModel, StockEquations, StockModel, diameters_at
from .stem_maps import matched_pairs, share_stems_among_crowns
from .stems_by_crown import Pairs, StemsByCrown
from .tallies import share_tally_among_crowns

# From the most covariates to the fewest. Nothing here is tuned in a run, so cross-validation is a fair test.
_DIAMETER_FORMS = (
    ModelForm((0.8, 0.2), len(COVARIATES), 2, 1.0),
    ModelForm((0.8, 0.2), len(CROWN_COVARIATES), 0, 0.3),
    ModelForm((1.0,), 1, 0, 0.3),
)
_STEMS = ModelForm((0.0, 1.0), len(COVARIATES), 2, 10.0)
_OWN_BASAL_AREA = ModelForm((1.0, 1.0), len(COVARIATES), 4, 10.0)
_HIDDEN_BASAL_AREA = ModelForm((0.0, 1.0), len(COVARIATES), 4, 10.0)

_FEWEST_TREES, _FEWEST_CROWNS, _MOST_CROWNS = 10, 30, 50_000
_MOST_FOLDS, _BLOCK_FOLDS = 20, 5
_MOSTLY, _MANY_AT_EDGES = 0.9, 0.2
_FEWEST_GROUPS = 3
_USUAL_SLENDERNESS, _SLIP = (15, 200), 3.0


def learn_sizes(
    trees: TreeTable, covariates: np.ndarray, matching: Matching | None, tally: FieldData | None, notes: Notes
) -> SizeModel | None:
    """None if the field data have too few diameters."""
    pairs = _enough(matched_pairs(matching, trees), notes) if matching else None
    has_areas = trees.is_whole.sum() >= max(_MOSTLY * trees.has_height.sum(), 1)
    if not has_areas and (pairs or tally):
        seen = "The trees lack crown areas or positions, so the stems hidden under them cannot be learned."
        notes.warn(seen, code="no_crown_areas")
    plots = share_stems_among_crowns(matching, trees, notes) if matching and pairs and has_areas else None
    tallied = share_tally_among_crowns(tally, trees, covariates[:, EDGE], notes) if tally and has_areas else None
    if tallied:
        tallied_plots, pairs_by_rank = tallied
        # The two may be the same plots, or have different calliper limits, so they are not pooled.
        if not plots or len(tallied_plots.hectares) > len(plots.hectares):
            plots = tallied_plots
        pairs = pairs or _enough(pairs_by_rank, notes)
    if not pairs:
        return None
    sources = [*([matching.field_data] if matching else []), *([tally] if tally and tallied else [])]
    for field_data in sources:
        notes.inherit(field_data.findings)
    return _model(pairs, plots, trees, covariates, notes)


@one_blas_thread()
def learn_diameters(
    title: str, trees: TreeTable, dbh: np.ndarray, plots: np.ndarray | None = None, monitor: Monitor = LOG_ONLY
) -> SizeModel | None:
    """From a table of matched trees alone, whose neighbours are unknown. None if it has too few diameters.

    `dbh` is in centimetres, with NaN where unknown. The trees of one name in `plots` share a fold.
    """
    notes = Notes(monitor)
    rows = np.flatnonzero((dbh > 0) & trees.has_height)
    source = f"{len(rows):,} matched stems of {title}"
    pairs = _enough(Pairs(source, rows, dbh[rows], None if plots is None else plots[rows]), notes)
    if not pairs:
        return None
    model = _model(pairs, None, trees, crown_covariates(trees), notes)
    for sentence in model.summary:
        notes.say(sentence)
    check_slenderness(model, trees.height, dbh, notes)
    return replace(model, findings=(*trees.findings_of(TREES), *notes.findings))


def _enough(pairs: Pairs, notes: Notes) -> Pairs | None:
    if len(pairs.crown) >= _FEWEST_TREES:
        return pairs
    if len(pairs.crown):
        seen = f"Only {len(pairs.crown)} trees have a field diameter; learning sizes takes {_FEWEST_TREES}."
        notes.warn(seen, code="too_few_diameters")
    return None


def check_slenderness(model: SizeModel, height: np.ndarray, dbh: np.ndarray, notes: Notes) -> None:
    """Of the estimates, so that a stored model cannot hide a wrong unit. Saplings are slender in any."""
    rows = np.flatnonzero((dbh > 0) & (height > 0))
    if not len(rows) or notes.has("slenderness"):
        return
    rows = rows[height[rows] >= np.median(height[rows])]
    usual = np.median(100 * height[rows] / dbh[rows])
    if not _USUAL_SLENDERNESS[0] <= usual <= _USUAL_SLENDERNESS[1]:
        notes.doubt(
            f"By {model.source}, trees are {usual:.0f} times as tall as they are thick, where 40 to 120 is usual.",
            "All sizes are wrong unless its diameters are in centimetres; check DIAMETER_UNIT.",
            code="slenderness",
        )


def _model(
    pairs: Pairs, plots: StemsByCrown | None, trees: TreeTable, covariates: np.ndarray, notes: Notes
) -> SizeModel:
    of_pairs = covariates[pairs.crown]
    is_known = np.isfinite(of_pairs).mean(axis=0) >= _MOSTLY
    forms = [form for form in _DIAMETER_FORMS if form.covariates <= len(is_known) and is_known[: form.covariates].all()]
    held_out = np.empty(len(pairs.crown))
    fold = _tree_folds(pairs, trees)
    for number in np.unique(fold):
        notes.check()
        equations = _fit_diameters(forms, of_pairs[fold != number], pairs.diameter[fold != number])
        held_out[fold == number] = diameters_at(equations, of_pairs[fold == number])
    slips = np.count_nonzero(pairs.diameter > _SLIP * np.maximum(held_out, np.quantile(pairs.diameter, 0.9)))
    if slips:
        notes.warn(
            f"{slips:,} field stems are over {_SLIP:g} times as thick as their crowns and the other stems suggest.",
            "They are used as they are, so check the thickest for typing errors.",
            code="implausible_diameters",
        )

    stock = _stock(plots, trees, covariates, notes) if plots else ()
    seen_crowns = np.r_[pairs.crown, plots.crown] if plots else pairs.crown
    seen = covariates[seen_crowns, : min(forms[0].covariates, EDGE)]
    lowest, highest = np.nanquantile(seen, [0.002, 0.998], axis=0)
    tested = slice(None, None, len(held_out) // _MOST_CROWNS + 1)
    if pairs.are_by_rank:
        # A tally tests no single tree.
        tested = slice(0)
    return SizeModel(
        pairs.source,
        diameters=_fit_diameters(forms, of_pairs, pairs.diameter),
        spread=round(spread_of(pairs.diameter, held_out), 2),
        measured=pairs.diameter[tested].astype(float),
        held_out=held_out[tested],
        lowest=lowest,
        highest=highest,
        stock=stock,
    )


def _fit_diameters(forms: list[ModelForm], covariates: np.ndarray, diameter: np.ndarray) -> tuple[AllometricModel, ...]:
    equations = []
    for form in forms:
        rows = _thinned(np.flatnonzero(np.isfinite(covariates[:, : form.covariates]).all(axis=1)))
        if len(rows):
            equations.append(fit_allometric_model(form, covariates[rows], diameter[rows]))
    return tuple(equations)


def _tree_folds(pairs: Pairs, trees: TreeTable) -> np.ndarray:
    """By plots, or else by blocks of neighbours."""
    count = _BLOCK_FOLDS if pairs.group is None or len(np.unique(pairs.group)) < 2 else _MOST_FOLDS
    one_class = np.zeros(len(pairs.crown), np.int64)
    return plan_folds(one_class, pairs.group, trees.top[pairs.crown], count, Notes(SILENT)).fold


def _stock(plots: StemsByCrown, trees: TreeTable, covariates: np.ndarray, notes: Notes) -> tuple[StockModel, ...]:
    plot_count = len(plots.hectares)
    covariates = covariates[plots.crown]
    if len(covariates) < _FEWEST_CROWNS:
        seen = f"The plots hold only {len(covariates)} crowns; learning the hidden stems takes {_FEWEST_CROWNS}."
        notes.warn(seen, code="too_few_crowns")
        return ()
    notes.say(
        f"Every stem from {plots.calliper_limit:g} cm on is taken to be measured on {plots.hectares.sum():.2f} ha of "
        f"{plots.field_data.title}, in {plot_count:,} {'plot' if plot_count == 1 else 'plots'} with "
        f"{plots.stems.sum():,.0f} stems."
    )
    if covariates[:, EDGE].mean() > _MANY_AT_EDGES:
        notes.say(
            "The cloud seems to end at the plots' edges, which cuts their crowns. On a cloud without such edges, these "
            "sizes can be off by up to a tenth more. Keep 15 m of cloud around each plot."
        )

    def plot_totals(values: np.ndarray) -> np.ndarray:
        return np.stack([np.bincount(plots.plot, column, plot_count) for column in values.T], axis=1)

    basal_area = plots.own_basal_area + plots.hidden_basal_area
    cylinder_volume = plots.own_basal_area * heights_in(covariates) + plots.hidden_cylinder_volume
    measured = plot_totals(np.c_[plots.stems, basal_area, cylinder_volume])
    centres = np.stack([group_mean(plots.plot, axis, plot_count) for axis in trees.top[plots.crown].T], axis=1)
    group = _groups(plots.group, centres)
    fold = assign_folds(group, np.zeros(plot_count, np.int64), _MOST_FOLDS).fold[plots.plot]
    held_out = np.empty((0, len(LearnedTotal)))
    precision = None
    if fold.any():
        values = np.empty((len(fold), len(LearnedTotal)))
        for number in np.unique(fold):
            notes.check()
            values[fold == number] = _fit_stock(plots, covariates, fold != number).at(covariates[fold == number])
        held_out = plot_totals(values)
        precision = precision_of(measured, held_out, group, centres)
    width = np.ptp(centres, axis=0).max()
    if precision and width < 2 * ONE_CLUSTER:
        notes.warn(
            f"All plots lie within {width:.0f} m, so their errors and the stands' intervals hold only for forest like "
            "that one stand.",
            "Measure plots in other stands too.",
            code="plots_in_one_stand",
        )
    if precision:
        _compare_with_mean(measured, held_out, plots.hectares, notes)
    equations = _fit_stock(plots, covariates, np.ones(len(fold), bool))
    precisions = (precision,) if precision else ()
    return (StockModel(equations, plots.calliper_limit, plots.hectares, measured, held_out, precisions),)


def _compare_with_mean(measured: np.ndarray, held_out: np.ndarray, hectares: np.ndarray, notes: Notes) -> None:
    basal_area = measured[:, LearnedTotal.BASAL_AREA] / hectares
    estimated = held_out[:, LearnedTotal.BASAL_AREA] / hectares
    mean_of_others = (basal_area.sum() - basal_area) / (len(basal_area) - 1)
    error, error_of_mean = (
        np.sqrt(np.mean((one - basal_area) ** 2)) / basal_area.mean() for one in (estimated, mean_of_others)
    )
    if error >= error_of_mean:
        notes.warn(
            f"A plot's basal area is off by {error:.0%} in cross-validation, and by {error_of_mean:.0%} if each is "
            "given the plots' mean. So the map tells stands apart no better than that mean.",
            "Check the plots' positions and dates, and add plots in poorer and richer stands.",
            code="no_better_than_mean",
        )


def _groups(names: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """Plots that share a name or lie close together are held out as one, as far as that leaves enough groups."""
    by_name = groups_by_name(names)
    by_distance = groups_by_distance(centres, ONE_CLUSTER)
    for group in (join_groups(by_name, by_distance), by_name, by_distance):
        if len(np.unique(group)) >= _FEWEST_GROUPS:
            return group
    return np.arange(len(names), dtype=np.int64)


def _fit_stock(plots: StemsByCrown, covariates: np.ndarray, chosen: np.ndarray) -> StockEquations:
    rows = _thinned(np.flatnonzero(chosen))
    stems = fit_allometric_model(_STEMS, covariates[rows], plots.stems[rows])
    own_basal_area = fit_allometric_model(_OWN_BASAL_AREA, covariates[rows], plots.own_basal_area[rows])
    hidden_basal_area = fit_allometric_model(_HIDDEN_BASAL_AREA, covariates[rows], plots.hidden_basal_area[rows])
    as_tall_as_crowns = np.sum(hidden_basal_area.at(covariates[rows]) * heights_in(covariates[rows]))
    hidden_height = plots.hidden_cylinder_volume[rows].sum() / as_tall_as_crowns
    return StockEquations(stems, own_basal_area, hidden_basal_area, float(hidden_height))


def _thinned(rows: np.ndarray) -> np.ndarray:
    """Tallies of whole stands can hold far more crowns than a few dozen weights need."""
    return rows if len(rows) <= _MOST_CROWNS else np.random.default_rng(0).choice(rows, _MOST_CROWNS, replace=False)
