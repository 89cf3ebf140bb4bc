"""The unit of heights, as the beams show it: their slant between two echoes must be the scan angle."""

from __future__ import annotations

import numpy as np

FOOT = 0.3048

# In degrees. Steeper beams show no slant, and wider angles are not true ones.
_ANGLES = (6, 40)
_LEAST_DROP = 2.0
_FEWEST_PULSES, _AGREEMENT = 200, 0.7
# The angle is rounded, and leaves out the aircraft's pitch.
_TOLERANCE = (0.85, 1.4)


def height_factor(xyz: np.ndarray, gps_time: np.ndarray, scan_angle: np.ndarray) -> float | None:
    """What z must be multiplied by to be in the unit of x and y: 1, a foot or its inverse. None if that is unclear."""
    order = np.lexsort((-xyz[:, 2], gps_time))
    way, angle = -np.diff(xyz[order], axis=0), np.abs(scan_angle[order][1:])
    is_pair = (
        (np.diff(gps_time[order]) == 0) & (way[:, 2] > _LEAST_DROP) & (angle >= _ANGLES[0]) & (angle <= _ANGLES[1])
    )
    if np.count_nonzero(is_pair) < _FEWEST_PULSES:
        return None
    slant = np.hypot(way[is_pair, 0], way[is_pair, 1]) / way[is_pair, 2]
    found = slant / np.tan(np.radians(angle[is_pair]))
    for factor in (1.0, FOOT, 1 / FOOT):
        if np.mean((found > _TOLERANCE[0] * factor) & (found < _TOLERANCE[1] * factor)) > _AGREEMENT:
            return factor
    return None
