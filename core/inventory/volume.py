"""A stem's volume, and a tree's dry mass. `benchmarks/felled_trees.py` fits the built-in functions."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from ..field.measures import basal_area_of
from ..field.species_names import BROADLEAF, CONIFER, genus_of, leaf_type_of
from ..notes import Notes

FORM_FACTOR = 0.5
"""That of the models of releases up to 0.3.0."""
CARBON_FRACTION = 0.47
"""Of dry mass; the default of the 2006 IPCC Guidelines for National Greenhouse Gas Inventories."""

# Logarithms. A genus or leaf type that is not listed gets the mean of those that are.
_LEVEL_OF_FORM = {"Betula": -0.2626, "Pinus": -0.1755, "Picea": -0.2051}
_LEVEL_OF_MASS = {BROADLEAF: 6.8146, CONIFER: 6.4454}
# In centimetres and metres. Beyond the sizes of the felled trees, form and density stay as they are.
_FELLED_FOR_VOLUME = ((5, 45), (3, 30))
_FELLED_FOR_MASS = ((5, 60), (3, 35))

_USUAL_FORM_FACTORS, _MOST_MASS_FACTOR = (0.2, 0.9), 4


@dataclass(frozen=True)
class VolumeFunction:
    """`of` takes diameters in centimetres, heights in metres and species, and gives m³, with NaN where it has none.

    `description` continues the words "Volume is by". A function of biomass has the same form, and gives kilograms.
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


def _fitted_volume(dbh: np.ndarray, height: np.ndarray, species: np.ndarray) -> np.ndarray:
    level = _levels(species, genus_of, _LEVEL_OF_FORM)
    diameters, heights = _FELLED_FOR_VOLUME
    form_factor = np.exp(level) * np.clip(dbh, *diameters) ** -0.1611 * np.clip(height, *heights) ** -0.0165
    return form_factor * basal_area_of(dbh) * height


def _fitted_biomass(dbh: np.ndarray, height: np.ndarray, species: np.ndarray) -> np.ndarray:
    level = _levels(species, leaf_type_of, _LEVEL_OF_MASS)
    diameters, heights = _FELLED_FOR_MASS
    mass_per_cylinder = np.exp(level) * np.clip(dbh, *diameters) ** 0.2535 * np.clip(height, *heights) ** -0.6362
    return mass_per_cylinder * basal_area_of(dbh) * height


def _levels(species: np.ndarray, group_of: Callable[[str], str], levels: Mapping[str, float]) -> np.ndarray:
    names, place = np.unique(species, return_inverse=True)
    mean_level = np.mean(list(levels.values()))
    return np.array([levels.get(group_of(name), mean_level) for name in names.tolist()], float)[place]


FITTED_VOLUME = VolumeFunction("the built-in function", _fitted_volume)
FITTED_BIOMASS = VolumeFunction("the built-in function", _fitted_biomass)


def check_biomass(dbh: np.ndarray, height: np.ndarray, biomass: np.ndarray, notes: Notes) -> None:
    """Finds masses in another unit, or from a function that takes other units."""
    is_known = np.isfinite(dbh * height * biomass)
    usual = _fitted_biomass(dbh[is_known], height[is_known], np.full(is_known.sum(), "")).sum()
    if usual and not 1 / _MOST_MASS_FACTOR <= biomass[is_known].sum() / usual <= _MOST_MASS_FACTOR:
        notes.doubt(
            f"The biomass is {biomass[is_known].sum() / usual:.3g} times that of usual trees of these sizes.",
            "The function must take dbh in cm and height in m, and give kg.",
            code="biomass_unit",
        )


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
