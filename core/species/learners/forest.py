"""Random forests, grown by scikit-learn and kept as plain arrays."""

from __future__ import annotations

from typing import Any

import numpy as np
from sklearn.ensemble import RandomForestClassifier

from ..predictors import Forest, Predictor
from .sample import Sample, class_shares

_TREES_BETWEEN_CHECKS = 25
_MOST_DRAWN = 3000


def random_forest(sample: Sample, size: int) -> list[Predictor]:
    forest = _grow(sample, size)
    trees = [estimator.tree_ for estimator in forest.estimators_]
    sizes = np.array([tree.node_count for tree in trees])
    roots = np.cumsum(sizes) - sizes
    children = np.concatenate([np.c_[tree.children_left, tree.children_right] for tree in trees])
    branches = np.where(children < 0, np.arange(len(children))[:, None], children + np.repeat(roots, sizes)[:, None])
    return [
        Forest(
            sample.all_columns,
            roots,
            np.maximum(np.concatenate([tree.feature for tree in trees]), 0),
            np.concatenate([tree.threshold for tree in trees]),
            branches,
            forest.classes_[np.concatenate([tree.value[:, 0].argmax(axis=1) for tree in trees])],
            class_shares(sample.label, sample.classes),
        )
    ]


def gini_importance(sample: Sample, size: int = 100) -> np.ndarray:
    return _grow(sample, size).feature_importances_


def _grow(sample: Sample, size: int) -> Any:
    forest = RandomForestClassifier(random_state=0, warm_start=True, max_samples=min(len(sample.label), _MOST_DRAWN))
    for grown in range(_TREES_BETWEEN_CHECKS, size + 1, _TREES_BETWEEN_CHECKS):
        sample.check()
        forest.set_params(n_estimators=grown).fit(sample.values, sample.label)
    return forest
