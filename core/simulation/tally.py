"""What a field crew would tally in a simulated forest."""

from __future__ import annotations

import numpy as np

from ..crs import Crs

_RADIUS, _SPACING, _CALLIPER_LIMIT = 11.0, 24.0, 7.0


def tally_columns(xy: np.ndarray, species: np.ndarray, dbh: np.ndarray, crs: Crs) -> dict[str, np.ndarray]:
    """A row for each tree on a grid of circular plots, with the plot's centre but not the tree's own position.

    `dbh` is in centimetres. A forest that is too small for a plot gives no rows.
    """
    tree = np.empty(0, np.int64)
    plot, centres = tree, np.empty((0, 2))
    if len(xy):
        across = np.maximum((np.ptp(xy, axis=0) - 2 * _RADIUS) // _SPACING + 1, 0).astype(np.int64)
        middle = (xy.min(axis=0) + xy.max(axis=0)) / 2
        centres = np.round(middle + _SPACING * (np.argwhere(np.ones(across)) - (across - 1) / 2))
        is_inside = np.linalg.norm(centres[:, None] - xy, axis=2) < _RADIUS
        plot, tree = np.nonzero(is_inside & (dbh >= _CALLIPER_LIMIT))
    x, y = (centres[plot] / crs.horizontal_unit).round(2).T
    return {
        "plot": plot.astype(np.int64) + 1,
        "plot_x": x,
        "plot_y": y,
        "radius_m": np.full(len(tree), _RADIUS),
        "species": species[tree],
        "dbh_cm": dbh[tree].round(1),
    }
