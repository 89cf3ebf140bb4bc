"""Stems by diameter class. A crown's estimate is a mean, so counting those would lose the thin and thick stems."""

from __future__ import annotations

import numpy as np
from scipy.special import ndtr

from .basis import Basis
from .volume import basal_area_of, diameter_of

CLASS_STARTS = (0, 10, 20, 30, 40, 50, 60, 70, 80)
"""In centimetres. The last class has no end."""

_LEAST_SPREAD = 1e-6


def stems_by_class(dbh: np.ndarray, stems: np.ndarray, basal_area: np.ndarray, basis: Basis) -> np.ndarray:
    """A row for each crown, which adds up to its `stems`.

    Its own stem is log-normal around `dbh`. The hidden ones thin out exponentially from the calliper limit, at the rate
    that gives the crown its basal area.
    """
    edges = np.array(CLASS_STARTS[1:], float)
    spread = max(basis.spread, _LEAST_SPREAD)
    # A small crown may be a branch of another tree, and then counts as less than one stem.
    own = np.minimum(stems, 1)
    thicker = ndtr((np.log(np.maximum(dbh, 0.1)[:, None] / edges) - spread**2 / 2) / spread + 1e-3)
    hidden = stems - own
    left = np.maximum(basal_area - own * basal_area_of(dbh) * np.exp(spread**2), 0)
    typical = np.minimum(diameter_of(left / np.maximum(hidden, 1e-9)), dbh)
    # The mean square of limit + x is (limit + mean)² + mean², for an exponential x.
    mean = (np.sqrt(np.maximum(2 * typical**2 - basis.smallest**2, 0)) - basis.smallest) / 2
    hidden_thicker = np.exp(-np.maximum(edges - basis.smallest, 0) / np.maximum(mean, 1)[:, None])
    above = np.where(edges <= basis.smallest, stems[:, None], own[:, None] * thicker + hidden[:, None] * hidden_thicker)
    return -np.diff(np.c_[stems, above, np.zeros(len(stems))], axis=1)
