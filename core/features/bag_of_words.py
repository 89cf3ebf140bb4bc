"""Histograms of eight eigenvalue features over a tree's points (Amiri et al. 2019, section 2.6)."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from .catalogue import centimetres
from .crown_points import Columns, CrownPoints, group_histogram, numbered
from .neighbourhoods import eigenvalues, local_covariances

_MOST_CENTRES = 256
_RADII_AT_ONCE = 3
# Points that fill a sphere give 0.6 times its squared radius.
_LARGEST_SUM = 0.75


def bag_of_words(
    crowns: CrownPoints, radii: Sequence[float], bin_counts: Sequence[int], check: Callable[[], None]
) -> Columns:
    centres = crowns.sample(_MOST_CENTRES)
    columns: Columns = {}
    for first in range(0, len(radii), _RADII_AT_ONCE):
        some = radii[first : first + _RADII_AT_ONCE]
        for radius, (rows, covariance) in zip(some, local_covariances(crowns, centres, some, check)):
            tree = crowns.tree[rows]
            for word, values in _words(eigenvalues(covariance), radius).items():
                for bins in bin_counts:
                    shares = group_histogram(tree, values * bins + 1e-6, crowns.size, bins)
                    columns |= numbered(f"bow_{word}_r{centimetres(radius)}_{{}}of{bins}", shares)
    return columns


def _words(values: np.ndarray, radius: float) -> Columns:
    """Each as a share of its fixed range."""
    total = values.sum(axis=0)
    largest, middle, smallest = shares = values / total
    return {
        "linearity": 1 - middle / largest,
        "planarity": (middle - smallest) / largest,
        "sphericity": smallest / largest,
        "omnivariance": 3 * np.cbrt(largest * middle * smallest),
        "anisotropy": 1 - smallest / largest,
        "eigenentropy": -(shares * np.log(shares + 1e-30)).sum(axis=0) / np.log(3),
        "eigensum": total / (_LARGEST_SUM * radius**2),
        "curvature": 3 * smallest,
    }
