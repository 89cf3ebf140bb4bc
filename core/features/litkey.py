"""The point features of Litkey et al. (2007), section 3.1. Those of single waveforms are in `pulse_attributes`."""

from __future__ import annotations

import numpy as np

from ..arrays import ratio
from .catalogue import RINGS
from .crown_points import Columns, CrownPoints, group_histogram, numbered

_TOP_DEPTH = 2.0
_PLANES = np.radians([0, 45, 90, 135])
# A top farther than this share of the crown's radius from its centre does not stand over the trunk.
_ASYMMETRICAL = 0.5


def shape_features(crowns: CrownPoints) -> Columns:
    return {"top_parab": _top_parabola(crowns.only(crowns.depth <= _TOP_DEPTH))} | _structure(crowns)


def first_and_last_features(crowns: CrownPoints) -> Columns:
    """The features of table 2 as a scanner without waveforms would give them."""
    number = crowns.points.return_number
    thin = crowns.only((number <= 1) | (number >= crowns.points.return_count) | (crowns.depth == 0))
    columns = _structure(thin) | numbered("density_{}", thin.histogram(thin.layer(10), 10))
    return {f"fl_{name}": values for name, values in columns.items()}


def _top_parabola(top: CrownPoints) -> np.ndarray:
    """a of z = a u² + c, through the outline of four vertical projections laid over each other."""
    x, y, _ = top.points.xyz.T
    across = np.cos(_PLANES)[:, None] * x + np.sin(_PLANES)[:, None] * y
    sides = [np.maximum(across.max(axis=0), 0), np.maximum(-across.min(axis=0), 0)]
    rows = [np.flatnonzero(_reaches_farther(top.tree, side)) for side in sides]
    squared = np.concatenate([side[outer] ** 2 for side, outer in zip(sides, rows)])
    both = np.concatenate(rows)
    from_the_top = np.argsort(both, kind="stable")
    outline, squared = top.only(both[from_the_top]), squared[from_the_top]
    variance = outline.covariance(squared, squared)
    # The top stands on both sides.
    fits = (variance > 1e-8) & (outline.counts >= 4)
    return outline.covariance(squared, outline.points.xyz[:, 2]) / np.where(fits, variance, np.nan)


def _reaches_farther(tree: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """Than every higher point of its tree."""
    steps = tree.astype(np.int64) * 2**40 + np.rint(reach * 1e4).astype(np.int64)
    return np.diff(np.maximum.accumulate(steps), prepend=-1) > 0


def _structure(crowns: CrownPoints) -> Columns:
    tree, (x, y, _) = crowns.tree, crowns.points.xyz.T
    east, north = crowns.mean(x), crowns.mean(y)
    from_centre = np.sqrt((x - east[tree]) ** 2 + (y - north[tree]) ** 2)
    lopsided = np.hypot(east, north) > _ASYMMETRICAL * np.maximum.reduceat(from_centre, crowns.starts)
    distance = np.where(lopsided[tree], from_centre, crowns.radius)
    ring = np.minimum(np.floor(RINGS * ratio(distance, np.maximum.reduceat(distance, crowns.starts)[tree])), RINGS - 1)
    shares = group_histogram(tree, crowns.layer(10) * RINGS + ring, crowns.size, 10 * RINGS)
    return {f"cell_{cell // RINGS + 1}_{cell % RINGS + 1}": column for cell, column in enumerate(shares)}
