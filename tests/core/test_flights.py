import numpy as np
import pytest

from fw_species.core import Classifier, Notes, TrainingSettings, apply_model, estimate_kinds, train_classifier
from fw_species.core.features.subsets import gains_of
from fw_species.core.model.model_file import load_model, save_model
from fw_species.core.species.leaf_types import BRIGHTNESS, shipped_rule

LIT = ("int_mean", "int_top_4", "int_p50")


def survey(fir_share, gain=1.0, points=200, seed=0, size=300):
    """Fir is 30 % brighter than spruce. Its shape tells less, and one measure of it follows the density."""
    rng = np.random.default_rng(seed)
    is_fir = rng.random(size) < fir_share
    level = gain * np.where(is_fir, 130, 100) * rng.lognormal(0, 0.07, size)
    features = {name: level * rng.lognormal(0, 0.02, size) for name in LIT}
    features |= {name: rng.normal(is_fir * 0.9, 1) for name in ("rel_sd", "cone_slope", "cone_tip")}
    features["echo_ratio"] = rng.normal(is_fir * 1.5 + 3 * np.log(200 / points), 1)
    about = {"points": np.full(size, points), "rel_width": np.full(size, 0.1), "height": np.full(size, 20.0)}
    return features | about, np.where(is_fir, "fir", "spruce")


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    features, species = survey(0.5)
    features = {name: values for name, values in features.items() if name != "points"}
    density, plots = np.full(300, 200 / (4 * np.pi)), np.arange(300) % 6
    trained = train_classifier(
        features,
        species,
        TrainingSettings(Classifier.ELASTIC_NET, folds=3, selected_features=7),
        plots=plots,
        density=density,
    )
    path = tmp_path_factory.mktemp("flights") / "a.fwmodel"
    save_model(trained.model, path)
    return load_model(path)


@pytest.mark.parametrize("fir_share", [0, 0.2, 0.5, 1])
@pytest.mark.parametrize("gain", [0.5, 1 / 1.3, 1.3, 2])
def test_a_gain_is_corrected_whatever_the_mix(model, monitor, fir_share, gain):
    features, species = survey(fir_share, gain, seed=1)
    found = apply_model(model, features, monitor)
    unchanged = apply_model(model, survey(fir_share, seed=1)[0])
    assert np.mean(found.names == species) > np.mean(unchanged.names == species) - 0.03 > 0.9 and found.supported
    said = float(monitor.warnings[0].split()[2])
    assert said == pytest.approx(gain, rel=0.03) and "gain_corrected" in monitor.codes


@pytest.mark.parametrize("fir_share", [0, 0.5, 1])
def test_a_pure_stand_or_another_mix_is_no_gain(model, monitor, fir_share):
    apply_model(model, survey(fir_share, seed=2)[0], monitor)
    assert not monitor.warnings


def test_what_follows_the_density_is_set_aside_in_a_sparse_survey(model, monitor):
    features, species = survey(0.5, points=50, seed=3)
    assert np.mean(apply_model(model, features, monitor).names == species) > 0.93
    assert "0.25 times the density" in monitor.log and "1 features that follow" in monitor.log
    del features["points"]
    assert np.mean(apply_model(model, features).names == species) < 0.85


def test_only_absolute_intensities_follow_a_gain():
    assert [gains_of(name) for name in ("int_top_1", "int_top_1_1064", "cov_1550_1064")] == [
        ("",),
        ("_1064",),
        ("_1550", "_1064"),
    ]
    assert gains_of("m_eCROWN_1550") and not any(map(gains_of, ("int_cv", "local_p50", "m_FWHM_1550", "Int.mean")))


def crowns(is_conifer, is_bright, seed=0):
    """Their shapes tell the kind only about three times in four."""
    rng, rule = np.random.default_rng(seed), shipped_rule()
    odds = rng.normal(np.where(is_conifer, 0.9, -0.9), 1.3)
    # All features deviate a little, each in the direction of its slope.
    scaled = np.outer(odds - rule.offset, rule.slopes / (rule.slopes @ rule.slopes))
    values = rule.scaling.centre + 3 * np.sinh(scaled / 3) * rule.scaling.spread
    features = dict(zip(rule.features, values.T)) | {"height": np.full(len(odds), 20.0)}
    return features | {name: rng.normal(is_bright * 1.0, 0.5) for name in BRIGHTNESS}


@pytest.mark.parametrize("conifers_are_bright", [True, False])
def test_brightness_refines_the_rule_whichever_kind_is_brighter(monitor, conifers_are_bright):
    is_conifer = np.arange(400) % 3 == 0
    species = estimate_kinds(crowns(is_conifer, is_conifer == conifers_are_bright), Notes(monitor))
    assert np.mean((species.names == "conifer") == is_conifer) > 0.95 and species.supported


@pytest.mark.parametrize("kind", ["conifer", "broadleaf"])
def test_a_pure_stand_of_bright_and_dark_trees_stays_pure(monitor, kind):
    features = crowns(np.full(400, kind == "conifer"), np.arange(400) % 2 == 0)
    assert np.mean(estimate_kinds(features, Notes(monitor)).names == kind) > 0.95


@pytest.mark.parametrize("count", [0, 5])
def test_a_few_trees_get_a_warning(monitor, count):
    species = estimate_kinds(crowns(np.ones(count, bool), np.ones(count)), Notes(monitor))
    assert len(species.names) == count and not species.supported and "too few trees" in monitor.log


@pytest.mark.parametrize("names", [("int_mean",), ("int_mean", "cone_slope"), ("image_1of1",)])
@pytest.mark.parametrize("classifier", [Classifier.BEST, Classifier.ELASTIC_NET])
def test_a_single_feature_of_any_kind_is_enough(names, classifier):
    features, species = survey(0.5, size=90)
    features = {name: features.get(name, features["int_mean"]) for name in names}
    trained = train_classifier(features, species, TrainingSettings(classifier, folds=2), plots=np.arange(90) % 4)
    assert np.mean(apply_model(trained.model, features).names == species) > 0.85


def test_another_mix_of_species_does_not_cost_a_sparse_survey_its_features(model, monitor):
    features, _ = survey(0.95, seed=3)
    features["points"] = features["points"] / 4
    apply_model(model, features, monitor)
    assert "so 0 features that follow" in monitor.log
