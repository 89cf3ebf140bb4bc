"""Builds one tree from small scatterers: a stem, branches, and foliage along them."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..arrays import join_rows
from .settings import ForestSettings
from .species import Species, species_for
from .stand import Stand

SCATTERER_RADIUS = 0.05
"""The Gaussian spread of a scatterer, in metres: a shoot, a few leaves or a piece of branch."""

_SCATTERER_AREA = 0.012
_BRANCHES_PER_METRE = 9
# Between trees of one species, as standard deviations of the logarithm.
_BRIGHTNESS_SPREAD, _COLOUR_SPREAD, _COVER_SPREAD = 0.07, 0.05, 0.2


@dataclass(frozen=True)
class Scatterers:
    xyz: np.ndarray
    area: np.ndarray
    reflectance: np.ndarray


def build_tree(stand: Stand, tree: int, band: int, forest: ForestSettings) -> Scatterers:
    """The same seed gives the same tree at every wavelength and in both seasons."""
    kinds, variety = species_for(forest)
    rng, species = np.random.default_rng([forest.seed, tree]), kinds[stand.species[tree]]
    if forest.shapes_overlap:
        species = replace(species, rise=species.rise + rng.normal(0, 0.2))
    height, ground_area = stand.height[tree], np.pi * stand.crown_radius[tree] ** 2
    brightness = rng.lognormal(0, _BRIGHTNESS_SPREAD) * rng.lognormal(0, _COLOUR_SPREAD, 3)[band]
    wood_cover, foliage_cover = rng.lognormal(0, _COVER_SPREAD, 2) * [species.wood_cover, species.foliage_cover]
    clump = species.clump * rng.lognormal(0, 0.25)
    roots, tips = _branches(species, height, stand.crown_base[tree], stand.crown_radius[tree], variety, rng)
    weight = np.hypot(tips[:, 0], tips[:, 1]) + 0.3

    def along_branches(cover: float, outwards: float, scatter: float, reflectance: float) -> Scatterers:
        count = round(cover * ground_area / _SCATTERER_AREA)
        branch = rng.choice(len(tips), count, p=weight / weight.sum())
        place = rng.random((count, 1)) ** outwards
        xyz = roots[branch] + place * (tips - roots)[branch] + rng.normal(0, scatter, (count, 3))
        xyz[:, 2] = height - np.abs(height - xyz[:, 2])
        return Scatterers(
            xyz, np.full(count, _SCATTERER_AREA), reflectance * brightness * rng.lognormal(-0.02, 0.2, count)
        )

    bark = species.bark_reflectance[band]
    parts = [
        _stem(height, stand.diameter[tree], bark * brightness),
        along_branches(wood_cover, 0.8, species.twigs, bark),
    ]
    if forest.leaf_on or not species.deciduous:
        parts.append(along_branches(foliage_cover, 0.35, clump, species.foliage_reflectance[band]))
    whole = join_rows(parts)
    return Scatterers(
        *(column.astype(np.float32) for column in (whole.xyz + stand.xyz[tree], whole.area, whole.reflectance))
    )


def _branches(
    species: Species, height: float, base: float, radius: float, variety: float, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Where each branch leaves the stem, and where it ends near the crown's envelope."""
    count = int(_BRANCHES_PER_METRE * (height - base)) + 12
    depth = ((np.arange(count) + rng.random(count)) / count) ** (1 + 0.6 * species.roundness)
    azimuth = 2.4 * np.arange(count) + rng.normal(0, 0.6, count)
    widest = np.clip(species.widest_at + rng.normal(0, 0.07 * variety), 0.3, 0.97)
    roundness = np.clip(species.roundness + rng.normal(0, 0.15 * variety), 0, 1)
    upper, lower = np.minimum(depth / widest, 1), np.maximum(depth - widest, 0) / (1 - widest)
    envelope = ((1 - roundness) * upper + roundness * np.sqrt(upper * (2 - upper))) * np.sqrt(1 - 0.7 * lower**2)
    lopsided = 1 + rng.uniform(0, 0.2) * np.cos(azimuth - rng.uniform(0, 2 * np.pi))
    reach = radius * envelope * lopsided * rng.uniform(0.75, 1.1, count)
    tips = np.c_[reach * np.cos(azimuth), reach * np.sin(azimuth), height - depth * (height - base)]
    return np.c_[np.zeros((count, 2)), np.clip(tips[:, 2] - species.rise * reach, 0.8 * base, height)], tips


def _stem(height: float, diameter: float, reflectance: float) -> Scatterers:
    """Areas are as seen from the side; `reflectance` is lowered for the grazing angle of an airborne beam."""
    step = 0.1
    z = np.arange(step / 2, height, step)
    # A beam near the vertical sees about a fifth of a stem's side.
    area = 0.2 * step * diameter * (1 - z / height) ** 0.7
    return Scatterers(np.c_[np.zeros((len(z), 2)), z], area, np.full(len(z), 0.6 * reflectance))
