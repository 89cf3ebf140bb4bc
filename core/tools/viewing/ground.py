"""The ground in a small patch of echoes, where a few wrong ones can tilt the ground filter's first plane."""

from __future__ import annotations

import numpy as np

from ...terrain.heights import TerrainModel, TileHeights, tile_heights

# As a share of the strong echoes. Fainter ones may be noise that was recorded beyond the ground.
_FAINTEST = 0.1


def patch_heights(
    xyz: np.ndarray, strength: np.ndarray, candidate: np.ndarray, is_ground: np.ndarray, model: TerrainModel | None
) -> TileHeights:
    """Where `is_ground` marks too little, the ground is sought among the clear echoes that are a `candidate`."""
    strength = np.nan_to_num(strength)
    usable = candidate & (strength >= _FAINTEST * np.quantile(strength, 0.9))
    return tile_heights(xyz, is_ground, np.zeros(len(xyz), bool), ~usable, None, model)
