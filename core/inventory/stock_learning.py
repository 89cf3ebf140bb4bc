"""Learns the stems and basal area that each crown stands for, and tests that by cross-validation."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..arrays import take_rows
from ..clusters import groups_by_distance, groups_by_name, join_groups
from ..crowns.tree_table import TreeTable
from ..field.plot_names import ONE_CLUSTER
from ..notes import Notes
from ..validation.folds import assign_folds
from .allometry import ModelForm, fit_allometric_model
from .canopy_covariates import CanopyCovariates
from .canopy_models import adjust_prior, area_based_for_trees, fit_area_based, shipped_priors
from .covariates import COVARIATES, EDGE, heights_in
from .precision import FEWEST_PLOTS, precision_of
from .quantities import LearnedTotal
from .size_model import CanopyEquations, StockEquations, StockModel
from .stems_by_crown import StemsByCrown

MOST_CROWNS, MOST_FOLDS = 50_000, 20

_STEMS = ModelForm((0.0, 1.0), len(COVARIATES), 2, 10.0)
_OWN_BASAL_AREA = ModelForm((1.0, 1.0), len(COVARIATES), 4, 10.0)
_HIDDEN_BASAL_AREA = ModelForm((0.0, 1.0), len(COVARIATES), 4, 10.0)

_FEWEST_CROWNS, _FEWEST_CROWNS_WITH_PRIOR = 30, 10
_MANY_AT_EDGES, _FEWEST_GROUPS = 0.2, 3
# The crowns' own model has the most weights. It gets up to this much of the blend, and half that with so many plots.
_MOST_FOR_CROWNS, _PLOTS_FOR_CROWNS, _CROWNS_IN_A_PLOT = 0.85, 45, 50
_WEIGHT_OF_AREA_BASED = 0.1
# A blend's weights follow cross-validation only as far as it is clear. This is how firmly they stay, in plots.
_FIRMNESS_OF_BLEND = 20.0
_BLENDED = (LearnedTotal.STEMS, LearnedTotal.BASAL_AREA)


@dataclass(frozen=True)
class _Sample:
    """`covariates` and `canopy` have the rows of the plots' crowns, and `measured` those of the plots."""

    plots: StemsByCrown
    covariates: np.ndarray
    canopy: CanopyCovariates | None
    measured: np.ndarray


def learn_stock(
    plots: StemsByCrown,
    trees: TreeTable,
    covariates: np.ndarray,
    canopy: CanopyCovariates | None,
    notes: Notes,
) -> StockModel | None:
    """None if the plots hold too few crowns."""
    canopy = take_rows(canopy, plots.crown) if canopy and canopy.is_known[plots.crown].all() else None
    fewest = _FEWEST_CROWNS_WITH_PRIOR if canopy else _FEWEST_CROWNS
    if len(plots.crown) < fewest:
        seen = f"The plots hold only {len(plots.crown)} crowns; learning the hidden stems takes {fewest}."
        notes.warn(seen, code="too_few_crowns")
        return None
    sample = _Sample(plots, covariates[plots.crown], canopy, plots.measured(trees.height))
    _note_sample(sample, notes)
    equations = _fit(sample, np.ones(len(plots.hectares), bool))
    model = StockModel(equations, plots.calliper_limit, plots.hectares, sample.measured, sample.measured[:0], ())
    centres = plots.centres(trees.top)
    group = plot_groups(plots.group, centres)
    if folds_of(group).any():
        model = _cross_validated(model, sample, folds_of(group), notes)
        precision = precision_of(model.measured, model.held_out, group, centres)
        model = replace(model, precision=(precision,) if precision else ())
    if model.precision:
        _note_validation(model, centres, notes)
    return replace(model, equations=_with_unbiased_volume(model.equations, sample))


