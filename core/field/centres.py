"""Tells the positions of stems from a plot's centre that is repeated in each row."""

from __future__ import annotations

import numpy as np

from ..arrays import run_starts
from ..tables.labels import is_dead

_MORE_THAN_A_STOOL = 12


def at_centres(xy: np.ndarray, species: np.ndarray, plot: np.ndarray | None, fewest: int = 3) -> np.ndarray:
    """The rows that share their place with others that cannot be the same tree, at least `fewest` in all.

    The rows of a stool, or of a tree that was measured again, are few, of one species, and not alone in their plot.
    """
    result, rows = np.zeros(len(xy), bool), np.flatnonzero(np.isfinite(xy).all(axis=1))
    if not len(rows):
        return result
    _, place, counts = np.unique(xy[rows], axis=0, return_inverse=True, return_counts=True)
    place = place.ravel()
    # A stem that dies gets another label.
    named = np.array([bool(name) and not is_dead(name) for name in species[rows].tolist()], bool)
    is_centre = (counts > _MORE_THAN_A_STOOL) | (_kinds(place[named], species[rows][named], len(counts)) > 1)
    shared = is_centre[place]
    if plot is not None:
        names, number = np.unique(plot[rows], return_inverse=True)
        shared |= _kinds(number, place, len(names))[number] == 1
    result[rows] = shared & (counts[place] >= fewest)
    return result


def scatter_around(values: np.ndarray, origins: np.ndarray) -> bool:
    """Whether rows with one origin differ widely in these two columns, as the stems around a centre do.

    If the origins are the stems' own places, such rows are one tree, and differ by a measuring error at most.
    """
    known = np.isfinite(np.c_[values, origins]).all(axis=1)
    if not known.any():
        return False
    values = values[known]
    _, first, origin = np.unique(origins[known], axis=0, return_index=True, return_inverse=True)
    differs = np.abs(values - values[first[origin.ravel()]]) > 0.3 * values.std(axis=0)
    return bool(differs.any(axis=1).mean() > 1 / 3)


def without_placeholders(xy: np.ndarray) -> np.ndarray:
    """NaN where several stems that were not mapped have a code, such as 0 or -9999, for both coordinates."""
    is_code = (xy[:, 0] == xy[:, 1]) & np.isin(np.abs(xy[:, 0]), [0, *(10.0**digits - 1 for digits in range(3, 9))])
    return np.where(is_code[:, None], np.nan, xy) if 1 < is_code.sum() < len(xy) else xy


def repeated_below(xy: np.ndarray, plot: np.ndarray | None) -> np.ndarray:
    """A centre that only the first row of each plot has, as merged cells leave it, in the plot's other rows too."""
    plot = np.zeros(len(xy)) if plot is None else plot
    is_first = run_starts(plot)
    if (np.isfinite(xy).all(axis=1) & ~is_first).any():
        return xy
    return xy[is_first][np.cumsum(is_first, dtype=np.int64) - 1]


def _kinds(group: np.ndarray, values: np.ndarray, size: int) -> np.ndarray:
    """The number of different values in each of `size` groups."""
    distinct = np.unique(np.c_[group, np.unique(values, return_inverse=True)[1]], axis=0)
    return np.bincount(distinct[:, 0], minlength=size)
