"""Checks the size of the crowns against a field reference, and corrects it if that also helps in cross-validation."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import cKDTree

from ..crowns.tree_table import TreeTable
from ..errors import FileError
from ..field.field_data import FieldData
from ..field.matching.match import match_reference
from ..field.matching.outcome import Matching
from ..field.matching.settings import MatchSettings
from ..geometry import polygon_area
from ..monitor import SILENT
from ..notes import Notes
from ..validation.folds import plan_folds

TRIAL_SCALES = (1.0, 0.5, 0.7, 1.5, 2.2)
"""The first is the default, and wins a tie."""

_FEWEST_STEMS = 20
_MOST_FOLDS = 10
_LEAST_GAIN = 0.02
"""In F1. A gain must also be twice its standard error."""
_RESAMPLINGS = 200
# With more false trees than this at the best size, the reference is a sample of the trees, which says nothing of size.
_MOST_FALSE = 0.3
_SAME_AREA = 2.0
"""A crown fits a drawn one if their areas differ by less than this factor."""


@dataclass(frozen=True)
class CrownSize:
    """For each row of the reference, `found_held_out` is 1 if its tree was found at a scale chosen without its plot.

    It is 0 if not, and NaN for a row that took no part. It is None if the scale stays 1.
    """

    scale: float = 1.0
    found_held_out: np.ndarray | None = None


def choose_crown_size(
    trials: Mapping[float, TreeTable], reference: FieldData, settings: MatchSettings, notes: Notes
) -> CrownSize:
    """`trials` has the trees around some or all of the reference, for each of the `TRIAL_SCALES`."""
    try:
        matchings = _matchings(trials, reference, settings, notes)
    except FileError:
        # The real matching will report it.
        return CrownSize()
    rows = np.flatnonzero(np.all([matching.findable for matching in matchings], axis=0))
    if len(rows) < _FEWEST_STEMS:
        notes.say(f"The crown size is not checked, since that needs {_FEWEST_STEMS} trees of the reference.")
        return CrownSize()
    fits = np.array([_fits(matching)[rows] for matching in matchings])
    false = np.array([_false_trees_beside(matching, rows) for matching in matchings])
    best = int(_f1(fits, false).argmax())
    if false[best].sum() > _MOST_FALSE * (false[best].sum() + fits[best].sum()):
        notes.say("The crown size is not checked, since many trees within the plots have no stem in the reference.")
        return CrownSize()

    fold = _fold_of(matchings[0], rows)
    chosen = np.zeros(len(rows), np.int64)
    for number in np.unique(fold):
        chosen[fold == number] = _f1(fits[:, fold != number], false[:, fold != number]).argmax()
    held_out = chosen, np.arange(len(rows))
    before, after = _f1(fits[0], false[0]), _f1(fits[held_out], false[held_out])
    checked = f"Checked the crown size against {len(rows):,} trees of the reference"
    if best == 0 or after - before < max(_LEAST_GAIN, 2 * _error_of_gain(fits, false, chosen)):
        notes.say(f"{checked}: no other CROWN_SCALE is clearly better than 1, which gives an F1 of {before:.2f}.")
        return CrownSize()
    notes.say(
        f"{checked}, and corrected it to CROWN_SCALE {TRIAL_SCALES[best]:g}. "
        f"In cross-validation by plot, that raises the F1 of the detection from {before:.2f} to {after:.2f}."
    )
    found = np.full(len(reference.stems.row), np.nan)
    found[rows] = np.array([matching.detected[rows] for matching in matchings])[held_out]
    return CrownSize(TRIAL_SCALES[best], found)


def _matchings(
    trials: Mapping[float, TreeTable], reference: FieldData, settings: MatchSettings, notes: Notes
) -> list[Matching]:
    """The plots are shifted once, so that all scales meet the same positions. The real matching does the talking."""
    first = match_reference(trials[TRIAL_SCALES[0]], reference, settings, SILENT)
    stems = replace(first.stems, xy=first.stem_xy, polar=None)
    if stems.crowns:
        steps = np.nan_to_num(first.stem_xy - first.stems.xy)
        moved = (tuple(ring + step for ring in rings) for rings, step in zip(stems.crowns, steps))
        stems = replace(stems, crowns=tuple(moved))
    placed = replace(reference, stems=stems)
    matchings = [first]
    for scale in TRIAL_SCALES[1:]:
        notes.check()
        matchings.append(match_reference(trials[scale], placed, replace(settings, max_shift=0), SILENT))
    return matchings


def _fits(matching: Matching) -> np.ndarray:
    """For each row of the reference. Any sliver of a drawn crown would be detected, so its size must fit too."""
    if not matching.stems.crowns:
        return matching.detected
    drawn = np.array([polygon_area(rings) for rings in matching.stems.crowns])
    found = matching.trees.crown_area[matching.stem_partner]
    return matching.detected & (found < _SAME_AREA * drawn) & (drawn < _SAME_AREA * found)


def _false_trees_beside(matching: Matching, rows: np.ndarray) -> np.ndarray:
    """Each counts for the nearest of these stems. Crowns are drawn for a few trees only, so none is false there."""
    if matching.stems.crowns:
        return np.zeros(len(rows), np.int64)
    nearest = cKDTree(matching.stem_xy[rows]).query(matching.trees.top[matching.is_false])[1]
    return np.bincount(nearest, minlength=len(rows))


def _f1(fits: np.ndarray, false: np.ndarray) -> np.ndarray:
    found = fits.sum(axis=-1)
    return 2 * found / (fits.shape[-1] + found + false.sum(axis=-1))


def _error_of_gain(fits: np.ndarray, false: np.ndarray, chosen: np.ndarray) -> float:
    """The standard error of what the `chosen` scale of each stem adds to the F1, from resampling the stems."""
    drawn = np.random.default_rng(0).integers(len(chosen), size=(_RESAMPLINGS, len(chosen)))
    gain = _f1(fits[chosen[drawn], drawn], false[chosen[drawn], drawn]) - _f1(fits[0, drawn], false[0, drawn])
    return float(gain.std())


def _fold_of(matching: Matching, rows: np.ndarray) -> np.ndarray:
    plots = np.full(len(matching.stem_xy), "", object)
    for plot in matching.plots:
        plots[plot.rows] = plot.name
    one_class = np.zeros(len(rows), np.int64)
    return plan_folds(one_class, plots[rows].astype(str), matching.stem_xy[rows], _MOST_FOLDS, Notes(SILENT)).fold
