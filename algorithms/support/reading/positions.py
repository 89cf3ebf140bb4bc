"""Where the rows of a table are, in metres."""

from __future__ import annotations

import re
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

from ....core.crs import Crs, crs_from_wkt
from ....core.errors import FileError
from ....core.field.centres import count_places
from ....core.tables.headings import coordinate_pairs, names_a_plot, names_an_offset
from ....core.text import listed
from .. import compat
from ..run import Run
from ..writing.layers import as_number
from .crs import layer_crs
from .tables import Table

_WGS84 = "EPSG:4326"
_MOST_DISTORTION = 0.02
_WIDEST_PLOT = 1000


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
    """Of several pairs, the one that places each tree on the map, rather than its plot or its place within that."""
    pairs = _pairs(table)
    if len(pairs) < 2 or table.names[pairs[0][0]] == "top_x":
        return pairs[0] if pairs else None
    samples = _samples(table, pairs)
    places = {pair: count_places(xy) for pair, xy in samples.items()}
    filled = [pair for pair in pairs if places[pair]] or pairs
    on_map = [pair for pair in filled if not _is_local(table, pair, samples[pair])]
    # A survey may have a small grid of its own.
    on_map = on_map or [pair for pair in filled if not names_an_offset(table.names[pair[0]])] or filled
    most = max(places[pair] for pair in on_map)
    varied = [pair for pair in on_map if 2 * places[pair] >= most]
    return min(varied, key=lambda pair: names_a_plot(table.names[pair[0]]))


def offset_fields(table: Table, origin: tuple[int, int] | None) -> tuple[int, int] | None:
    """A pair other than the `origin` that places stems within their plot."""
    samples = _samples(table, [pair for pair in _pairs(table) if pair != origin])
    local = (pair for pair, xy in samples.items() if count_places(xy) > 1 and _is_local(table, pair, xy))
    return next(local, None)


def _pairs(table: Table) -> list[tuple[int, int]]:
    pairs, east, north = coordinate_pairs(table.names), table.find("e"), table.find("n")
    # E and N alone could be anything.
    if east is not None and north is not None and (np.abs(table.sample([east, north])) > 10_000).all(axis=1).any():
        pairs.append((east, north))
    return pairs


def _samples(table: Table, pairs: list[tuple[int, int]]) -> dict[tuple[int, int], np.ndarray]:
    if not pairs:
        return {}
    values = table.sample([place for pair in pairs for place in pair])
    return dict(zip(pairs, np.split(values, len(pairs), axis=1)))


def _is_local(table: Table, pair: tuple[int, int], xy: np.ndarray) -> bool:
    # A heading that says so may hold centimetres.
    widest = _WIDEST_PLOT * (10 if names_an_offset(table.names[pair[0]]) else 1)
    return not (np.abs(xy) > widest).any() and not _are_degrees(table, pair, xy)


def _are_degrees(table: Table, pair: tuple[int, int], xy: np.ndarray) -> bool:
    placed = xy[np.isfinite(xy).all(axis=1) & xy.any(axis=1)]
    small = placed[(np.abs(placed) <= 180).all(axis=1)]
    if 2 * len(small) <= len(placed):
        return False
    named = re.search(r"(?<!re)(?<!f)lat|[纬緯]度|위도", table.names[pair[1]].lower())
    is_narrow = np.ptp(small, axis=0).max() < 2 and (small % 1).any()
    return bool(named or is_narrow)


def read_positions(
    table: Table, columns: tuple[int, int] | None = None, crs: QgsCoordinateReferenceSystem | None = None
) -> Positions | None:
    """From these `columns`, else from the shapes, else from columns with usual names; None if there are none."""
    is_given = crs is not None and crs.isValid()
    crs = crs if crs is not None and is_given else table.crs
    if table.has_shapes and not columns:
        places = table.find("top_x"), table.find("top_y")
        both = [
            _top_and_centre(shape, [np.nan if at is None else row[at] for at in places]) for shape, row in table.rows()
        ]
        return Positions(table.name, crs, *np.reshape(both, (-1, 2, 2)).transpose(1, 0, 2))
    columns = columns or coordinate_fields(table)
    if not columns:
        return None
    xy = table.numbers(columns).T
    # A layer's fields need not be in the CRS of its shapes.
    if not is_given and crs.isGeographic() and np.sum(np.abs(xy) > 360) > np.isfinite(xy).sum() / 2:
        crs = QgsCoordinateReferenceSystem()
    elif not is_given and not crs.isGeographic() and _are_degrees(table, columns, xy):
        crs = QgsCoordinateReferenceSystem(_WGS84)
    return Positions(table.name, crs, xy, xy, columns)


def require_positions(table: Table) -> Positions:
    positions = read_positions(table)
    if positions is None:
        remedy = "give a layer with shapes, or name its coordinate columns x and y"
        raise FileError(table.name, f"has neither shapes nor coordinates among {listed(table.names)}", remedy)
    return positions


def _top_and_centre(shape: QgsGeometry, top: list[object]) -> list[float]:
    centroid = shape if shape.isEmpty() else shape.centroid()
    if centroid.isEmpty():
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
