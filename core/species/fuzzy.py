"""Beech, spruce or larch by rules, without training (Hollaus et al. 2009, section 3.3)."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from ..errors import FwSpeciesError
from ..features.table import feature_matrix
from ..field.species_names import genus_of, leaf_type_of
from ..notes import Notes
from .estimates import Species
from .settings import FuzzyRules

CLASSES = ("beech", "spruce", "larch")
FEATURES = ("bcs_mean", "d50_ground", "d50", "ew_spread", "ew_sd")

_LEAST, _MOST = 0.05, 0.95
_FACTOR, _D50_MARGIN = 3.0, 0.2
_FEWEST_TO_FIT = 5


def used_features(features: Mapping[str, np.ndarray]) -> tuple[str, str, str]:
    """Those of the cross-section, d50 and the echo width. Tables of earlier releases or other programs have fewer."""

    def better_of(better: str, other: str) -> str:
        is_usable = better in features and (other not in features or np.isfinite(features[better]).any())
        return better if is_usable or other not in features else other

    used = ("bcs_mean", better_of("d50_ground", "d50"), better_of("ew_spread", "ew_sd"))
    missing = [name for name in used if name not in features]
    if missing:
        raise FwSpeciesError(
            f"The fuzzy rules need the features {', '.join(missing)}, which come from echoes with a width and a "
            "cross-section; calibrate with a reference, then compute the Hollaus group."
        )
    return used


def rule_probabilities(values: np.ndarray, rules: FuzzyRules) -> np.ndarray:
    """Of the `CLASSES`, from a row of the `used_features` for each tree."""
    cross_section, d50, deviation = values.T
    by_cross_section = np.interp(cross_section, rules.cross_section, (_LEAST, _MOST))
    conifer = (by_cross_section + np.interp(d50, rules.d50, (_LEAST, _MOST))) / 2
    larch = deviation > rules.width_deviation
    probabilities = np.c_[1 - conifer, conifer * ~larch, conifer * larch]
    probabilities[np.isnan(values).any(axis=1)] = np.nan
    return probabilities


def rule_classes(species: np.ndarray) -> np.ndarray:
    """Any broadleaf counts as beech, and any conifer but larch as spruce. Empty for a name that is not known."""
    of_name = {}
    for name in set(species.tolist()):
        by_leaf_type = {"conifer": "spruce", "broadleaf": "beech"}.get(leaf_type_of(name), "")
        of_name[name] = "larch" if genus_of(name).lower() == "larix" else by_leaf_type
    return np.array([of_name[name] for name in species.tolist()], str)


def fit_fuzzy_rules(values: np.ndarray, classes: np.ndarray, fewest: int = _FEWEST_TO_FIT) -> FuzzyRules:
    """From the `used_features` and `rule_classes` of labelled trees, as the paper read them off its scatter plots."""
    is_known = np.isfinite(values).all(axis=1)
    is_beech, is_spruce, is_larch = (is_known & (classes == name) for name in CLASSES)
    is_conifer = is_spruce | is_larch
    if min(is_beech.sum(), is_conifer.sum()) < fewest:
        problem = f"at least {fewest} conifers and as many broadleaves with features, not"
        raise FwSpeciesError(f"Fitting the rules needs {problem} {is_conifer.sum()} and {is_beech.sum()}; label more.")
    cross_section, d50 = (_ramp(column[is_beech], column[is_conifer]) for column in values.T[:2])
    width = values[:, 2]
    if is_larch.any() and is_spruce.any():
        return FuzzyRules(cross_section, d50, _best_threshold(width[is_spruce], width[is_larch])[0])
    return FuzzyRules(cross_section, d50, 0.0 if is_larch.any() else 2 * float(np.nanmax(width)))


def _best_threshold(low: np.ndarray, high: np.ndarray) -> tuple[float, float]:
    """With the share of the `low` under it, less that of the `high`."""
    ordered = np.unique(np.r_[low, high])
    between = (ordered + np.r_[ordered[1:], ordered[-1]]) / 2
    gain = np.searchsorted(np.sort(low), between) / len(low) - np.searchsorted(np.sort(high), between) / len(high)
    return float(between[gain.argmax()]), float(gain.max())


def _ramp(beech: np.ndarray, conifer: np.ndarray) -> tuple[float, float]:
    """Around the best threshold. It is the wider, and so counts the less, the worse that parts the two."""
    threshold, gain = _best_threshold(beech, conifer)
    half = max(np.sqrt((beech.var() + conifer.var()) / 2), 1e-9) / max(gain, 0.05) ** 2
    return threshold - float(half), threshold + float(half)


def apply_fuzzy_rules(
    features: Mapping[str, np.ndarray], notes: Notes, rules: FuzzyRules = FuzzyRules(), is_fitted: bool = False
) -> Species:
    """Tells beech, spruce and larch apart by the rules of Hollaus et al. (2009), without training.

    Args:
        features: Columns by name, with NaN for NULL: bcs_mean in m², d50_ground or d50, and ew_spread or ew_sd in ns.
        notes: Takes the facts and warnings.
        rules: The thresholds.
        is_fitted: Whether they are from this survey, so that its values need not be checked against them.

    Example:
        >>> names = apply_fuzzy_rules(leaf_off_features, Notes(Monitor())).names
    """
    used = used_features(features)
    for name, (low, high) in (("cross-section", rules.cross_section), ("d50", rules.d50)):
        if not low < high:
            raise FwSpeciesError(f"The {name} of beech, {low:g}, is not below that of conifers, {high:g}; lower it.")
    values = feature_matrix(features, used, slice(None)).T
    probabilities = rule_probabilities(values.T, rules)
    if rules == FuzzyRules():
        notes.say(
            "Hollaus's own thresholds hold for calibrated leaf-off data near 1550 nm, and these three species only."
        )
    if "d50" in used:
        notes.warn(
            "The trees have no d50_ground, so d50 is used.",
            "Unless it counts ground hits, raise its thresholds.",
            code="d50_without_ground",
        )
    if "ew_sd" in used:
        notes.warn(
            "The trees have no ew_spread, so ew_sd is used. That grows with the noise, and makes too many larches.",
            "Compute the features again.",
            code="width_with_noise",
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
    species.note_counts(is_fitted)
    if outside and not is_fitted:
        notes.doubt(
            f"The data lie outside the range of the rules: {'; '.join(outside)}.",
            "Do not rely on the labels; set the thresholds for this survey, or train a classifier.",
            code="outside_fuzzy_rules",
        )
    return species
