"""Where the rows of a table are, in metres."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from qgis.core import (
    QgsCoordinateReferenceSystem,
    QgsCoordinateTransform,
    QgsCoordinateTransformContext,
    QgsCsException,
    QgsGeometry,
    QgsPointXY,
)

from ...core.errors import FileError
from ...core.formats.crs import Crs, crs_from_wkt
from ...core.formats.sheets import heading_key
from ...core.species.labels import listed
from . import compat
from .crs import layer_crs
from .layers import as_number
from .run import Run
from .tables import Table

# Words that tell two otherwise equal headings apart, such as X_L93 and Y_L93.
_AXES = (
    ("x", "y"),
    ("easting", "northing"),
    ("east", "north"),
    ("rechtswert", "hochwert"),
    ("ost", "nord"),
    ("rw", "hw"),
)
_DEGREES = (("longitude", "latitude"), ("lon", "lat"), ("long", "lat"), ("lng", "lat"))
_WGS84 = "EPSG:4326"
_MOST_DISTORTION = 0.02


@dataclass(frozen=True)
class Positions:
    """In the units of `crs`. `top` is a tree's own where the table holds it, and else the `centre` of its shape."""

    name: str
    crs: QgsCoordinateReferenceSystem
    top: np.ndarray
    centre: np.ndarray
    columns: tuple[int, int] | None = None

    def metric_crs(self) -> Crs:
        """Its own, unless lengths in that are not true; then the UTM zone."""
        crs, placed = self.crs, self.centre[np.isfinite(self.centre).all(axis=1)]
        if crs.isValid() and len(placed):
            with suppress(QgsCsException):
                crs = _undistorted(crs, np.median(placed, axis=0))
        return crs_from_wkt(crs.toWkt(compat.WKT1) or crs.toWkt()) if crs.isValid() else Crs()

    def in_metres(self, run: Run, xy: np.ndarray, target: Crs) -> np.ndarray:
        """NaN for a position that cannot be projected. Without a CRS, it is taken to be in the target's."""
        known = layer_crs(target)
        if self.crs.isGeographic() and not known.isValid():
            problem = "is in degrees, but the trees have no CRS to project it into"
            raise FileError(self.name, problem, "give the trees or their cloud its CRS")
        if not self.crs.isValid() or not known.isValid() or known == self.crs:
            return xy * target.horizontal_unit
        transform = QgsCoordinateTransform(self.crs, known, run.context.transformContext())
        moved = np.full(xy.shape, np.nan)
        for row in np.flatnonzero(np.isfinite(xy).all(axis=1)):
            with suppress(QgsCsException):
                moved[row] = list(transform.transform(QgsPointXY(*xy[row])))
        return moved * target.horizontal_unit


def coordinate_fields(table: Table) -> tuple[int, int] | None:
    keys = [heading_key(name) for name in table.names]
    pairs = [("topx", "topy"), *_AXES, *_DEGREES]
    for east, north in (*_AXES, *_DEGREES, ("e", "n")):
        for key in keys:
            # E and N alone could be anything.
            if len(key) > len(east) and (east != "e" or "utm" in key):
                pairs += [(key, north + key[len(east) :])] * key.startswith(east)
                pairs += [(key, key[: -len(east)] + north)] * key.endswith(east)
    found = next(((keys.index(east), keys.index(north)) for east, north in pairs if {east, north} <= {*keys}), None)
    if not found and {"e", "n"} <= {*keys} and (table.numbers([keys.index("e")]) > 10_000).any():
        return keys.index("e"), keys.index("n")
    return found


def read_positions(
    table: Table, columns: tuple[int, int] | None = None, crs: QgsCoordinateReferenceSystem | None = None
) -> Positions | None:
    """From these `columns`, else from the shapes, else from columns with usual names; None if there are none."""
    crs = crs if crs is not None and crs.isValid() else table.crs
    if table.has_shapes and not columns:
        places = table.find("top_x"), table.find("top_y")
        both = [
            _top_and_centre(shape, [np.nan if at is None else row[at] for at in places]) for shape, row in table.rows()
        ]
        return Positions(table.name, crs, *np.reshape(both, (-1, 2, 2)).transpose(1, 0, 2))
    if not (columns := columns or coordinate_fields(table)):
        return None
    xy = table.numbers(columns).T
    placed = xy[np.isfinite(xy).all(axis=1) & xy.any(axis=1)]
    small = placed[(np.abs(placed) <= 180).all(axis=1)]
    if not crs.isValid() and 2 * len(small) > len(placed):
        named = "lat" in table.names[columns[1]].lower()
        if named or (np.ptp(small, axis=0).max() < 2 and (small % 1).any()):
            crs = QgsCoordinateReferenceSystem(_WGS84)
    return Positions(table.name, crs, xy, xy, columns)


def require_positions(table: Table) -> Positions:
    if (positions := read_positions(table)) is None:
        remedy = "give a layer with shapes, or name its coordinate columns x and y"
        raise FileError(table.name, f"has neither shapes nor coordinates among {listed(table.names)}", remedy)
    return positions


def _top_and_centre(shape: QgsGeometry, top: list[object]) -> list[float]:
    if shape.isEmpty() or (centroid := shape.centroid()).isEmpty():
        return [np.nan] * 4
    centre, (x, y) = list(centroid.asPoint()), map(as_number, top)
    box = shape.boundingBox()
    # The columns do not follow a layer that was projected or moved.
    inside = np.isfinite([x, y]).all() and box.buffered(box.width() / 4).contains(QgsPointXY(x, y))
    return [x, y, *centre] if inside else centre * 2


def _undistorted(crs: QgsCoordinateReferenceSystem, xy: np.ndarray) -> QgsCoordinateReferenceSystem:
    def moved(target: str, places: np.ndarray) -> np.ndarray:
        transform = QgsCoordinateTransform(crs, QgsCoordinateReferenceSystem(target), QgsCoordinateTransformContext())
        return np.array([list(transform.transform(QgsPointXY(*place))) for place in places])

    east, north = moved(_WGS84, xy[None])[0]
    zone = f"EPSG:{(32601 if north >= 0 else 32701) + int(np.nan_to_num(east) + 180) // 6 % 60}"
    if not crs.isGeographic():
        corners = moved(zone, xy + np.array([[0, 0], [1, 0], [0, 1]]))
        unit = crs_from_wkt(crs.toWkt(compat.WKT1) or crs.toWkt()).horizontal_unit
        if not np.abs(np.linalg.norm(corners[1:] - corners[0], axis=1) / unit - 1).max() > _MOST_DISTORTION:
            return crs
    return QgsCoordinateReferenceSystem(zone)
