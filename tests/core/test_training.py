import re

import numpy as np
import pytest
from builders import labelled_trees
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.neighbors import KNeighborsClassifier, NearestCentroid

from fw_species.core.errors import CancelledError, FwSpeciesError
from fw_species.core.features.settings import CrownBase, FeatureGroup
from fw_species.core.features.subsets import feature_subsets, settings_for
from fw_species.core.model.applying import apply_model
from fw_species.core.notes import Notes
from fw_species.core.reports.page import write_page
from fw_species.core.reports.training_sections import training_sections
from fw_species.core.species.learners.distances import nearest_centre, nearest_neighbours
from fw_species.core.species.learners.forest import random_forest
from fw_species.core.species.learners.gaussians import fit_gaussians
from fw_species.core.species.learners.logistic import fit_logistic, forward_order
from fw_species.core.species.learners.sample import Sample
from fw_species.core.species.settings import Balance, Classifier, TrainingSettings
from fw_species.core.training.train import train_classifier
from fw_species.core.validation.folds import plan_folds

QDA = TrainingSettings(Classifier.QDA_BY_F_TEST, repeats=0)


def sample_of(values, label):
    return Sample(values, label, label.max() + 1, False, lambda: None)


@pytest.fixture
def sample():
    features, species, _ = labelled_trees(150)
    return sample_of(np.column_stack(list(features.values())), np.unique(species, return_inverse=True)[1])


@pytest.mark.parametrize("classifier", Classifier)
def test_each_classifier_learns_and_its_accuracy_holds_on_new_trees(classifier):
    features, species, plots = labelled_trees(240)
    training = train_classifier(features, species, TrainingSettings(classifier, folds=3, repeats=1), plots=plots)
    features, species, _ = labelled_trees(3000, seed=1)
    found = apply_model(training.model, features)
    right = np.mean(found.names == species)
    assert right > 0.7 and training.accuracy.overall[1] - 0.02 < right < training.accuracy.overall[2] + 0.02
    assert found.probabilities.sum(axis=1) == pytest.approx(1) and found.supported and found.unusual.mean() < 0.04
    # Calibrated: sure trees are right as often as they claim, and so are doubtful ones.
    sure = found.probabilities.max(axis=1)
    for part in np.array_split(np.argsort(sure), 2):
        assert sure[part].mean() == pytest.approx(np.mean((found.names == species)[part]), abs=0.09)


def test_plain_arrays_predict_as_scikit_learn_does(sample):
    new = np.random.default_rng(5).normal(size=(200, sample.values.shape[1]))
    shares = sample.counts / sample.counts.sum()
    forest = RandomForestClassifier(25, random_state=0, max_samples=150).fit(sample.values, sample.label)
    votes = (np.exp(random_forest(sample, 25)[0].log_likelihood(new)) - 0.05) * shares
    assert votes == pytest.approx(forest.predict_proba(new))
    votes = (np.exp(nearest_neighbours(sample, [5])[0].log_likelihood(new)) - 0.1) * shares
    assert votes == pytest.approx(KNeighborsClassifier(5).fit(sample.values, sample.label).predict_proba(new))
    centres = NearestCentroid().fit(sample.values, sample.label)
    assert np.array_equal(nearest_centre(sample)[0].log_likelihood(new).argmax(axis=1), centres.predict(new))
    ridge = LogisticRegression(C=1 / (0.05 * 150), tol=1e-8, max_iter=1000).fit(sample.values, sample.label)
    assert pytest.approx(ridge.coef_, abs=0.01) == fit_logistic(sample, sample.values, 0.05)[0][:-1].T


def test_elastic_net_sets_useless_slopes_to_zero(sample):
    slopes = fit_logistic(sample, sample.values, 0.05, 0.1)[0][:-1]
    assert slopes[:3].any(axis=1).all() and not slopes[3:].any()


def test_forward_selection_passes_over_copies_and_finds_what_helps_only_in_company():
    rng = np.random.default_rng(0)
    label, size = rng.integers(0, 2, 300), rng.normal(size=300)
    values = rng.normal(size=(300, 400))
    values[:, 7], values[:, 300] = label + size + 0.2 * values[:, 7], size
    values[:, 8] = values[:, 7]
    assert forward_order(sample_of(values, label), 2).tolist() == [7, 300]


def test_a_mixture_fits_a_class_of_two_kinds():
    rng = np.random.default_rng(0)
    label = np.arange(400) % 2
    values = (rng.normal(0, 0.3, 400) + np.arange(400) % 4)[:, None]
    one, two = (
        fit_gaussians(sample_of(values, label), np.array([0]), parts).log_likelihood(values) for parts in (1, 2)
    )
    assert np.mean(one.argmax(axis=1) == label) < 0.7 and np.mean(two.argmax(axis=1) == label) > 0.85


