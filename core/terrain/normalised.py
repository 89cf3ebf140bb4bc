"""Which files of a survey hold heights above the ground in place of elevations."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from .heights import is_normalised

_FEWEST_ON_GROUND, _ENOUGH_POINTS = 10, 1000
# In metres.
_OFF_ZERO, _CLEAR_OF_ZERO, _TALLEST_CROWN = 2.0, 10.0, 60.0


def normalised_files(samples: Mapping[int, np.ndarray]) -> frozenset[int]:
    """From each file's sample, as rows of z and whether the point is in class 2.

    A sliver of a file says little, so files are judged one by one only once both kinds have shown for certain.
    """
    level, has_level, has_raised = set(), False, False
    for file, sample in samples.items():
        z, is_ground = sample[:, 0], sample[:, 1] > 0
        if is_normalised(z, is_ground):
            level.add(file)
            has_level |= z.max() > _CLEAR_OF_ZERO / 2
        else:
            has_raised |= _is_raised(z, is_ground)
    if has_level and has_raised:
        return frozenset(level)
    whole = np.concatenate(list(samples.values()))
    return frozenset(samples if is_normalised(whole[:, 0], whole[:, 1] > 0) else ())


def _is_raised(z: np.ndarray, is_ground: np.ndarray) -> bool:
    if np.count_nonzero(is_ground) >= _FEWEST_ON_GROUND:
        return bool(abs(np.median(z[is_ground])) > _OFF_ZERO)
    # A few points of a crown can be all that a normalised file holds.
    return bool(z.min() > (_CLEAR_OF_ZERO if len(z) >= _ENOUGH_POINTS else _TALLEST_CROWN))
