"""How each simulated species is built and how it reflects.

The numbers are our own. Foliage reflectance is set so that crown energy relative to pine comes out near table 3 of
Korpela et al. (2023); beech, which that paper lacks, lies between its aspen and alder. 532 nm is a plain guess.
"""

from __future__ import annotations

from dataclasses import dataclass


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