@pytest.mark.parametrize("classifier", [Classifier.BEST, Classifier.ELASTIC_NET, Classifier.QDA_BY_F_TEST])
@pytest.mark.slow
def test_selection_among_many_random_features_does_not_leak(classifier, monitor):
    rng = np.random.default_rng(3)
    features, species = {f"f{n}": rng.normal(size=90) for n in range(1000)}, np.array(["a", "b"] * 45)
    settings = TrainingSettings(classifier, folds=3, selected_features=10, repeats=0)
    assert train_classifier(features, species, settings, monitor=monitor).accuracy.overall[0] < 0.65
    assert "not clearly better than guessing" in monitor.log and "neither plots nor positions" in monitor.log


def test_knowing_the_plot_is_no_accuracy():
    """Each plot is of one species and has its own features, so only a leak could predict it."""
    rng, plot = np.random.default_rng(0), np.repeat(np.arange(30), 8)
    features = {f"f{n}": rng.normal(size=30)[plot] + rng.normal(0, 0.05, 240) for n in range(8)}
    species, nearest = np.array(["a", "b"])[plot % 2], TrainingSettings(Classifier.NEAREST_NEIGHBOURS)
    xy = 200.0 * np.c_[plot % 6, plot // 6] + rng.uniform(0, 15, (240, 2))
    assert train_classifier(features, species, nearest, plots=np.arange(240) % 10).accuracy.overall[0] > 0.95
    for held_out in ({"plots": plot}, {"xy": xy}):
        assert train_classifier(features, species, nearest, **held_out).accuracy.overall[0] < 0.7


def test_one_stand_is_cut_into_compact_blocks(monitor):
    xy = np.random.default_rng(0).uniform(0, 100, (400, 2))
    folds = plan_folds(np.arange(400) % 3, np.full(400, "one"), xy, 5, Notes(monitor))
    assert np.bincount(folds.fold).tolist() == [80] * 5 and "plots_not_used" in monitor.codes
    assert all(np.ptp(xy[folds.group == block], axis=0).prod() < 1300 for block in range(10))


def test_two_pure_plots_of_each_species_are_enough():
    rng, plot = np.random.default_rng(0), np.arange(80) % 4
    features = {"a": rng.normal(size=80) + 8 * (plot % 2)}
    training = train_classifier(features, plot % 2, TrainingSettings(Classifier.NEAREST_NEIGHBOURS), plots=plot)
    assert training.accuracy.overall[0] == 1 and training.validated.held_out.max(axis=1).mean() > 0.9


def test_a_model_recognises_its_training_trees_only():
    features, species, plots = labelled_trees(100)
    training = train_classifier(features, species, QDA, plots=plots)
    saved = {name: np.r_[values.round(13), labelled_trees(500, 1)[0][name]] for name, values in features.items()}
    assert apply_model(training.model, saved).held_out.tolist() == [*training.held_out_names, *[""] * 500]


def test_two_plots_are_held_out_in_turn():
    features, species, _ = labelled_trees(120)
    training = train_classifier(features, species, QDA, plots=np.arange(120) < 70)
    assert np.bincount(training.folds.fold).tolist() == [70, 50] and training.accuracy.overall[0] > 0.65


@pytest.mark.parametrize("classifier", Classifier)
@pytest.mark.slow
def test_gaps_constants_and_tiny_classes_are_handled_and_mentioned(classifier, monitor, tmp_path):
    features, species, plots = labelled_trees(70)
    species[:2], species[2], species[3:5] = "yew", "<b>$\\elm$", ""
    features |= {"same": np.full(70, 0.1), "empty": np.full(70, np.nan), "rare": np.where(plots == 0, plots, np.nan)}
    features["f0"][5:15], features["f1"][20], features["rare"][7] = np.nan, np.inf, 1e300
    for column in features.values():
        column[-1] = np.nan
    settings, explain = TrainingSettings(classifier, folds=2, repeats=1), classifier in (0, 5)
    training = train_classifier(features, species, settings, plots=plots, explain=explain, monitor=monitor)
    for said in ("2 trees have no known", "1 trees have no feature", "same, empty", "NULL for some", "yew (2)"):
        assert said in monitor.log
    assert "balanced" in monitor.log and len(training.model.classes) == 5
    names = apply_model(training.model, features).names
    assert names[-1] == "" and np.mean(names == species) > 0.6
    if explain:
        write_page(tmp_path / "a.html", "", "", training_sections(training))
        page = (tmp_path / "a.html").read_text()
        assert "<b>" not in page and "&lt;b&gt;$\\elm$" in page and "Selection curve" in page


def test_balancing_finds_more_of_a_rare_class():
    rng, rare = np.random.default_rng(0), np.arange(600) % 15 == 0
    features, species = {"a": rng.normal(size=600) + 1.5 * rare}, np.where(rare, "dead", "live")
    found = [
        train_classifier(features, species, TrainingSettings(Classifier.ELASTIC_NET, balance)).accuracy.producers[0, 0]
        for balance in (Balance.AS_SAMPLED, Balance.AUTOMATIC)
    ]
    assert found[0] < 0.4 and found[1] > 0.65


@pytest.mark.parametrize(
    ("species", "cause"),
    [(["a"] * 20, "All labelled trees are a"), (range(20), "20 different values"), (["a", "b"] + [""] * 18, "Only 2")],
)
def test_labels_that_cannot_train_are_refused(species, cause):
    with pytest.raises(FwSpeciesError, match=cause):
        train_classifier({"a": np.arange(20.0)}, np.array(species))


def test_strange_trees_are_flagged_and_a_shifted_survey_is_warned_of(monitor):
    features, species, plots = labelled_trees(300)
    model = train_classifier(features, species, QDA, plots=plots).model
    features, species, _ = labelled_trees(600, seed=1)
    features["f0"][0], features["f1"][1], features["f2"][1] = 40, 7, 7
    found = apply_model(model, features, monitor)
    assert found.unusual[:2].all() and found.supported and not monitor.warnings
    assert apply_model(model, {name: values[species == "fir"] for name, values in features.items()}).supported
    assert not apply_model(model, features | {"f1": features["f1"] + 2}, monitor).supported
    assert "survey_differs" in monitor.codes and "most of all f1" in monitor.log


def test_a_model_needs_only_what_it_selected_and_names_what_is_missing():
    features, species, plots = labelled_trees(200)
    settings = TrainingSettings(Classifier.QDA_BY_F_TEST, selected_features=3, repeats=4)
    training = train_classifier(features, species, settings, plots=plots)
    assert training.model.features == ("f0", "f1", "f2") and list(training.subsampling) == [0.9, 0.8, 0.5, 0.2]
    assert all(len(found) == 4 and found.mean() > 0.65 for found in training.subsampling.values())
    with pytest.raises(FwSpeciesError, match="lacks 2 of the model's 3 features: f0, f2;"):
        apply_model(training.model, {"f1": features["f1"]})


@pytest.mark.slow
def test_training_tells_how_far_it_is_and_gives_the_same_on_any_number_of_cores(monitor, monkeypatch):
    features, species, plots = labelled_trees(120)
    others, results = labelled_trees(5000, seed=1)[0], []
    for cores in (1, 3):
        for module in ("threads", "species.model"):
            monkeypatch.setattr(f"fw_species.core.{module}.worker_count", lambda cores=cores: cores)
        training = train_classifier(features, species, TrainingSettings(folds=3), plots=plots, monitor=monitor)
        results.append(np.r_[training.validated.held_out, apply_model(training.model, others).probabilities])
    assert np.array_equal(*results)
    assert re.search(r"Fitting .*random forest.* to \d+ sets(.|\n)*Fitted \d+ of \d+ sets", monitor.log)


def test_training_can_be_cancelled(monitor):
    monitor.cancel_at = 0.1
    with pytest.raises(CancelledError):
        train_classifier(*labelled_trees(100)[:2], QDA, monitor=monitor)
    assert monitor.progress[-1] < 0.3


def test_features_are_grouped_by_wavelength_and_give_their_settings_back():
    names = ["height", "int_mean", "m_pA_cb_1550", "int_mean_1064", "m_pA_cb_1064", "cov_1550_1064", "other"]
    subsets = {title: [names[column] for column in columns] for title, columns in feature_subsets(names).items()}
    assert subsets["Geometry and 1550 nm"] == ["height", "int_mean", "m_pA_cb_1550", "other"]
    assert subsets["Geometry and 1064 nm"] == ["height", "int_mean_1064", "m_pA_cb_1064", "other"]
    settings = settings_for(["m_pA_cb_1550", "density_2of4", "bow_linearity_r70_1of6"])
    assert (settings.layers, settings.radii, settings.bin_counts) == (4, (0.7,), (6,))
    assert settings.crown_base == CrownBase.ESTIMATED and FeatureGroup.LITKEY2007 not in settings.groups
