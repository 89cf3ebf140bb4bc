"""Where the simulated trees stand, and how tall and wide they are."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree

from .settings import ForestSettings
from .site import CLEARING_RADIUS, Site, SmoothField
from .species import species_for

# Stems keep this share of their two crown radii apart, so crowns overlap.
_SPACING = 0.62


@dataclass(frozen=True)
class Stand:
    """One row per tree. `xyz` is the foot of the stem; lengths are in metres."""

    xyz: np.ndarray
    species: np.ndarray
    height: np.ndarray
    crown_base: np.ndarray
    crown_radius: np.ndarray
    diameter: np.ndarray
    understorey: np.ndarray


def plant_stand(settings: ForestSettings, site: Site, rng: np.random.Generator) -> Stand:
    wanted = [
        round(density * settings.size**2 / 1e4)
        for density in (settings.trees_per_hectare, settings.understorey_per_hectare)
    ]
    kinds, variety = species_for(settings)
    understorey = np.repeat([False, True], [8 * count for count in wanted])
    count = len(understorey)
    xy = rng.uniform(0, settings.size, (count, 2))
    # Species grow in loose groups, and height varies between groups as well as between neighbours.
    liking = [
        np.log(kinds[name].share) + 0.7 * SmoothField(rng, 25).at(xy) + rng.gumbel(size=count)
        for name in settings.species
    ]
    species = np.array(settings.species)[np.argmax(liking, axis=0)]
    canopy_height = settings.mean_height * np.exp(0.12 * SmoothField(rng, 40).at(xy) + rng.normal(0, 0.12, count))
    height = canopy_height * np.where(understorey, rng.uniform(0.12, 0.5, count), 1)
    ratio, spread = (np.array([getattr(kinds[name], trait) for name in species]) for trait in ("crown_ratio", "spread"))
    radius = spread * (0.8 * height + 4.5) * rng.lognormal(0, 0.14 * variety, count)
    crown_base = height * (
        1 - np.clip(ratio * rng.lognormal(0, 0.18 * variety, count) + 0.15 * understorey, 0.15, 0.92)
    )
    diameter = 0.0135 * height * rng.lognormal(0, 0.15, count)
    free = np.linalg.norm(xy - site.clearing, axis=1) > CLEARING_RADIUS + radius
    kept = _thin(xy, radius, understorey, free, wanted)
    xyz = np.c_[xy, site.elevation(xy)]
    return Stand(*(column[kept] for column in (xyz, species, height, crown_base, radius, diameter, understorey)))


def _thin(
    xy: np.ndarray, radius: np.ndarray, understorey: np.ndarray, free: np.ndarray, wanted: list[int]
) -> np.ndarray:
    """Takes candidates in turn while there is room. Understorey may stand beneath a crown, but not in a stem."""
    kept, left, index = [], list(wanted), cKDTree(xy)
    reach = 2 * _SPACING * radius.max(initial=0)
    for tree, layer in enumerate(understorey.astype(np.int64)):
        if free[tree] and left[layer]:
            kept.append(tree)
            left[layer] -= 1
            near = np.array(index.query_ball_point(xy[tree], max(reach, 1)))
            room = np.where(understorey[near] == layer, _SPACING * (radius[near] + radius[tree]), 1)
            free[near[np.linalg.norm(xy[near] - xy[tree], axis=1) < room]] = False
    return np.array(kept, np.int64)
