"""Plots in which every stem was measured, with their stems shared out among their crowns."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..arrays import sums_by_group
from ..field.field_data import FieldData
from ..field.measures import HEIGHT_EXPONENT

_FEWEST_FOR_A_CURVE = 8


@dataclass(frozen=True)
class PlotStems:
    """A row for each measured stem, with the trees that it stands for in its `plot` and their basal area in m²."""

    plot: np.ndarray
    species: np.ndarray
    count: np.ndarray
    basal_area: np.ndarray


@dataclass(frozen=True)
class StemsByCrown:
    """`name`, `hectares` and `group` have a row for each plot. Those of one group share a fold.

    The other arrays have a row for each `crown` in a `plot`. They hold the number of all its `stems`, the basal area in
    m² of its own stem and of the hidden ones, and the sum of basal area times height of the hidden ones.
    `calliper_limit` is the least diameter that was measured, in centimetres.
    """

    field_data: FieldData
    hectares: np.ndarray
    group: np.ndarray
    calliper_limit: float
    crown: np.ndarray
    plot: np.ndarray
    stems: np.ndarray
    own_basal_area: np.ndarray
    hidden_basal_area: np.ndarray
    hidden_cylinder_volume: np.ndarray
    name: np.ndarray
    measured_stems: PlotStems

    def totals(self, values: np.ndarray) -> np.ndarray:
        """Of each plot, from columns with a row for each crown."""
        return sums_by_group(self.plot, values, len(self.hectares))

    def measured(self, height: np.ndarray) -> np.ndarray:
        """A row for each plot and a column for each `LearnedTotal`. `height` is that of all trees."""
        basal_area = self.own_basal_area + self.hidden_basal_area
        cylinder_volume = self.own_basal_area * height[self.crown] + self.hidden_cylinder_volume
        return self.totals(np.c_[self.stems, basal_area, cylinder_volume])

    def centres(self, tops: np.ndarray) -> np.ndarray:
        return self.totals(tops[self.crown]) / np.bincount(self.plot)[:, None]


@dataclass(frozen=True)
class Pairs:
    """Rows of crowns with their stems' diameters in centimetres. `group` names their plots, if that is known.

    `source` continues the words "Diameters were learned from". Pairs by rank are true only on average.
    """

    source: str
    crown: np.ndarray
    diameter: np.ndarray
    group: np.ndarray | None = None
    are_by_rank: bool = False


def filled_heights(
    diameter: np.ndarray, height: np.ndarray, own_diameter: np.ndarray, own_height: np.ndarray
) -> np.ndarray:
    """Fills in the missing heights from those that were measured, or else from the crowns and their own stems."""
    measured = (height > 0) & (diameter > 0)
    if measured.sum() >= _FEWEST_FOR_A_CURVE and np.ptp(diameter[measured]):
        own_diameter, own_height = diameter[measured], height[measured]
    exponent = HEIGHT_EXPONENT
    if len(own_diameter) >= _FEWEST_FOR_A_CURVE and np.ptp(own_diameter) > 1e-6:
        exponent = np.clip(np.polyfit(np.log(own_diameter), np.log(own_height), 1)[0], 0.2, 1)
    factor = own_height.sum() / np.sum(own_diameter**exponent)
    return np.where(height > 0, height, factor * diameter**exponent)
