"""What the features are worth, for the report. None of it changes the model."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..features.subsets import feature_subsets
from ..monitor import Monitor
from ..species.learners.forest import gini_importance
from ..species.learners.logistic import fit_logistic
from ..species.learners.sample import Learner, best_first, class_shares
from ..species.learners.weighted import weighted_linear
from ..species.predictors import Linear
from ..validation.folds import Folds
from .examples import Examples
from .nested_validation import MapJobs
from .recipes import FEATURE_COUNTS

TRAINING_SHARES = (0.9, 0.8, 0.5, 0.2)


@dataclass(frozen=True)
class Insights:
    """Rankings are of all trees. `curve` and `subsets` are held-out accuracies of a quick logistic regression, by
    number of features and by the name and size of a set of them."""

    f_values: np.ndarray
    gini: np.ndarray
    curve: dict[int, float]
    subsets: dict[tuple[str, int], float]


def study_features(examples: Examples, folds: Folds, balanced: bool, map_jobs: MapJobs, monitor: Monitor) -> Insights:
    monitor.info("Studying what the features are worth, for the report.")
    everything, subsets = np.arange(len(examples.label)), feature_subsets(examples.features)
    counts = sorted({min(count, len(examples.features)) for count in (*FEATURE_COUNTS, 50, 100)})

    def right_in(fold: int) -> list[int]:
        test = folds.fold == fold
        scaling, sample = examples.sample(everything[~test], balanced, monitor.check)
        scaled, order = scaling.apply(examples.values[test]), best_first(sample.f_values)
        log_likelihood = []
        for count in counts:
            fitted = fit_logistic(sample, sample.values[:, order[:count]], 0.02)[0]
            log_likelihood.append(Linear(order[:count], fitted[:-1], fitted[-1]).log_likelihood(scaled))
        for columns in subsets.values():
            predictor = weighted_linear(replace(sample, values=sample.values[:, columns]), [0.1])[0]
            log_likelihood.append(predictor.log_likelihood(scaled[:, columns]))
        prior = np.log(class_shares(sample.label, sample.classes, balanced))
        return [np.sum((part + prior).argmax(axis=1) == examples.label[test]) for part in log_likelihood]

    right = (np.sum(list(map_jobs(right_in, np.unique(folds.fold))), axis=0) / len(everything)).tolist()
    monitor.advance(0.8)
    sample = examples.sample(everything, balanced, monitor.check)[1]
    sized = [(name, len(columns)) for name, columns in subsets.items()]
    return Insights(
        sample.f_values, gini_importance(sample), dict(zip(counts, right)), dict(zip(sized, right[len(counts) :]))
    )


def repeated_subsampling(
    examples: Examples, learn: Learner, folds: Folds, repeats: int, balanced: bool, map_jobs: MapJobs, monitor: Monitor
) -> dict[float, np.ndarray]:
    """Korpela et al. (2023), table 5, but drawing whole plots: the accuracy of each repeat, by the training share."""
    groups, random = np.unique(folds.group), np.random.default_rng(0)
    sizes = [int(np.clip(round(share * len(groups)), 1, len(groups) - 1)) for share in TRAINING_SHARES]
    draws = [np.isin(folds.group, random.permutation(groups)[:size]) for size in sizes for _ in range(repeats)]

    def accuracy(train: np.ndarray) -> float:
        scaling, sample = examples.sample(np.flatnonzero(train), balanced, monitor.check)
        log_likelihood = learn(sample)[0].log_likelihood(scaling.apply(examples.values[~train]))
        prior = np.log(class_shares(sample.label, sample.classes, balanced))
        return float(np.mean((log_likelihood + prior).argmax(axis=1) == examples.label[~train]))

    found = []
    for value in map_jobs(accuracy, draws):
        found.append(value)
        monitor.advance(len(found) / len(draws))
    return dict(zip(TRAINING_SHARES, np.reshape(found, (len(sizes), repeats))))
