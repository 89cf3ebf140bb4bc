"""The classes of LAS that matter here."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np

GROUND, BUILDING, LOW_NOISE, OVERLAP, HIGH_NOISE = 2, 6, 7, 12, 18
NOISE = (LOW_NOISE, HIGH_NOISE)
MAY_BE_VEGETATION = (0, 1, 3, 4, 5, OVERLAP)
"""In every survey, these are vegetation or not yet classified."""
OF_CERTAIN_MEANING = (*MAY_BE_VEGETATION, *NOISE, GROUND, BUILDING)

STRUCTURES = {
    9: "water",
    10: "rail",
    11: "road",
    13: "guard wire",
    14: "wire",
    15: "pylon",
    16: "insulator",
    17: "bridge deck",
    19: "overhead structure",
    26: "structure in the Netherlands",
    64: "permanent structure in France",
    65: "artefact in France",
    66: "virtual point in France",
    67: "other building in France",
}
"""What the standard or a national survey means by these. Suppliers also use the same numbers for trees."""

CLASS_NAMES = {
    0: "never classified",
    1: "unclassified",
    GROUND: "ground",
    3: "low vegetation",
    4: "medium vegetation",
    5: "high vegetation",
    BUILDING: "building",
    LOW_NOISE: "noise",
    9: "water",
    HIGH_NOISE: "high noise",
}


def is_marked_noise(classes: np.ndarray) -> np.ndarray:
    return (classes == LOW_NOISE) | (classes == HIGH_NOISE)


def is_in(classes: np.ndarray, codes: Collection[int]) -> np.ndarray:
    """Many times faster than np.isin."""
    wanted = np.zeros(256, bool)
    wanted[list(codes)] = True
    return wanted[classes]
