"""Where the rows of a table are, in metres."""

from __future__ import annotations

import re
from dataclasses import dataclass

import numpy as np

from ..crs import GEOGRAPHIC, WGS84, Crs, as_crs
from ..errors import FileError
from ..projection import in_metres, metric_crs
from ..text import listed
from .headings import coordinate_pairs, names_a_plot, names_an_offset
from .table import Table

_WIDEST_PLOT = 1000


@dataclass(frozen=True)
class Positions:
    """In the units of `crs`. `top` is a tree's own where the table holds it, and else the `centre` of its shape.

    `columns` are those of x and y, or None if the positions are from the shapes.
    """

    table: Table
    crs: Crs
    top: np.ndarray
    centre: np.ndarray
    columns: tuple[int, int] | None = None

    def metric_crs(self) -> Crs:
        return metric_crs(self.crs, self.centre, self.table.projection, self.table.name)

    def in_metres(self, xy: np.ndarray, target: Crs) -> np.ndarray:
        """NaN for a position that cannot be projected."""
        return in_metres(xy, self.crs, target, self.table.projection, self.table.name)


def read_positions(
    table: Table, columns: tuple[int, int] | None = None, given_crs: Crs = Crs(), assumed_crs: Crs = Crs()
) -> Positions | None:
    """From these `columns`, else from the shapes, else from columns with usual names; None if there are none.

    The `given_crs` replaces the table's. The `assumed_crs` is for one that states none, and holds no degrees.
    """
    crs = given_crs if given_crs.is_known else table.crs
    if table.has_shapes and not columns:
        return _of_shapes(table, crs if crs.is_known else assumed_crs)
    columns = columns or coordinate_fields(table)
    if not columns:
        return None
    xy = table.numbers(columns).T
    # A layer's fields need not be in the CRS of its shapes.
    if not given_crs.is_known:
        is_geographic = crs.kind == GEOGRAPHIC
        if is_geographic and np.sum(np.abs(xy) > 360) > np.isfinite(xy).sum() / 2:
            crs = Crs()
        elif not is_geographic and _are_degrees(table, columns, xy):
            crs = as_crs(WGS84)
    if not crs.is_known and assumed_crs.kind != GEOGRAPHIC:
        crs = assumed_crs
    return Positions(table, crs, xy, xy, columns)


def require_positions(table: Table) -> Positions:
    positions = read_positions(table)
    if positions is None:
        remedy = "give a layer with shapes, or name its coordinate columns x and y"
        raise FileError(table.name, f"has neither shapes nor coordinates among {listed(table.names)}", remedy)
    return positions


def count_places(xy: np.ndarray) -> int:
    return len(np.unique(xy[np.isfinite(xy).all(axis=1)], axis=0))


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


def _of_shapes(table: Table, crs: Crs) -> Positions:
    centre, low, high = np.split(table.centres(), 3, axis=1)
    east, north = table.find("top_x"), table.find("top_y")
    if east is None or north is None:
        return Positions(table, crs, centre, centre)
    top = table.numbers([east, north]).T
    # The columns do not follow a layer that was projected or moved.
    margin = (high[:, :1] - low[:, :1]) / 4
    is_at_its_shape = ((top >= low - margin) & (top <= high + margin)).all(axis=1)
    return Positions(table, crs, np.where(is_at_its_shape[:, None], top, centre), centre)
