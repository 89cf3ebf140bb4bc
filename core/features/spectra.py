"""Each crown's spectrum in images, from the sunlit pixels of its upper part."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..arrays import ranks_within, ratio
from .crown_points import Columns, CrownPoints

PLACES = 48
"""At how many of its points the images are read for a tree."""

# A crown's upper part is this share of the tree's height, and at least these metres.
_UPPER_SHARE, _LEAST_DEPTH = 0.2, 2.0


@dataclass(frozen=True)
class Images:
    """Rasters with one number of `bands`. `name` is for messages.

    `sample` takes rows of x and y in metres, and gives a row of bands for each, with NaN where there is no image.
    """

    name: str
    bands: int
    sample: Callable[[np.ndarray], np.ndarray]


def upper_places(crowns: CrownPoints) -> np.ndarray:
    """Trees by places by x and y from the top: first returns that the sky sees. NaN where a tree has fewer."""
    depth = np.maximum(_UPPER_SHARE * np.nan_to_num(crowns.tree_height), _LEAST_DEPTH)
    upper = crowns.only(
        ((crowns.points.return_number <= 1) & (crowns.depth <= crowns.at_points(depth))) | (crowns.depth == 0)
    )
    rows = upper.sample(PLACES)
    places = np.full((crowns.size, PLACES, 2), np.nan, np.float32)
    places[upper.tree[rows], ranks_within(np.minimum(upper.counts, PLACES))] = upper.points.xyz[rows, :2]
    return places


def crown_spectra(images: Images, places: np.ndarray) -> Columns:
    """`places` are as from `upper_places`, but on the map.

    Each pixel is divided by its mean over the bands, since shade and exposure change all bands alike.
    """
    placed = np.isfinite(places[:, :, 0])
    pixels = np.full((*placed.shape, images.bands), np.nan, np.float32)
    pixels[placed] = images.sample(places[placed])
    # A band that is blank everywhere, as those of water vapour often are, must not void the others.
    has_value = np.isfinite(pixels)
    brightness = ratio(np.where(has_value, pixels, 0).sum(axis=2, dtype=float), has_value.sum(axis=2))
    seen = brightness > 0 if images.bands > 1 else np.isfinite(brightness)
    brightness = np.where(seen, brightness, 0)
    mean = ratio(brightness.sum(axis=1), seen.sum(axis=1))
    sunlit = seen & (brightness >= (mean - 1e-6 * np.abs(mean))[:, None])
    # One band alone is all brightness.
    weight = np.where(sunlit, ratio(np.ones(seen.shape), brightness), 0) if images.bands > 1 else sunlit * 1.0
    sums = np.einsum("tp,tpb->bt", weight, np.where(has_value, pixels, 0))
    spectra = ratio(sums, (has_value & sunlit[:, :, None]).sum(axis=1).T)
    variance = ratio((seen * (brightness - mean[:, None]) ** 2).sum(axis=1), seen.sum(axis=1))
    columns = {f"image_{band}of{images.bands}": values for band, values in enumerate(spectra, 1)}
    return columns | {f"image_contrast_{images.bands}": ratio(np.sqrt(variance), np.abs(mean))}
