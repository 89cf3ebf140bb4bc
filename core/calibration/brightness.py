"""How bright a part of a survey is as a whole, and in what steps its intensity is stored."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import run_starts

_FEWEST_POINTS, _FEWEST_VALUES = 10, 5
# The darker half of the first returns holds the glancing hits, whose share depends on the kind of crown.
_SHARES = (0.5, 0.7, 0.9)
# Parts are of one kind unless their levels leave a gap this wide, or their steps differ this much.
_GAP = np.log(1.6)
OTHER_STEP = np.log(1.4)
# In seconds.
_OTHER_FLIGHT = 4 * 3600


@dataclass(frozen=True)
class Brightness:
    """Logarithms of strength: of crowns and of open ground, or NaN, and of the step between two stored values.

    The areas are the numbers of sampled columns that show crowns and open ground.
    """

    canopy: float
    ground: float
    step: float
    canopy_area: int
    ground_area: int

    @property
    def level(self) -> float:
        return self.ground if np.isnan(self.canopy) else self.canopy


def measure_brightness(level: np.ndarray, is_solid: np.ndarray, column: np.ndarray, step: float) -> Brightness:
    """Of first returns with this logarithm of strength, in the order of their columns."""
    kinds = (~is_solid, is_solid)
    canopy, ground = (_usual(level[kind]) for kind in kinds)
    canopy_area, ground_area = (np.count_nonzero(run_starts(column[kind])) for kind in kinds)
    return Brightness(canopy, ground, step, canopy_area, ground_area)


def stored_step(intensity: np.ndarray) -> float:
    """The logarithm of the factor by which whole counts were multiplied, as 8 bits are by 256 to fill 16."""
    distinct = np.unique(intensity)
    if len(distinct) < _FEWEST_VALUES or distinct[-1] > 2**16 or (distinct % 1).any():
        return 0.0
    # The highest value may be clipped.
    divisor = np.gcd.reduce(np.diff(distinct[:-1]).astype(np.int64))
    if divisor > 1 or len(intensity) < 10 * len(distinct):
        return float(np.log(divisor))
    # A factor that is no whole number leaves gaps of two widths among the common values.
    low, high = np.quantile(intensity, [0.1, 0.9])
    gaps = np.diff(distinct[(distinct >= low) & (distinct <= high)])
    if len(gaps) < _FEWEST_VALUES:
        return 0.0
    step = gaps[gaps <= np.median(gaps) + 1].mean()
    # A smaller one is only values that happen to be missing.
    return float(np.log(step)) if np.log(step) > OTHER_STEP else 0.0


def group_alike(parts: Sequence[Brightness], time: np.ndarray | None = None) -> np.ndarray:
    """A number for each part, from 0 up. Those share one whose step, level and `time` of flight suggest one scale."""
    level = np.array([part.level for part in parts])
    level = np.nan_to_num(level, nan=np.nanmedian(level) if np.isfinite(level).any() else 0)
    group = _split_at_gaps(np.zeros(len(parts)), np.array([part.step for part in parts]), OTHER_STEP)
    if time is not None:
        group = _split_at_gaps(group, np.nan_to_num(time), _OTHER_FLIGHT)
    return _split_at_gaps(group, level, _GAP)


def _split_at_gaps(group: np.ndarray, values: np.ndarray, gap: float) -> np.ndarray:
    order = np.lexsort((values, group))
    starts = run_starts(group[order]) | (np.diff(values[order], prepend=0) > gap)
    finer = np.empty(len(group), np.int64)
    finer[order] = np.cumsum(starts) - 1
    return finer


def _usual(level: np.ndarray) -> float:
    return float(np.quantile(level, _SHARES).mean()) if len(level) >= _FEWEST_POINTS else np.nan
