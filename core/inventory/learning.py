"""Learns sizes from field diameters, and tests them by cross-validation."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..blas import one_blas_thread
from ..crowns.tree_table import TreeTable
from ..field.field_data import FieldData
from ..field.matching.outcome import Matching
from ..monitor import LOG_ONLY, SILENT, Monitor
from ..notes import Notes
from ..stored_findings import TREES
from ..validation.folds import plan_folds
from .allometry import AllometricModel, ModelForm, fit_allometric_model
from .canopy_covariates import CanopyCovariates
from .covariates import COVARIATES, CROWN_COVARIATES, EDGE, crown_covariates
from .diameter_classes import spread_of
from .size_model import SizeModel, diameters_at
from .stem_maps import matched_pairs, share_stems_among_crowns
from .stems_by_crown import Pairs, StemsByCrown
from .stock_learning import MOST_CROWNS, MOST_FOLDS, learn_stock, thinned
from .tallies import share_tally_among_crowns

# From the most covariates to the fewest. Nothing here is tuned in a run, so cross-validation is a fair test.
_DIAMETER_FORMS = (
    ModelForm((0.8, 0.2), len(COVARIATES), 2, 1.0),
    ModelForm((0.8, 0.2), len(CROWN_COVARIATES), 0, 0.3),
    ModelForm((1.0,), 1, 0, 0.3),
)

_FEWEST_TREES, _BLOCK_FOLDS, _MOSTLY = 10, 5, 0.9
_USUAL_SLENDERNESS, _SLIP = (15, 200), 3.0


@dataclass(frozen=True)
class FieldSizes:
    """What field data tell of the mapped trees: the diameters of some, and all that stands in whole plots."""

    pairs: Pairs
    plots: StemsByCrown | None


def field_sizes(
    trees: TreeTable, covariates: np.ndarray, matching: Matching | None, tally: FieldData | None, notes: Notes
) -> FieldSizes | None:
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
    return FieldSizes(pairs, plots)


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
    model = learn_sizes(FieldSizes(pairs, None), trees, crown_covariates(trees), None, notes)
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


def learn_sizes(
    known: FieldSizes, trees: TreeTable, covariates: np.ndarray, canopy: CanopyCovariates | None, notes: Notes
) -> SizeModel:
    pairs, plots = known.pairs, known.plots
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

    stock = learn_stock(plots, trees, covariates, canopy, notes) if plots else None
    seen_crowns = np.r_[pairs.crown, plots.crown] if plots else pairs.crown
    seen = covariates[seen_crowns, : min(forms[0].covariates, EDGE)]
    lowest, highest = np.nanquantile(seen, [0.002, 0.998], axis=0)
    tested = slice(None, None, len(held_out) // MOST_CROWNS + 1)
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
        stock=(stock,) if stock else (),
        has_fitted_volume=True,
    )


def _fit_diameters(forms: list[ModelForm], covariates: np.ndarray, diameter: np.ndarray) -> tuple[AllometricModel, ...]:
    equations = []
    for form in forms:
        rows = thinned(np.flatnonzero(np.isfinite(covariates[:, : form.covariates]).all(axis=1)))
        if len(rows):
            equations.append(fit_allometric_model(form, covariates[rows], diameter[rows]))
    return tuple(equations)


def _tree_folds(pairs: Pairs, trees: TreeTable) -> np.ndarray:
    """By plots, or else by blocks of neighbours."""
    count = _BLOCK_FOLDS if pairs.group is None or len(np.unique(pairs.group)) < 2 else MOST_FOLDS
    one_class = np.zeros(len(pairs.crown), np.int64)
    return plan_folds(one_class, pairs.group, trees.top[pairs.crown], count, Notes(SILENT)).fold
