"""The return and waveform features of Amiri et al. (2019), section 2.6."""

from __future__ import annotations

import numpy as np
from scipy.spatial import cKDTree

from ..arrays import ratio, run_starts
from .catalogue import INTENSITY_STEP, REFLECTANCE_STEP, WIDTH_EDGES
from .crown_points import Columns, CrownPoints, numbered

# Points of two wavelengths within this many metres are taken to show the same part of a tree.
_SAME_PLACE = 1.0
# Coordinates lie on a lattice, so two points are often equally near.
_TIE_BREAK = 1e-5 * np.sqrt([2, 3, 5, 0])


def shape_features(crowns: CrownPoints) -> Columns:
    kinds, numbered_return = _return_kinds(crowns)
    return {f"{name}_share": crowns.mean(kind, numbered_return) for name, kind in kinds.items()}


def band_features(crowns: CrownPoints) -> Columns:
    points, kinds = crowns.points, _return_kinds(crowns)[0]
    relative = ratio(points.intensity, crowns.mean(points.intensity)[crowns.tree])
    width_bin = np.where(np.isfinite(points.width), np.digitize(points.width, WIDTH_EDGES), np.nan)
    return {
        "int_single": crowns.mean(points.intensity, kinds["single"]),
        "int_first": crowns.mean(points.intensity, kinds["first"]),
        # Whole intensities often fall exactly on an edge, where rounding must not decide.
        **numbered("int_hist_{}", crowns.histogram(relative / INTENSITY_STEP + 1e-9, 10)),
        **numbered("refl_hist_{}", crowns.histogram(points.reflectance / REFLECTANCE_STEP, 10)),
        **numbered("ew_hist_{}", crowns.histogram(width_bin, 10)),
    }


def covariance(first: CrownPoints, second: CrownPoints) -> np.ndarray:
    """Of each point's intensity with that of the nearest point of its tree in the second wavelength."""
    intensity = first.points.intensity
    if second is first:
        return first.covariance(intensity, intensity)
    second = second.only(np.isfinite(second.points.intensity))
    second = second.only(run_starts(second.tree, *second.points.xyz.T))
    here, there = (np.c_[crowns.points.xyz, crowns.tree * 2 * _SAME_PLACE] for crowns in (first, second))
    nearest = cKDTree(there, balanced_tree=False).query(here + _TIE_BREAK, distance_upper_bound=_SAME_PLACE)[1]
    return first.covariance(intensity, np.r_[second.points.intensity, np.nan][nearest])


def _return_kinds(crowns: CrownPoints) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Single, first of several and middle returns; and the points whose return numbers make sense."""
    number, count = crowns.points.return_number, crowns.points.return_count
    kinds = {
        "single": (number == 1) & (count == 1),
        "first": (number == 1) & (count > 1),
        "middle": (number > 1) & (number < count),
    }
    return kinds, (number >= 1) & (number <= count)
