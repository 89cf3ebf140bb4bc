"""Moves points near a crown's edge to the tree whose stem axis suits them best."""

from __future__ import annotations

import numpy as np

from ..terrain.grid import highest_in_groups
from .canopy import Canopy, TreePoints

_ROUNDS = 2
_REACH = 0.8
"""A point may join a crown this many metres from its cell."""
_LEAST_VARIANCE = 0.25


def round_crowns(points: TreePoints, canopy: Canopy, crowns: np.ndarray, tree: np.ndarray) -> np.ndarray:
    """Valleys in the canopy wander, while crowns are nearly round and reach beneath their neighbours.

    Each tree is taken as a round Gaussian of points that ends at its top. `crowns` is the watershed's raster.
    """
    size, tree = int(crowns.max()) + 1, tree.copy()
    top = points.z[highest_in_groups(tree, points.z, size)]
    members = np.flatnonzero(tree)
    cell, x, y, z = canopy.cell_of[members], points.x[members], points.y[members], points.z[members]
    owner, rivals = tree[members], []
    for angle in np.arange(8) * np.pi / 4:
        down, right = (round(_REACH * part / canopy.grid.cell) for part in (np.sin(angle), np.cos(angle)))
        other = np.roll(crowns, (down, right), (0, 1)).ravel()[cell]
        rows = np.flatnonzero((other != owner) & (other > 0))
        rows = rows[z[rows] < top[other[rows]]]
        rivals.append((rows, other[rows]))
    first_owner = owner.copy()
    for _ in range(_ROUNDS):
        count = np.maximum(np.bincount(owner, minlength=size), 1)
        centre_x, centre_y = np.bincount(owner, x, size) / count, np.bincount(owner, y, size) / count
        scatter = np.bincount(owner, (x - centre_x[owner]) ** 2 + (y - centre_y[owner]) ** 2, size)
        variance = (scatter / 2 + _LEAST_VARIANCE) / (count + 1)
        least = np.full(len(owner), np.inf)
        for rows, other in ((np.arange(len(owner)), first_owner), *rivals):
            distance = (x[rows] - centre_x[other]) ** 2 + (y[rows] - centre_y[other]) ** 2
            cost = distance / (2 * variance)[other] + np.log(variance / count)[other]
            better = cost < least[rows]
            least[rows[better]], owner[rows[better]] = cost[better], other[better]
    tree[members] = owner
    return tree
