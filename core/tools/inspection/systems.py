"""Names of coordinate systems and their units."""

from __future__ import annotations

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ...crs import GEOGRAPHIC, Crs
from ...formats.sources import stated_crs
from ...text import listed

NO_CRS = "none"

_UNIT_NAMES = {1.0: "metres", 0.3048: "feet", 1200 / 3937: "US survey feet"}


class CrsLookup:
    """Knows only what files spell out. Subclass it where a projection library is at hand."""

    def of(self, path: Path) -> Crs:
        return stated_crs(path)

    def name(self, crs: Crs) -> str:
        """Of a known CRS."""
        stated = re.search(r'"([^"]*)"', crs.wkt)
        return stated[1] if stated else "one stated as GeoTIFF keys"

    def can_place(self, crs: Crs) -> bool:
        """Whether a stated CRS is understood well enough to put results on a map."""
        return True

    def is_same_grid(self, first: Crs, second: Crs, x: float, y: float) -> bool:
        """Whether two known systems of one unit mean the same place by these coordinates."""
        return (first.wkt, first.geotiff) == (second.wkt, second.geotiff)

    def is_far_from(self, crs: Crs, x: float, y: float) -> bool:
        """Whether a place, in the CRS's unit, is known to lie far outside the region that the CRS is made for."""
        return False


class Grids:
    """Sorts files by their map grid and units. One grid is often spelled in several ways within a survey."""

    def __init__(self, lookup: CrsLookup) -> None:
        self._lookup = lookup
        self._groups: list[tuple[Crs, list[str]]] = []

    def __len__(self) -> int:
        return len(self._groups)

    def add(self, file: str, crs: Crs, x: float, y: float) -> None:
        for other, files in self._groups:
            if unit_names(crs) == unit_names(other) and (crs == other or self._lookup.is_same_grid(crs, other, x, y)):
                files.append(file)
                return
        self._groups.append((crs, [file]))

    def disagreements(self) -> Iterator[str]:
        if len(self._groups) > 1:
            (crs, usual), *rest = sorted(self._groups, key=lambda group: -len(group[1]))
            yield (
                f"{usual[0]} is in {self._lookup.name(crs)} ({unit_names(crs)}), but the CRS or unit is another in "
                f"{listed([file for _, files in rest for file in files])}; "
                "reproject, or set CRS if only the statement is wrong."
            )


def unit_names(crs: Crs) -> str:
    if crs.kind == GEOGRAPHIC:
        return "degrees"
    across, up = _unit_name(crs.map_unit), _unit_name(crs.to_metres[2])
    return across if across == up else f"{across}, with heights in {up}"


def _unit_name(metres: float) -> str:
    known = (name for size, name in _UNIT_NAMES.items() if np.isclose(size, metres, rtol=5e-7, atol=0))
    return next(known, f"units of {metres:g} m")
