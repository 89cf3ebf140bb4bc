"""Reads each tile's trees from the images. That needs GDAL, so it is done after the tiles and not by the workers."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.spatial import cKDTree

from ...errors import FileError
from ...features.crown_points import Columns
from ...features.image_shift import PATCH, ImageShifts, patch_fit, pooled_shifts
from ...features.spectra import PLACES, Images, crown_spectra
from ...monitor import Monitor
from ...notes import Notes
from ..engine.stored import Stored

_VALUES_AT_ONCE = 8_000_000
_MANY_UNSEEN = 0.05
_FEWEST_IN_A_PATCH, _MOST_PATCHES = 3, 200


def measure_images(
    images: Images, measured: Sequence[tuple[np.ndarray, Stored]], notes: Notes, monitor: Monitor
) -> Iterator[tuple[np.ndarray, Columns]]:
    """Some rows of the table at a time, with their features."""
    step, seen, count = max(_VALUES_AT_ONCE // (PLACES * images.bands), 1), 0, 0
    shifts, moved = _image_shifts(images, measured, monitor), []
    for done, (rows, result) in enumerate(measured):
        monitor.show_status(f"Reading images: {done} of {len(measured)} tiles done")
        top, places = result.read(("top", "places")).values()
        shift = shifts.at(top[:, :2])
        moved.append(np.linalg.norm(shift[shift.any(axis=1)], axis=1))
        for first in range(0, len(rows), step):
            monitor.check()
            part = slice(first, first + step)
            spectra = crown_spectra(images, (top[part, :2] + shift[part])[:, None] + places[part])
            seen += np.count_nonzero(np.isfinite(list(spectra.values())).any(axis=0))
            yield rows[part], spectra
        count += len(rows)
    what = f"the images with {images.bands:,} bands"
    if count and not seen:
        raise FileError(images.name, f"shows none of the trees in {what}", "check their CRS and that of the cloud")
    distances = np.concatenate([np.empty(0), *moved])
    if len(distances):
        notes.warn(
            f"Over {len(distances):,} trees, {what} lie about {np.median(distances):.0f} m from the canopy. "
            "They were shifted onto it.",
            code="images_shifted",
        )
    if seen < count:
        notes.warn_if(
            seen < (1 - _MANY_UNSEEN) * count,
            f"{count - seen:,} of {count:,} trees lie outside {what}, or on blank pixels, and have no spectrum.",
            code="trees_outside_images",
        )


def _image_shifts(images: Images, measured: Sequence[tuple[np.ndarray, Stored]], monitor: Monitor) -> ImageShifts:
    """From the patches of a fixed grid, so that tiles play no part. A large survey is sampled."""
    tops = [result.read(("top",))["top"][:, :2] for _, result in measured]
    patches, trees = np.unique(np.floor(np.concatenate([np.empty((0, 2)), *tops]) / PATCH), axis=0, return_counts=True)
    patches = patches[trees >= _FEWEST_IN_A_PATCH]
    corners = patches[:: len(patches) // _MOST_PATCHES + 1] * PATCH
    places: list[list[np.ndarray]] = [[] for _ in corners]
    for top, (_, result) in zip(tops, measured):
        near_centres = cKDTree(top).query_ball_point(corners + PATCH / 2, PATCH)
        if any(near_centres):
            of_tile = top[:, None] + result.read(("places",))["places"]
            for of_patch, near in zip(places, near_centres):
                of_patch.append(of_tile[near].reshape(-1, 2))
    fits = []
    for corner, parts in zip(corners, places):
        monitor.check()
        of_patch_xy = np.concatenate(parts)
        fits.append(patch_fit(images, corner, of_patch_xy[np.isfinite(of_patch_xy[:, 0])]))
    if not fits:
        return ImageShifts(corners, np.zeros((0, 2)))
    explained, cells = map(np.array, zip(*fits))
    return pooled_shifts(corners + PATCH / 2, explained, cells)
