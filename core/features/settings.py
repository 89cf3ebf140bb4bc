"""Settings of the tree features."""

from __future__ import annotations

from dataclasses import dataclass
from enum import IntEnum

PAPER_RADII = tuple(tenths / 10 for tenths in range(2, 17))
PAPER_BIN_COUNTS = tuple(range(2, 15))
"""With `PAPER_RADII`, the full grid of the bag of words in Amiri et al. (2019)."""


class FeatureGroup(IntEnum):
    REITBERGER2006 = 0
    HOLLAUS2009 = 1
    LITKEY2007 = 2
    AMIRI2019 = 3
    KORPELA2023 = 4
    FURTHER = 5
    CANOPY = 6


class CrownBase(IntEnum):
    """Where the crown envelope ends."""

    FORTY_PERCENT = 0
    ESTIMATED = 1


class TreeSource(IntEnum):
    AUTOMATIC = 0
    ATTRIBUTE = 1
    POLYGONS = 2


@dataclass(frozen=True)
class FeatureSettings:
    groups: tuple[FeatureGroup, ...] = ()
    """Empty for all that the input supports."""
    layers: int = 10
    """Any other number than 10 adds the layer features for that many layers."""
    radii: tuple[float, ...] = (0.5, 1.0, 1.5)
    bin_counts: tuple[int, ...] = (3, 5)
    """The bag of words has a histogram for each of these and each of the `radii`, in metres."""
    crown_base: CrownBase = CrownBase.FORTY_PERCENT
    wavelengths: tuple[int, ...] = ()
    """In nm, for each sensor, or for each scanner channel of a single one. Empty for what the files state."""
    estimate_shift: bool = False
    tree_source: TreeSource = TreeSource.AUTOMATIC
    tree_attribute: str = ""
    """Empty for tree_id, or a name like it such as lidR's treeID."""
    min_height: float | None = None
    """In metres; lower points are left out. None is no limit for `tree_id`, and else that of the segmentation."""
    with_costly: bool = True
    """False leaves out the bag of words, the grid cells, the hulls, the paraboloids and the echo ratio."""
