"""Learns sizes from field diameters, and tests them on plots that are held out."""

from __future__ import annotations

from pathlib import PureWindowsPath

import numpy as np
from scipy.spatial import cKDTree

from ..arrays import group_mean
from ..blas import one_blas_thread
from ..clusters import linked_groups
from ..field.composition import Composition, CompositionKind
from ..field.matching.outcome import Matching
from ..monitor import LOG_ONLY, SILENT, Monitor
from ..notes import Notes
from ..validation.folds import plan_folds
from .allometry import Curve, Shape, fit_curve
from .covariates import EDGE, OWN_TRAITS, TRAITS, Crowns, own_traits
from .diameter_classes import spread_of
from .precision import precision_of
from .size_model import SizeModel, StockCurves, StockModel, diameters_at
from .stem_maps import matched_pairs, plots_of_stems
from .stems_by_crown import FieldPlots, Pairs
from .tallies import plots_of_tally

# From the most traits to the fewest. Nothing here is tuned in a run, so holding out is a fair test.
_DIAMETER_SHAPES = (
    Shape((0.8, 0.2), len(TRAITS), 2, 1.0),
    Shape((0.8, 0.2), len(OWN_TRAITS), 0, 0.3),
    Shape((1.0,), 1, 0, 0.3),
)
_STEMS = Shape((0.0, 1.0), len(TRAITS), 2, 10.0)
_OWN_BASAL_AREA = Shape((1.0, 1.0), len(TRAITS), 4, 10.0)
_HIDDEN_BASAL_AREA = Shape((0.0, 1.0), len(TRAITS), 4, 10.0)

_FEWEST_TREES, _FEWEST_CROWNS, _MOST_CROWNS = 10, 30, 50_000
_MOST_FOLDS, _BLOCK_FOLDS = 20, 5
_MOSTLY, _MANY_AT_EDGES = 0.9, 0.2
_ONE_CLUSTER, _FEWEST_GROUPS = 100.0, 3
_USUAL_SLENDERNESS, _SLIP = (15, 200), 3.0


def learn_sizes(
    crowns: Crowns,
    traits: np.ndarray,
    matching: Matching | None,
    composition: Composition | None,
    is_complete: bool | None,
    notes: Notes,
) -> SizeModel | None:
    """None if the field data have too few diameters. Only a tally, of the kinds of composition, has any.

    `is_complete` says whether every stem of the plots was measured, and None leaves that to be recognised.
    """
    pairs = _usable(matched_pairs(matching, crowns), notes) if matching else None
    has_areas = crowns.is_whole.sum() >= max(_MOSTLY * crowns.has_height.sum(), 1)
    plots = plots_of_stems(matching, crowns, is_complete, notes) if matching and pairs and has_areas else None
    tallied = None
    if composition and composition.kind == CompositionKind.TALLY and has_areas:
        tallied = plots_of_tally(composition, crowns, traits[:, EDGE], is_complete, notes)
    if not has_areas and (pairs or composition):
        notes.warn("The trees lack crown areas or positions, so the stems hidden under them cannot be learned.")
    # The two may be the same plots, or have different calliper limits, so they are not pooled.
    if tallied and (not plots or len(tallied[0].hectares) > len(plots.hectares)):
        plots = tallied[0]
        # What a row stands for scales the stock, though it leaves the species' shares as they are.
        for doubt in composition.notes.doubts if composition and composition.notes else ():
            notes.doubt(doubt)
    are_matched = pairs is not None
    if tallied and not pairs:
        pairs = _usable(tallied[1], notes)
    if not pairs:
        return None
    return _model(pairs, are_matched, plots, crowns, traits, notes)


@one_blas_thread()
def learn_diameters(
    name: str,
    crowns: Crowns,
    diameter: np.ndarray,
    plots: np.ndarray | None = None,
    monitor: Monitor = LOG_ONLY,
) -> SizeModel | None:
    """From a table of matched trees alone, whose neighbours are unknown. None if it has too few diameters.

    `diameter` is in centimetres, with NaN where unknown. The trees of one name in `plots` are held out together.
    """
    notes, rows = Notes(monitor), np.flatnonzero((diameter > 0) & crowns.has_height)
    pairs = _usable(Pairs(name, rows, diameter[rows], None if plots is None else plots[rows]), notes)
    if not pairs:
        return None
    model = _model(pairs, True, None, crowns, own_traits(crowns), notes)
    for sentence in model.summary:
        notes.say(sentence)
    check_slenderness(model, crowns.height, diameter, notes)
    return model


