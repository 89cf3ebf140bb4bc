"""Statistics of values that come in runs, one for each tree. `counts` are the runs' lengths, which may be 0."""

from __future__ import annotations

import numpy as np

from ..arrays import ratio


def run_sums(values: np.ndarray, counts: np.ndarray) -> np.ndarray:
    filled = counts > 0
    sums = np.zeros(len(counts))
    sums[filled] = np.add.reduceat(values.astype(float, copy=False), (np.cumsum(counts) - counts)[filled])
    return sums


def run_covariances(first: np.ndarray, second: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """NaN for a run of fewer than two."""
    offset = _from_mean(first, counts)
    offset *= offset if second is first else _from_mean(second, counts)
    return ratio(run_sums(offset, counts), np.maximum(counts - 1, 0))


def run_argmax(values: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The row of each run's largest value; of equals, the first. No run may be empty."""
    starts = np.cumsum(counts) - counts
    rows = np.flatnonzero(values == np.repeat(np.maximum.reduceat(values, starts), counts))
    return rows[np.searchsorted(rows, starts)]


def sorted_runs(values: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Many short sorts take a third of the time of one long sort by two keys."""
    ordered = values.copy()
    ends = np.cumsum(counts).tolist()
    for first, end in zip([0, *ends], ends):
        ordered[first:end].sort()
    return ordered


def _from_mean(values: np.ndarray, counts: np.ndarray) -> np.ndarray:
    return values - np.repeat(ratio(run_sums(values, counts), counts), counts)
