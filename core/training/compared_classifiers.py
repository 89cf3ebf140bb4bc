"""The classifiers of a comparison. None is tuned, so that every set of features gets the same chance."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from operator import attrgetter

import numpy as np
from scipy.optimize import linear_sum_assignment
from sklearn.mixture import GaussianMixture

from ..species import fuzzy
from ..species.learners.distances import nearest_centre, nearest_neighbours
from ..species.learners.forest import gini_importance, random_forest
from ..species.learners.gaussians import mixtures, quadratic
from ..species.learners.logistic import forward_selected
from ..species.learners.sample import Learner, Sample, class_shares
from ..species.learners.weighted import weighted_kernel
from ..species.settings import ComparedClassifier, FuzzyRules
from .examples import Examples

_BY = ComparedClassifier
BY_RULES = (_BY.FITTED_RULES, _BY.PUBLISHED_RULES)

_SELECTED = 10


def predict_held_out(
    examples: Examples, classifier: ComparedClassifier, is_tested: np.ndarray, check: Callable[[], None]
) -> np.ndarray:
    """The classes of the tested trees, by what the others teach."""
    if classifier in BY_RULES:
        return _by_rules(examples, classifier == _BY.FITTED_RULES, is_tested)
    balanced = classifier in (_BY.ELASTIC_NET, _BY.NEAREST_CENTRE)
    scaling, sample = examples.sample(np.flatnonzero(~is_tested), balanced, check)
    tested = scaling.apply(examples.values[is_tested])
    if classifier == _BY.CLUSTERING:
        return _by_clusters(sample, tested)
    candidates = _learner(classifier, min(_SELECTED, len(examples.features)))(sample)
    log_likelihood = candidates[len(candidates) // 2].log_likelihood(tested)
    return np.argmax(log_likelihood + np.log(class_shares(sample.label, sample.classes, balanced)), axis=1)


def _learner(classifier: ComparedClassifier, selected: int) -> Learner:
    learners: dict[ComparedClassifier, Learner] = {
        _BY.OWN: partial(weighted_kernel, ridges=(0.1,), gammas=(0.25,)),
        _BY.GAUSSIAN_MIXTURE: partial(mixtures, counts=[selected]),
        _BY.NEAREST_NEIGHBOUR: partial(nearest_neighbours, counts=[1]),
        _BY.NEAREST_CENTRE: nearest_centre,
        _BY.ELASTIC_NET: partial(forward_selected, counts=[selected]),
        _BY.QDA_BY_F_TEST: partial(quadratic, counts=[selected], merit=attrgetter("f_values")),
        _BY.QDA_BY_GINI: partial(quadratic, counts=[selected], merit=gini_importance),
        _BY.RANDOM_FOREST: partial(random_forest, size=150),
    }
    return learners[classifier]


def _by_clusters(sample: Sample, tested: np.ndarray) -> np.ndarray:
    """The labels serve only to name the clusters, each by another class."""
    clusters = min(sample.classes, len(np.unique(sample.values, axis=0)))
    mixture = GaussianMixture(clusters, reg_covar=0.02, n_init=3, max_iter=300, random_state=0).fit(sample.values)
    shared = np.zeros((clusters, sample.classes))
    np.add.at(shared, (mixture.predict(sample.values), sample.label), 1)
    return linear_sum_assignment(shared, maximize=True)[1][mixture.predict(tested)]


def _by_rules(examples: Examples, is_fitted: bool, is_tested: np.ndarray) -> np.ndarray:
    columns = dict(zip(examples.features, examples.values.T))
    values = np.column_stack([columns[name] for name in fuzzy.used_features(columns)])
    values = np.where(np.isnan(values), np.nanmedian(values[~is_tested], axis=0), values)
    labels = np.array(examples.classes)[examples.label]
    rules = fuzzy.fit_fuzzy_rules(values[~is_tested], labels[~is_tested], fewest=1) if is_fitted else FuzzyRules()
    probabilities = fuzzy.rule_probabilities(values[is_tested], rules)
    return probabilities[:, [fuzzy.CLASSES.index(name) for name in examples.classes]].argmax(axis=1)