def _usable(pairs: Pairs, notes: Notes) -> Pairs | None:
    if len(pairs.crown) < _FEWEST_TREES:
        if len(pairs.crown):
            notes.warn(f"Only {len(pairs.crown)} trees have a field diameter; learning sizes takes {_FEWEST_TREES}.")
        return None
    return pairs


def check_slenderness(model: SizeModel, height: np.ndarray, dbh: np.ndarray, notes: Notes) -> None:
    """Of the estimates, so that a stored model cannot hide a wrong unit. Saplings are slender in any."""
    rows = np.flatnonzero((dbh > 0) & (height > 0))
    if not len(rows):
        return
    rows = rows[height[rows] >= np.median(height[rows])]
    usual = np.median(100 * height[rows] / dbh[rows])
    if not _USUAL_SLENDERNESS[0] <= usual <= _USUAL_SLENDERNESS[1]:
        notes.doubt(
            f"By {model.source}, trees are {usual:.0f} times as tall as they are thick, where 40 to 120 is "
            "usual. All sizes are wrong unless its diameters are in centimetres; check DIAMETER_UNIT."
        )


def _model(
    pairs: Pairs, are_matched: bool, plots: FieldPlots | None, crowns: Crowns, traits: np.ndarray, notes: Notes
) -> SizeModel:
    known = np.isfinite(traits[pairs.crown]).mean(axis=0) >= _MOSTLY
    shapes = [shape for shape in _DIAMETER_SHAPES if shape.traits <= len(known) and known[: shape.traits].all()]
    curves = _fit_diameters(shapes, traits[pairs.crown], pairs.diameter)
    held_out = np.empty(len(pairs.crown))
    fold = _tree_folds(pairs, crowns)
    for number in np.unique(fold):
        notes.check()
        others = _fit_diameters(shapes, traits[pairs.crown[fold != number]], pairs.diameter[fold != number])
        held_out[fold == number] = diameters_at(others, traits[pairs.crown[fold == number]])
    spread = round(spread_of(pairs.diameter, held_out), 2)
    slips = np.count_nonzero(pairs.diameter > _SLIP * np.maximum(held_out, np.quantile(pairs.diameter, 0.9)))
    if slips:
        notes.warn(
            f"{slips:,} field stems are over {_SLIP:g} times as thick as their crowns and the other stems suggest. "
            "They are used as they are, so check the thickest for typing errors."
        )

    stock = _stock(plots, crowns, traits, notes) if plots else ()
    seen = traits[np.r_[pairs.crown, plots.crown] if plots else pairs.crown, : min(shapes[0].traits, EDGE)]
    lowest, highest = np.nanquantile(seen, [0.002, 0.998], axis=0)
    source = f"{len(pairs.crown):,} matched stems of" if are_matched else "the tally in"
    tested = slice(None, None, len(held_out) // _MOST_CROWNS + 1) if are_matched else slice(0)
    measured, held_out = pairs.diameter[tested].astype(float), held_out[tested]
    return SizeModel(f"{source} {_file_name(pairs.name)}", curves, spread, measured, held_out, lowest, highest, stock)


def _fit_diameters(shapes: list[Shape], traits: np.ndarray, diameter: np.ndarray) -> tuple[Curve, ...]:
    usable = (_thinned(np.flatnonzero(np.isfinite(traits[:, : shape.traits]).all(axis=1))) for shape in shapes)
    return tuple(fit_curve(shape, traits[rows], diameter[rows]) for shape, rows in zip(shapes, usable) if len(rows))


def _tree_folds(pairs: Pairs, crowns: Crowns) -> np.ndarray:
    """By plots, or else by blocks of neighbours."""
    count = _BLOCK_FOLDS if pairs.group is None or len(np.unique(pairs.group)) < 2 else _MOST_FOLDS
    return plan_folds(
        np.zeros(len(pairs.crown), np.int64), pairs.group, crowns.xy[pairs.crown], count, Notes(SILENT)
    ).fold


def _stock(plots: FieldPlots, crowns: Crowns, traits: np.ndarray, notes: Notes) -> tuple[StockModel, ...]:
    size, traits = len(plots.hectares), traits[plots.crown]
    if len(traits) < _FEWEST_CROWNS:
        notes.warn(f"The plots hold only {len(traits)} crowns; learning the hidden stems takes {_FEWEST_CROWNS}.")
        return ()
    notes.say(
        f"Every stem from {plots.smallest:g} cm on is taken to be measured on {plots.hectares.sum():.2f} ha of "
        f"{_file_name(plots.name)}, in {size:,} {'plot' if size == 1 else 'plots'} with {plots.stems.sum():,.0f} stems."
    )

    if traits[:, EDGE].mean() > _MANY_AT_EDGES:
        notes.say(
            "The cloud seems to end at the plots' edges, which cuts their crowns. On a cloud without such edges, these "
            "sizes can be off by up to a tenth more. Keep 15 m of cloud around each plot."
        )

    def totals(values: np.ndarray) -> np.ndarray:
        return np.stack([np.bincount(plots.plot, column, size) for column in values.T], axis=1)

    cylinders = plots.own * np.exp(traits[:, 0]) + plots.hidden_cylinders
    measured = totals(np.c_[plots.stems, plots.own + plots.hidden, cylinders])
    centres = np.stack([group_mean(plots.plot, axis, size) for axis in crowns.xy[plots.crown].T], axis=1)
    group = _groups(plots.group, centres)
    fold = group[plots.plot] % _MOST_FOLDS
    held_out, precision = np.empty((0, measured.shape[1])), None
    if fold.any():
        values = np.empty((len(fold), measured.shape[1]))
        for number in np.unique(fold):
            notes.check()
            values[fold == number] = _fit_stock(plots, traits, fold != number).at(traits[fold == number])
        held_out = totals(values)
        precision = precision_of(measured, held_out, group, centres)
    if precision and (width := np.ptp(centres, axis=0).max()) < 2 * _ONE_CLUSTER:
        notes.warn(
            f"All plots lie within {width:.0f} m, so their errors and the stands' intervals hold only for forest like "
            "that one stand. Measure plots in other stands too."
        )
    curves = _fit_stock(plots, traits, np.ones(len(fold), bool))
    return (StockModel(curves, plots.smallest, plots.hectares, measured, held_out, (precision,) if precision else ()),)


def _groups(names: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """Plots that share a name or lie close together are held out as one, as far as that leaves enough groups."""
    size, name = len(names), np.unique(names, return_inverse=True)[1]
    close = cKDTree(centres).query_pairs(_ONE_CLUSTER, output_type="ndarray")
    named = np.c_[np.arange(size), np.unique(name, return_index=True)[1][name]]
    for pairs in (np.r_[close, named], named, close):
        group = linked_groups(pairs[:, 0], pairs[:, 1], size)
        if group.max() + 1 >= _FEWEST_GROUPS:
            return group
    return np.arange(size, dtype=np.int64)


def _fit_stock(plots: FieldPlots, traits: np.ndarray, chosen: np.ndarray) -> StockCurves:
    rows = _thinned(np.flatnonzero(chosen))
    stems = fit_curve(_STEMS, traits[rows], plots.stems[rows])
    own = fit_curve(_OWN_BASAL_AREA, traits[rows], plots.own[rows])
    hidden = fit_curve(_HIDDEN_BASAL_AREA, traits[rows], plots.hidden[rows])
    as_tall_as_crowns = np.sum(hidden.at(traits[rows]) * np.exp(traits[rows, 0]))
    return StockCurves(stems, own, hidden, float(plots.hidden_cylinders[rows].sum() / as_tall_as_crowns))


def _thinned(rows: np.ndarray) -> np.ndarray:
    """Tallies of whole stands can hold far more crowns than a few dozen weights need."""
    return rows if len(rows) <= _MOST_CROWNS else np.random.default_rng(0).choice(rows, _MOST_CROWNS, replace=False)


def _file_name(name: str) -> str:
    """A model and its reports are passed on, so they name no folder."""
    return PureWindowsPath(name).name
