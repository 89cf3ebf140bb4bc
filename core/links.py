"""Groups of things that are linked, directly or through others."""

from __future__ import annotations

import numpy as np
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import connected_components


def linked_groups(first: np.ndarray, second: np.ndarray, size: int) -> np.ndarray:
    """The group of each of so many things, numbered from 0. Each `first` is linked to its `second`."""
    links = coo_matrix((np.ones(len(first), bool), (first, second)), (size, size))
    return connected_components(links, directed=False)[1]
