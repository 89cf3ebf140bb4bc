"""Names of coordinate systems and their units."""

from __future__ import annotations

import re
from pathlib import Path

import numpy as np

from ..formats.crs import GEOGRAPHIC, Crs
from ..formats.sources import stated_crs

NO_CRS = "none"

_UNIT_NAMES = {1.0: "metres", 0.3048: "feet", 1200 / 3937: "US survey feet"}


class CrsLookup:
    """Knows only what files spell out. Subclass it where a projection library is at hand."""

    def of(self, path: Path) -> Crs:
        return stated_crs(path)

    def name(self, crs: Crs) -> str:
        """Of a known CRS."""
        stated = re.search(r'"([^"]*)"', crs.wkt)
        return stated[1] if stated else "stated as GeoTIFF keys"

    def is_far_from(self, crs: Crs, x: float, y: float) -> bool:
        """Whether a place, in the CRS's unit, is known to lie far outside the region that the CRS is made for."""
        return False


def unit_names(crs: Crs) -> str:
    if crs.kind == GEOGRAPHIC:
        return "degrees"
    across, up = map(_unit_name, crs.to_metres[1:])
    return across if across == up else f"{across}, with heights in {up}"


def _unit_name(metres: float) -> str:
    known = (name for size, name in _UNIT_NAMES.items() if np.isclose(size, metres, rtol=5e-7, atol=0))
    return next(known, f"units of {metres:g} m")
