"""Random forests, grown by scikit-learn and kept as plain arrays."""

from __future__ import annotations

from typing import Any

import numpy as np
from sklearn.ensemble import RandomForestClassifier

from ..predictors import Forest, Predictor
from .sample import Sample, class_shares

_TREES_BETWEEN_CHECKS = 25
_FEWEST_DRAWN, _MOST_DRAWN = 500, 3000


def random_forest(sample: Sample, size: int, share: float = 1) -> list[Predictor]:
    """Where trees are many, each decision tree draws only this `share` of their number."""
    forest = _grow(sample, size, share)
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


def _grow(sample: Sample, size: int, share: float = 1) -> Any:
    count = len(sample.label)
    drawn = min(max(round(share * count), _FEWEST_DRAWN), _MOST_DRAWN, count)
    forest = RandomForestClassifier(random_state=0, warm_start=True, max_samples=drawn)
    # Splitting reads one feature at a time.
    values = np.asfortranarray(sample.values, np.float32)
    for grown in range(_TREES_BETWEEN_CHECKS, size + 1, _TREES_BETWEEN_CHECKS):
        sample.check()
        forest.set_params(n_estimators=grown).fit(values, sample.label)
    return forest
