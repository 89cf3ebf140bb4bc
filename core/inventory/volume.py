"""A stem's volume."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..field.measures import basal_area_of
from ..notes import Notes

FORM_FACTOR = 0.5

_USUAL_FORM_FACTORS = (0.2, 0.9)


@dataclass(frozen=True)
class VolumeFunction:
    """`of` takes diameters in centimetres, heights in metres and species, and gives m³, with NaN where it has none.

    `description` continues the words "Volume is by".
    """

    description: str
    of: Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]


def by_form_factor(factor: float = FORM_FACTOR) -> VolumeFunction:
    """Volume as basal area times height times a form factor.

    Args:
        factor: About 0.5 for most trees.

    Example:
        >>> sizes = estimate_sizes(TreeTable(xy, height, crown_area), volume=by_form_factor(0.45))
    """

    def volume(dbh: np.ndarray, height: np.ndarray, species: np.ndarray) -> np.ndarray:
        return factor * basal_area_of(dbh) * height

    return VolumeFunction(f"a form factor of {factor:g} on basal area times height", volume)


def check_form_factor(dbh: np.ndarray, height: np.ndarray, volume: np.ndarray, notes: Notes) -> None:
    """Finds volumes in another unit, or from a function that takes other units."""
    is_known = np.isfinite(dbh * height * volume)
    cylinder_volume = np.sum(basal_area_of(dbh[is_known]) * height[is_known])
    if not cylinder_volume:
        return
    form_factor = volume[is_known].sum() / cylinder_volume
    if not _USUAL_FORM_FACTORS[0] <= form_factor <= _USUAL_FORM_FACTORS[1]:
        notes.doubt(
            f"The volumes imply a form factor of {form_factor:.3g}, where about 0.5 is usual.",
            "The function must take dbh in cm and height in m, and give m³.",
            code="form_factor",
        )
