"""Random forests, grown by scikit-learn and kept as plain arrays."""

from __future__ import annotations

from typing import Any

import numpy as np
from sklearn.tree import DecisionTreeClassifier

from ..predictors import Forest, Predictor
from .sample import Sample, class_shares

_RANKING_TREES = 100
_FEWEST_DRAWN, _MOST_DRAWN = 500, 3000


def random_forest(sample: Sample, size: int, share: float = 1) -> list[Predictor]:
    """Where trees are many, each decision tree draws only this `share` of their number."""
    forest = _grow(sample, size, share)
    trees = [estimator.tree_ for estimator in forest]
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
            forest[0].classes_[np.concatenate([tree.value[:, 0].argmax(axis=1) for tree in trees])],
            class_shares(sample.label, sample.classes),
        )
    ]


def gini_importance(sample: Sample) -> np.ndarray:
    return np.mean([estimator.feature_importances_ for estimator in _grow(sample, _RANKING_TREES)], axis=0)


def _grow(sample: Sample, size: int, share: float = 1) -> list[Any]:
    """Tree by tree, since scikit-learn's forest holds Python's lock for long to check and copy each one's settings."""
    count = len(sample.label)
    drawn = min(max(round(share * count), _FEWEST_DRAWN), _MOST_DRAWN, count)
    # Splitting reads one feature at a time.
    values = np.asfortranarray(sample.values, np.float32)
    forest = []
    for seed in np.random.RandomState(0).randint(2**31 - 1, size=size).tolist():
        sample.check()
        rows = np.random.RandomState(seed).randint(count, size=drawn)
        times_drawn = np.bincount(rows, minlength=count).astype(float)
        estimator = DecisionTreeClassifier(max_features="sqrt", random_state=seed)
        forest.append(estimator.fit(values, sample.label, sample_weight=times_drawn, check_input=False))
    return forest
