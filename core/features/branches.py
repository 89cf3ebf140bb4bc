"""How the shoots and branches of a tree's top lie. The finest scale shows only in dense clouds."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .catalogue import BRANCH_SCALES, centimetres
from .crown_points import Columns, CrownPoints
from .neighbourhoods import eigenvalues, local_covariances

_MOST_CENTRES = 512


def branch_features(crowns: CrownPoints, check: Callable[[], None]) -> Columns:
    columns = {}
    for depth, radii in BRANCH_SCALES.items():
        top = crowns.only(crowns.depth <= depth)
        spheres = local_covariances(top, top.sample(_MOST_CENTRES), radii, check)
        for radius, (rows, covariance) in zip(radii, spheres):
            centres = top.only(rows)
            for name, values in _measures(centres, covariance, radius).items():
                columns[f"branch_{name}_r{centimetres(radius)}"] = centres.mean(values)
    return columns


def _measures(centres: CrownPoints, covariance: np.ndarray, radius: float) -> Columns:
    (_, _, zz, _, xz, yz), (largest, middle, smallest) = covariance, eigenvalues(covariance)
    east, north = centres.points.xyz.T[:2] / np.where(centres.radius > 0, centres.radius, np.nan)
    total = largest + middle + smallest
    return {
        "rise": (xz * east + yz * north) / total,
        "upright": zz / total,
        "linear": 1 - middle / largest,
        "scatter": smallest / largest,
        "spread": total / radius**2,
    }
