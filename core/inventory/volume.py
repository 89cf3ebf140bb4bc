"""A stem's basal area and volume."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

TITLES = ("Stems per ha", "Basal area (m²/ha)", "Volume (m³/ha)")
FORM_FACTOR = 0.5


@dataclass(frozen=True)
class VolumeFunction:
    """`of` takes diameters in centimetres, heights in metres and species, and gives m³, with NaN where it has none.

    `description` continues the words "Volume is by".
    """

    description: str
    of: Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]


def by_form_factor(factor: float = FORM_FACTOR) -> VolumeFunction:
    def volume(dbh: np.ndarray, height: np.ndarray, species: np.ndarray) -> np.ndarray:
        return factor * basal_area_of(dbh) * height

    return VolumeFunction(f"a form factor of {factor:g} on basal area times height", volume)


def basal_area_of(dbh: np.ndarray) -> np.ndarray:
    """In m², from centimetres."""
    return np.pi * (dbh / 200) ** 2


def diameter_of(basal_area: np.ndarray) -> np.ndarray:
    """In centimetres, from m²."""
    return 200 * np.sqrt(basal_area / np.pi)
