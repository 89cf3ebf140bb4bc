"""Estimates how far images lie from the canopy, patch by patch.

Where an image is in its place, its pixels tell best which ground lies under the top of a crown.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter
from scipy.spatial import cKDTree

from ..blas import one_blas_thread
from .spectra import Images

# In metres, which are also the cells. The sunlit side of a crown alone makes a shift of one.
PATCH, _REACH, _LEAST_SHIFT = 40, 5, 2
_NEAR = 150.0
_BANDS, _FEWEST_CELLS, _FEWEST_POOLED_CELLS = 6, 150, 500
# A shift must explain this many times as much of the canopy as none does, and this much in all. An image shows
# little of a closed canopy, wherever it lies.
_CLEARLY_BETTER, _LEAST_EXPLAINED, _FEWEST_AGREEING = 1.5, 0.25, 3
_STEPS = np.arange(-_REACH, _REACH + 1)
_SHIFTS = np.stack(np.meshgrid(_STEPS, _STEPS, indexing="ij"), axis=2).reshape(-1, 2)


@dataclass(frozen=True)
class ImageShifts:
    """What to add to a place near each of the `centres`, to find it in the images."""

    centres: np.ndarray
    shifts: np.ndarray

    def at(self, xy: np.ndarray) -> np.ndarray:
        if not self.shifts.any():
            return np.zeros(xy.shape)
        return self.shifts[cKDTree(self.centres).query(xy)[1]]


@one_blas_thread()
def patch_fit(images: Images, corner: np.ndarray, places: np.ndarray) -> tuple[np.ndarray, int]:
    """For each shift, the share of the canopy's variance that the images explain; and the cells that were compared.

    `places` are those of the upper crowns in and around the patch.
    """
    side = PATCH + 2 * _REACH
    cells = np.argwhere(np.ones((side, side)))
    pixels = images.sample(corner - _REACH + cells + 0.5)
    has_value = np.isfinite(pixels).any(axis=0)
    groups = np.array_split(np.flatnonzero(has_value), min(_BANDS, max(has_value.sum(), 1)))
    if not has_value.any():
        return np.zeros(len(_SHIFTS)), 0
    pixels = np.stack([pixels[:, group].mean(axis=1, dtype=float) for group in groups], axis=1).reshape(side, side, -1)

    edges = [start + np.arange(PATCH + 1) for start in corner]
    is_crown = np.histogram2d(places[:, 0], places[:, 1], edges)[0] > 0
    canopy = gaussian_filter(is_crown.astype(float), 0.7)
    # Beyond the survey's edge there is no gap, only nothing known.
    is_surveyed = gaussian_filter(is_crown.astype(float), 3) > 0.08
    explained, counts = np.zeros(len(_SHIFTS)), np.zeros(len(_SHIFTS), np.int64)
    for number, (east, north) in enumerate(_SHIFTS + _REACH):
        moved = pixels[east : east + PATCH, north : north + PATCH]
        is_compared = is_surveyed & np.isfinite(moved).all(axis=2)
        counts[number] = is_compared.sum()
        if counts[number] >= _FEWEST_CELLS:
            explained[number] = _explained(moved[is_compared], canopy[is_compared])
    # Where a shift leaves the image, the few cells that remain fit well by chance.
    explained *= counts / max(counts.max(), 1)
    return explained, int(counts.max()) if counts.max() >= _FEWEST_CELLS else 0


def _explained(bands: np.ndarray, canopy: np.ndarray) -> float:
    bands, canopy = bands - bands.mean(axis=0), canopy - canopy.mean()
    products = np.einsum("pa,pb->ab", bands, bands)
    with_canopy = np.einsum("pa,p->a", bands, canopy)
    slopes = np.linalg.solve(
        products + (1e-3 * np.diag(np.diag(products)) + 1e-12 * np.eye(len(products))), with_canopy
    )
    return float((slopes * with_canopy).sum() / max((canopy**2).sum(), 1e-12))


def pooled_shifts(centres: np.ndarray, explained: np.ndarray, cells: np.ndarray) -> ImageShifts:
    """One patch shows little, so each is judged together with those near it."""
    distance = np.linalg.norm(centres[:, None] - centres, axis=2)
    weight = np.exp(-0.5 * (distance / _NEAR) ** 2) * cells + 1e-4 * cells
    pooled = np.einsum("pq,qs->ps", weight, explained) / np.maximum(weight.sum(axis=1, keepdims=True), 1e-9)
    is_small = np.linalg.norm(_SHIFTS, axis=1) < _LEAST_SHIFT
    best, unshifted = pooled.max(axis=1), pooled[:, is_small].max(axis=1)
    # A lone patch finds some good shift by chance.
    has_evidence = weight.sum(axis=1) >= _FEWEST_POOLED_CELLS
    shifts = _SHIFTS[pooled.argmax(axis=1)]
    finds_the_same = (np.abs(shifts[:, None] - _SHIFTS[explained.argmax(axis=1)]) <= 1).all(axis=2) & (cells > 0)
    # Among many patches a few agree by chance, so they must be among the nearest.
    nearest = np.argsort(np.where(cells > 0, distance, np.inf), axis=1)[:, : 2 * _FEWEST_AGREEING]
    agreeing = np.take_along_axis(finds_the_same, nearest, axis=1).sum(axis=1)
    has_evidence &= agreeing >= min(_FEWEST_AGREEING, np.count_nonzero(cells))
    is_shifted = has_evidence & (best > _CLEARLY_BETTER * unshifted) & (best > _LEAST_EXPLAINED)
    return ImageShifts(centres, shifts * is_shifted[:, None].astype(float))
