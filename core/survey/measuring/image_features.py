"""Reads each tile's trees from the images. That needs GDAL, so it is done after the tiles and not by the workers."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from ...errors import FileError
from ...features.crown_points import Columns
from ...features.spectra import PLACES, Images, crown_spectra
from ...monitor import Monitor
from ...notes import Notes
from ..engine.stored import Stored

_VALUES_AT_ONCE = 8_000_000
_MANY_UNSEEN = 0.05


def measure_images(
    images: Images, measured: Sequence[tuple[np.ndarray, Stored]], notes: Notes, monitor: Monitor
) -> Iterator[tuple[np.ndarray, Columns]]:
    """Some rows of the table at a time, with their features."""
    step, seen, count = max(_VALUES_AT_ONCE // (PLACES * images.bands), 1), 0, 0
    for done, (rows, result) in enumerate(measured):
        monitor.show_status(f"Reading images: {done} of {len(measured)} tiles done")
        top, places = result.read(("top", "places")).values()
        for first in range(0, len(rows), step):
            monitor.check()
            part = slice(first, first + step)
            spectra = crown_spectra(images, top[part, None, :2] + places[part])
            seen += np.count_nonzero(np.isfinite(list(spectra.values())).any(axis=0))
            yield rows[part], spectra
        count += len(rows)
    what = f"the images with {images.bands:,} bands"
    if count and not seen:
        raise FileError(images.name, f"shows none of the trees in {what}", "check their CRS and that of the cloud")
    if seen < count:
        notes.warn_if(
            seen < (1 - _MANY_UNSEEN) * count,
            f"{count - seen:,} of {count:,} trees lie outside {what}, or on blank pixels, and have no spectrum.",
            code="trees_outside_images",
        )
