"""Beech, spruce or larch by rules, without training (Hollaus et al. 2009, section 3.3)."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from ..errors import FwSpeciesError
from ..features.table import feature_matrix
from ..notes import Notes
from .estimates import Species
from .settings import FuzzyRules

CLASSES = ("beech", "spruce", "larch")
FEATURES = ("bcs_mean", "d50_ground", "d50", "ew_sd")

_LEAST, _MOST = 0.05, 0.95
_FACTOR, _D50_MARGIN = 3.0, 0.2


def apply_fuzzy_rules(features: Mapping[str, np.ndarray], notes: Notes, rules: FuzzyRules = FuzzyRules()) -> Species:
    """Tells beech, spruce and larch apart by the rules of Hollaus et al. (2009), without training.

    Args:
        features: Columns by name, with NaN for NULL: bcs_mean in m², d50_ground or d50, and ew_sd in nanoseconds.
        notes: Takes the facts and warnings.
        rules: The thresholds.

    Example:
        >>> names = apply_fuzzy_rules(leaf_off_features, Notes(Monitor())).names
    """
    has_ground = "d50_ground" in features and ("d50" not in features or np.isfinite(features["d50_ground"]).any())
    used = ("bcs_mean", "d50_ground" if has_ground else "d50", "ew_sd")
    missing = [name for name in used if name not in features]
    if missing:
        raise FwSpeciesError(
            f"The fuzzy rules need the features {', '.join(missing)}, which come from echoes with a width and a "
            "cross-section; calibrate with a reference, then compute the Hollaus group."
        )
    for name, (low, high) in (("cross-section", rules.cross_section), ("d50", rules.d50)):
        if not low < high:
            raise FwSpeciesError(f"The {name} of beech, {low:g}, is not below that of conifers, {high:g}; lower it.")
    cross_section, d50, deviation = values = feature_matrix(features, used, slice(None)).T
    conifer = (
        np.interp(cross_section, rules.cross_section, (_LEAST, _MOST)) + np.interp(d50, rules.d50, (_LEAST, _MOST))
    ) / 2
    larch = deviation > rules.width_deviation
    probabilities = np.c_[1 - conifer, conifer * ~larch, conifer * larch]
    probabilities[np.isnan(values).any(axis=0)] = np.nan
    notes.say("Hollaus's own thresholds hold for calibrated leaf-off data near 1550 nm, and these three species only.")
    if not has_ground:
        notes.warn(
            "The trees have no d50_ground, so d50 is used.",
            "Unless it counts ground hits, raise its thresholds.",
            code="d50_without_ground",
        )
    ranges = (
        (rules.cross_section[0] / _FACTOR, rules.cross_section[1] * _FACTOR),
        (rules.d50[0] - _D50_MARGIN, rules.d50[1] + _D50_MARGIN),
        (rules.width_deviation / _FACTOR, rules.width_deviation * _FACTOR),
    )
    outside = []
    for name, column, (low, high) in zip(used, values, ranges):
        known = column[np.isfinite(column)]
        if len(known) and max(np.mean(known < low), np.mean(known > high)) > 0.75:
            outside.append("{} is mostly {:.3g} to {:.3g}".format(name, *np.quantile(known, [0.1, 0.9])))
    species = Species(CLASSES, probabilities, notes=notes)
    species.note_counts()
    if outside:
        notes.doubt(
            f"The data lie outside the range of the rules: {'; '.join(outside)}.",
            "Do not rely on the labels; set the thresholds for this survey, or train a classifier.",
            code="outside_fuzzy_rules",
        )
    return species
