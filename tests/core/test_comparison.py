"""Sets of features are compared on the same folds, and the papers' rules can be fitted."""

import numpy as np
import pytest

from fw_species.core import ComparedClassifier, ComparisonSettings, FwSpeciesError, compare_features
from fw_species.core.features.subsets import matching_names
from fw_species.core.species.fuzzy import CLASSES, fit_fuzzy_rules, rule_probabilities
from fw_species.core.training.feature_sets import feature_sets

RANDOM = np.random.default_rng(0)
LABEL = RANDOM.integers(0, 3, 360)
SPECIES = np.array(["Fagus sylvatica", "Picea abies", "Larix decidua"])[LABEL]
PLOTS = np.arange(360) % 12


def noise():
    return RANDOM.normal(size=360)


def compared(features, sets="", species=SPECIES, **settings):
    return compare_features(features, species, ComparisonSettings(sets, repeats=2, **settings), plots=PLOTS)


def test_the_answer_says_what_waveforms_and_wavelengths_add():
    features = {"radius_10": noise() + 3 * (LABEL == 0), "int_mean": noise(), "int_mean_1064": noise()}
    comparison = compared(features | {"ew_mean": noise() + 3 * (LABEL == 1)})
    assert "the waveform features add +" in comparison.answer and "wavelengths add nothing certain" in comparison.answer
    sets = {one.name: one for one in comparison.sets}
    gain, low, high = comparison.difference(sets["All features"], sets["Without waveform features"])
    assert 0.15 < low < gain < high < 0.4
    columns = comparison.columns
    assert columns["recall_Fagus sylvatica"][list(sets).index("Geometry alone")] > 0.8


def test_labels_that_follow_the_plots_alone_give_chance():
    by_plot = np.array(["fir", "oak"])[PLOTS % 2]
    of_plots = {f"f{number}": RANDOM.normal(size=12)[PLOTS] + 0.01 * noise() for number in range(30)}
    (result,) = compared(of_plots, "f*", by_plot, classifier=ComparedClassifier.NEAREST_NEIGHBOUR).sets
    assert result.accuracy.overall[1] < 0.5


@pytest.mark.parametrize("classifier", list(ComparedClassifier)[:9])
def test_each_classifier_finds_the_set_that_tells(classifier):
    features = {"a": noise() + 5 * LABEL, "b": noise()}
    good, bad = compared(features, "good = a; b", classifier=classifier, folds=2).sets
    assert (good.name, bad.name) == ("good", "b") and good.accuracy.overall[0] > 0.93 > 0.45 > bad.accuracy.overall[0]


def test_korpelas_preset_subsamples_and_leaves_the_controls_out():
    features = {f"m_{name}_{wave}": noise() + LABEL for name in ("pA", "SZA") for wave in (1064, 1550)}
    comparison = compared(features, "Korpela2023", folds=2)
    both = next(one for one in comparison.sets if one.name == "F-test, all wavelengths")
    assert both.features == ("m_pA_1064", "m_pA_1550") and list(both.by_training_share) == [0.9, 0.8, 0.5, 0.2]
    assert matching_names(list(features), "m_*") == list(both.features)
    assert matching_names(list(features), "m_SZA*") == ["m_SZA_1064", "m_SZA_1550"]


def test_fitted_rules_beat_the_papers_on_another_scale():
    features = {
        "bcs_mean": 0.02 + 0.002 * noise() + 0.008 * (LABEL > 0),
        "d50_ground": 0.7 + 0.05 * noise(),
        "ew_spread": 0.3 + 0.03 * noise() + 0.15 * (LABEL == 2),
    }
    published, fitted, *_ = compared(features, "hollaus").sets
    assert published.accuracy.overall[0] < 0.4 and fitted.accuracy.overall[0] > 0.9
    values = np.column_stack(list(features.values()))
    rules = fit_fuzzy_rules(values, np.array(CLASSES)[LABEL])
    assert np.mean(rules.cross_section) == pytest.approx(0.024, abs=0.001)
    assert rules.width_deviation == pytest.approx(0.375, abs=0.03)
    assert np.mean(rule_probabilities(values, rules).argmax(axis=1) == LABEL) > 0.93


@pytest.mark.parametrize(
    ("text", "words"),
    [("a = x*", "No field fits x"), ("korpela", "none of the features"), ("a = height; a = d50", "one name")],
)
def test_a_set_that_cannot_be_made_is_refused(text, words):
    with pytest.raises(FwSpeciesError, match=words):
        feature_sets(text, ["height", "d50"])
