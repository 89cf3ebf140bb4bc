"""How each simulated species is built and how it reflects.

Foliage reflectance is set so that crown energy relative to pine comes out near table 3 of Korpela et al. (2023); beech,
which that paper lacks, lies between its aspen and alder. 532 nm is a plain guess. The shapes are our own.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

from .settings import ForestSettings


@dataclass(frozen=True)
class Species:
    """Reflectances are apparent ones at 1550, 1064 and 532 nm."""

    share: float
    conifer: bool
    deciduous: bool
    crown_ratio: float
    """Crown length over tree height."""
    spread: float
    """Crown radius over tree height."""
    widest_at: float
    """Depth of the widest point, as a share of crown length."""
    roundness: float
    """0 for a cone, 1 for a dome."""
    rise: float
    """Metres that a branch climbs per metre outwards."""
    foliage_cover: float
    """Silhouette area of the foliage over the crown's ground area."""
    clump: float
    """How far foliage scatters around its branch, in metres."""
    wood_cover: float
    foliage_reflectance: tuple[float, float, float]
    bark_reflectance: tuple[float, float, float]
    twigs: float = 0.07
    """How far wood scatters around its branch, in metres."""


SPECIES = {
    "spruce": Species(
        0.28, True, False, 0.62, 0.115, 0.92, 0.10, -0.15, 2.6, 0.13, 0.45, (0.180, 0.39, 0.05), (0.36, 0.32, 0.08)
    ),
    "pine": Species(
        0.20, True, False, 0.36, 0.105, 0.72, 0.50, 0.20, 1.7, 0.20, 0.35, (0.180, 0.30, 0.06), (0.36, 0.32, 0.10)
    ),
    "beech": Species(
        0.22, False, True, 0.52, 0.165, 0.50, 1.00, 0.55, 2.8, 0.30, 0.40, (0.180, 0.42, 0.07), (0.30, 0.36, 0.14)
    ),
    "birch": Species(
        0.14, False, True, 0.50, 0.125, 0.58, 0.80, 0.70, 1.9, 0.36, 0.30, (0.200, 0.42, 0.08), (0.30, 0.42, 0.25)
    ),
    "larch": Species(
        0.10, True, True, 0.52, 0.120, 0.85, 0.35, 0.05, 1.7, 0.30, 0.40, (0.240, 0.48, 0.07), (0.44, 0.39, 0.09)
    ),
    "dead spruce": Species(
        0.06, True, False, 0.58, 0.095, 0.90, 0.10, -0.30, 0.0, 0.13, 1.30, (0.0, 0.0, 0.0), (0.44, 0.33, 0.11)
    ),
}
GROUND_REFLECTANCE = (0.27, 0.36, 0.08)


# Real crowns of different species differ far less than those above, and those of one species far more.
_SHAPE = ("crown_ratio", "spread", "widest_at", "roundness", "rise")
_DISTINCTNESS, _VARIETY = 0.3, 1.6


def _overlapping(name: str, **measured: Any) -> Species:
    usual = {trait: sum(one.share * getattr(one, trait) for one in SPECIES.values()) for trait in _SHAPE}
    shape = {trait: mean + _DISTINCTNESS * (getattr(SPECIES[name], trait) - mean) for trait, mean in usual.items()}
    return replace(SPECIES[name], **shape, **measured)


# `benchmarks/simulated_species.py` fits these to the papers' measurements, without a look at any accuracy.
# The wood of bare trees follows Hollaus et al. (2009): a beech has little of it, and a larch's is uneven in depth.
OVERLAPPING_SPECIES = {
    "spruce": _overlapping("spruce", foliage_cover=2.24, clump=0.13, foliage_reflectance=(0.147, 0.32, 0.05)),
    "pine": _overlapping("pine"),
    "beech": _overlapping(
        "beech", foliage_cover=3.3, clump=0.2, foliage_reflectance=(0.168, 0.405, 0.07), wood_cover=0.22
    ),
    "birch": _overlapping(
        "birch", foliage_cover=2.35, clump=0.2, foliage_reflectance=(0.195, 0.378, 0.08), wood_cover=0.22
    ),
    "larch": _overlapping(
        "larch", foliage_cover=1.95, clump=0.2, foliage_reflectance=(0.18, 0.38, 0.07), wood_cover=0.65, twigs=0.18
    ),
    "dead spruce": _overlapping("dead spruce", wood_cover=1.8, twigs=0.1, bark_reflectance=(0.31, 0.267, 0.11)),
}


def species_for(settings: ForestSettings) -> tuple[dict[str, Species], float]:
    """With the factor on how much the shapes of one species vary."""
    return (OVERLAPPING_SPECIES, _VARIETY) if settings.shapes_overlap else (SPECIES, 1.0)