def plot_groups(names: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """Plots that share a name or lie close together are held out as one, as far as that leaves enough groups."""
    by_name = groups_by_name(names)
    by_distance = groups_by_distance(centres, ONE_CLUSTER)
    for group in (join_groups(by_name, by_distance), by_name, by_distance):
        if len(np.unique(group)) >= _FEWEST_GROUPS:
            return group
    return np.arange(len(names), dtype=np.int64)


def folds_of(group: np.ndarray, count: int = MOST_FOLDS) -> np.ndarray:
    return assign_folds(group, np.zeros(len(group), np.int64), count).fold


def thinned(rows: np.ndarray) -> np.ndarray:
    """Tallies of whole stands can hold far more crowns than a few dozen weights need."""
    return rows if len(rows) <= MOST_CROWNS else np.random.default_rng(0).choice(rows, MOST_CROWNS, replace=False)


def _fit(sample: _Sample, chosen: np.ndarray) -> StockEquations:
    """To the `chosen` plots."""
    plots = sample.plots
    rows = thinned(np.flatnonzero(chosen[plots.plot]))
    covariates = sample.covariates[rows]
    stems = fit_allometric_model(_STEMS, covariates, plots.stems[rows])
    own_basal_area = fit_allometric_model(_OWN_BASAL_AREA, covariates, plots.own_basal_area[rows])
    hidden_basal_area = fit_allometric_model(_HIDDEN_BASAL_AREA, covariates, plots.hidden_basal_area[rows])
    as_tall_as_crowns = np.sum(hidden_basal_area.at(covariates) * heights_in(covariates))
    hidden_height = float(plots.hidden_cylinder_volume[rows].sum() / as_tall_as_crowns)
    canopy = (_fit_canopy(sample, sample.canopy, chosen),) if sample.canopy else ()
    return StockEquations(stems, own_basal_area, hidden_basal_area, hidden_height, canopy)


def _fit_canopy(sample: _Sample, canopy: CanopyCovariates, chosen: np.ndarray) -> CanopyEquations:
    is_in_chosen = chosen[sample.plots.plot]
    canopy = take_rows(canopy, is_in_chosen)
    plot = np.searchsorted(np.flatnonzero(chosen), sample.plots.plot[is_in_chosen])
    hectares = sample.plots.hectares[chosen]
    metrics = canopy.of_plots(plot, len(hectares))
    by_space, area_based = [], []
    for total, prior in zip(_BLENDED, shipped_priors()):
        measured = sample.measured[chosen, total]
        by_space.append(adjust_prior(prior, canopy, plot, hectares, measured / hectares))
        area_based.append(area_based_for_trees(fit_area_based(metrics, measured / hectares), canopy, measured.sum()))
    # A large stem map may be a single plot, and still teach much of its crowns.
    size = len(hectares) if len(sample.measured) >= FEWEST_PLOTS else len(plot) / _CROWNS_IN_A_PLOT
    of_crowns = _MOST_FOR_CROWNS * size**2 / (size**2 + _PLOTS_FOR_CROWNS**2)
    of_area_based = _WEIGHT_OF_AREA_BASED * (len(hectares) >= FEWEST_PLOTS)
    weights = np.tile([of_crowns, 1 - of_crowns - of_area_based, of_area_based], (len(_BLENDED), 1))
    return CanopyEquations(tuple(by_space), tuple(area_based), weights)


def _cross_validated(model: StockModel, sample: _Sample, fold: np.ndarray, notes: Notes) -> StockModel:
    """With its held-out estimates, and with the blend that these favour."""
    plots, canopy = sample.plots, sample.canopy
    by_crown = np.empty((len(plots.crown), len(LearnedTotal)))
    members = np.empty((len(plots.crown), len(_BLENDED), 3))
    area_based = np.empty(len(fold))
    basal_area = sample.measured[:, LearnedTotal.BASAL_AREA] / plots.hectares
    metrics = canopy.of_plots(plots.plot, len(fold)) if canopy else np.empty(0)
    for number in np.unique(fold):
        notes.check()
        is_held_out = fold == number
        rows = np.flatnonzero(is_held_out[plots.plot])
        equations = _fit(sample, ~is_held_out)
        by_crown[rows] = equations.at(sample.covariates[rows])
        if canopy:
            members[rows] = equations.canopy[0].members(by_crown[rows], take_rows(canopy, rows))
            of_others = fit_area_based(metrics[~is_held_out], basal_area[~is_held_out])
            area_based[is_held_out] = of_others.at(metrics[is_held_out])
    if not canopy:
        return replace(model, held_out=plots.totals(by_crown))
    blend = model.equations.canopy[0]
    weights = blend.weights.copy()
    for total in _BLENDED if len(fold) >= FEWEST_PLOTS else ():
        estimates = plots.totals(members[:, total]) / plots.hectares[:, None]
        weights[total] = _blend_weights(weights[total], estimates, sample.measured[:, total] / plots.hectares)
    blend = replace(blend, weights=weights)
    equations = _with_unbiased_volume(replace(model.equations, canopy=(blend,)), sample)
    held_out = plots.totals(equations.canopy[0].blend(by_crown, members))
    return replace(model, equations=equations, held_out=held_out, area_based=area_based * plots.hectares)


def _blend_weights(start: np.ndarray, estimates: np.ndarray, measured: np.ndarray) -> np.ndarray:
    """Stacking, with a ridge towards the `start`."""
    residual = measured - estimates @ start
    contrasts = estimates - estimates.mean(axis=1, keepdims=True)
    ridge = (_FIRMNESS_OF_BLEND * np.mean(residual**2) + 1e-12) * np.eye(len(start))
    weights = np.maximum(start + np.linalg.solve(contrasts.T @ contrasts + ridge, contrasts.T @ residual), 0)
    return weights / weights.sum()


def _with_unbiased_volume(equations: StockEquations, sample: _Sample) -> StockEquations:
    if not equations.canopy:
        return equations
    total = LearnedTotal.CYLINDER_VOLUME
    bias = equations.at(sample.covariates, sample.canopy)[:, total].sum() / max(sample.measured[:, total].sum(), 1e-12)
    blend = equations.canopy[0]
    return replace(equations, canopy=(replace(blend, volume_factor=float(blend.volume_factor / bias)),))


def _note_sample(sample: _Sample, notes: Notes) -> None:
    plots, count = sample.plots, len(sample.measured)
    notes.say(
        f"Every stem from {plots.calliper_limit:g} cm on is taken to be measured on {plots.hectares.sum():.2f} ha of "
        f"{plots.field_data.title}, in {count:,} {'plot' if count == 1 else 'plots'} with "
        f"{plots.stems.sum():,.0f} stems."
    )
    if not sample.canopy:
        notes.say("The trees have no fields of their growing space, so the stock is estimated from the crowns alone.")
    if sample.covariates[:, EDGE].mean() > _MANY_AT_EDGES:
        notes.say(
            "The cloud seems to end at the plots' edges, which cuts their crowns. That matters only if the model is "
            "used on a cloud without such edges, where its sizes can be off by up to a tenth more."
        )


def _note_validation(model: StockModel, centres: np.ndarray, notes: Notes) -> None:
    width = np.ptp(centres, axis=0).max()
    if width < 2 * ONE_CLUSTER:
        notes.warn(
            f"All plots lie within {width:.0f} m, so their errors and the stands' intervals hold only for forest like "
            "that one stand.",
            "Measure plots in other stands too.",
            code="plots_in_one_stand",
        )
    comparison = model.comparison
    if comparison and comparison.of_map >= comparison.of_mean:
        notes.warn(
            f"A plot's basal area is off by {comparison.of_map:.0%} in cross-validation, and by "
            f"{comparison.of_mean:.0%} if each is given the plots' mean. So the map tells stands apart no better than "
            "that mean.",
            "Check the plots' positions and dates, and add plots in poorer and richer stands.",
            code="no_better_than_mean",
        )
