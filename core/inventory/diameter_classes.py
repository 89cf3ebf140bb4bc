"""Stems by diameter class. A crown's estimate is a mean, so counting those would lose the thin and thick stems."""

from __future__ import annotations

import numpy as np
from scipy.special import ndtr

from ..field.measures import basal_area_of, diameter_of
from .basis import Basis

CLASS_STARTS = (0, 10, 20, 30, 40, 50, 60, 70, 80)
"""In centimetres. The last class has no end."""

_LEAST_SPREAD = 1e-6
_THINNEST_HIDDEN = 0.3


def spread_of(measured: np.ndarray, estimated: np.ndarray) -> float:
    """The variance of diameters grows in step with their mean, so this is their deviation over its root."""
    return float(np.sqrt(np.sum((measured - estimated) ** 2) / np.sum(estimated)))


def stems_by_class(dbh: np.ndarray, stems: np.ndarray, basal_area: np.ndarray, basis: Basis) -> np.ndarray:
    """A row for each crown, which adds up to its `stems`.

    Its own stem is log-normal around `dbh`. The hidden ones thin out exponentially from the calliper limit, at the rate
    that gives the crown its basal area.
    """
    dbh, limit = np.maximum(dbh, 0.1), max(basis.calliper_limit, 1e-3)
    edges = np.maximum(CLASS_STARTS, limit)
    variance = basis.spread**2 / dbh
    own_area = basal_area_of(dbh) * (1 + variance)
    sigma = np.maximum(np.sqrt(np.log1p(variance)), _LEAST_SPREAD)[:, None]
    # The small step puts a stem that is exactly on an edge into the class above.
    thicker = ndtr((np.log(dbh[:, None] / edges) + 1e-4) / sigma - sigma / 2)
    thicker /= np.maximum(thicker[:, :1], 1e-12)

    # A crown may be a branch of another tree. It is as much of a stem as leaves the others some basal area.
    thin_area = basal_area_of(limit + _THINNEST_HIDDEN * np.maximum(dbh - limit, 0))
    fitting = (basal_area - stems * thin_area) / np.maximum(own_area - thin_area, 1e-9)
    own = np.clip(fitting, 0, np.minimum(stems, 1))
    hidden, left = stems - own, np.maximum(basal_area - own * own_area, 0)
    typical = np.minimum(diameter_of(left / np.maximum(hidden, 1e-9)), dbh)
    # The mean square of limit + x is (limit + mean)² + mean², for an exponential x.
    mean = (np.sqrt(np.maximum(2 * typical**2 - limit**2, 0)) - limit) / 2
    above = own[:, None] * thicker + hidden[:, None] * np.exp((limit - edges) / np.maximum(mean, 1)[:, None])
    above[:, edges == limit] = stems[:, None]
    return -np.diff(above, axis=1, append=0)
