"""What a user has measured on a photo: control points and outlines."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...crs import WGS84
from ...errors import FileError
from ...formats.map_grid import MapGrid
from ...geometry import Rings, polygon_area
from ...monitor import Monitor
from ...notes import Notes
from ...tables.sheets import heading_key
from ...tables.text_table import is_blank, parse_number
from .camera_text import is_photo_named
from .photo_file import Photo

CONTROL_TABLE = "give it one row for each point, under the headings column, row, x, y and z"

_ON_PHOTO = ("pixel", "pix", "px", "image", "img", "im", "photo", "source")
_PIXEL_PAIRS = (
    *((column, "row") for column in ("column", "col")),
    *((word + "x", word + "y") for word in _ON_PHOTO),
    *(("x" + word, "y" + word) for word in (*_ON_PHOTO, "pixels")),
    *((f"{word}{column}", f"{word}row") for word in _ON_PHOTO for column in ("column", "col")),
    ("u", "v"),
    ("px", "py"),
    ("sample", "line"),
    ("pixel", "line"),
    ("spalte", "zeile"),
)
_MAP_PAIRS = (
    ("easting", "northing"),
    ("east", "north"),
    ("e", "n"),
    ("rechtswert", "hochwert"),
    *((word + "x", word + "y") for word in ("map", "world", "geo", "top")),
    *(("x" + word, "y" + word) for word in ("map", "world")),
    ("x", "y"),
)
_DEGREE_PAIRS = (("longitude", "latitude"), ("lon", "lat"), ("long", "lat"), ("lng", "lat"))
_ELEVATIONS = ("z", "elevation", "elev", "altitude", "alt", "mapz", "worldz", "geoz", "topz", "zmap", "zworld")
_ABOVE_GROUND, _EITHER_HEIGHT = ("heightaboveground", "aboveground", "hag"), ("height", "h", "höhe", "hoehe")
_NAMES, _PHOTOS = ("name", "point", "id", "label", "pointid", "gcp", "no", "nr", "treeid"), ("photo", "image", "file")


@dataclass(frozen=True)
class ControlPoints:
    """In metres and upright pixels. `above_ground` says whether z counts from the ground; None if that is unclear."""

    source: str
    names: tuple[str, ...]
    pixels: np.ndarray
    xyz: np.ndarray
    above_ground: bool | None = False


@dataclass(frozen=True)
class MarkTable:
    """Cells as text. `lines` are the rows' numbers as the user sees them, and `shapes` their points in metres."""

    source: str
    headings: Sequence[str]
    rows: Sequence[Sequence[str]]
    lines: Sequence[int]
    shapes: np.ndarray | None = None
    z_unit: float | None = None
    """In metres, for a layer in another CRS than the cloud."""


def control_points(table: MarkTable, photo: Photo, grid: MapGrid, monitor: Monitor) -> ControlPoints:
    keys = _keys(table, photo)
    pixel_pair = _pair(keys, _PIXEL_PAIRS)
    on_map = _pair(keys, _MAP_PAIRS) or _pair(keys, _DEGREE_PAIRS)
    vertical = _column(keys, (*_ELEVATIONS, *_ABOVE_GROUND, *_EITHER_HEIGHT))
    shapes = table.shapes
    if shapes is not None and np.isfinite(shapes[:, 2]).any() and not {*keys} & {*_ELEVATIONS, *_ABOVE_GROUND}:
        vertical = None
    lacking = {
        "the photo's column and row": not pixel_pair,
        "the map's x and y": not on_map and shapes is None,
        "the elevation z": vertical is None and (shapes is None or np.isnan(shapes[:, 2]).all()),
    }
    if not pixel_pair or any(lacking.values()):
        missing = " or ".join(what for what, absent in lacking.items() if absent)
        raise FileError(table.source, f"has no heading for {missing} among {', '.join(table.headings)}", CONTROL_TABLE)
    rows = _rows_of_photo(table, keys, pixel_pair, photo, monitor)
    pixels = _numbers(table, rows, pixel_pair)
    xyz = np.empty((len(rows), 3)) if shapes is None else shapes[rows]
    if on_map and shapes is None:
        xy, in_degrees = _numbers(table, rows, on_map), not _pair(keys, _MAP_PAIRS)
        xyz[:, :2] = grid.project(xy, WGS84) if in_degrees else xy * _unit(table, on_map[0], grid.crs.horizontal_unit)
    if vertical is not None:
        xyz[:, 2] = _numbers(table, rows, [vertical])[:, 0] * _unit(
            table, vertical, table.z_unit or grid.crs.to_metres[2]
        )
    lost = ~np.isfinite(xyz).all(axis=1)
    if lost.any():
        problem = f"has no position in the input's CRS in row {table.lines[rows[lost.argmax()]]}"
        raise FileError(table.source, problem, "check that point and the CRS")
    named, kind = _column(keys, _NAMES), "z" if vertical is None else keys[vertical]
    names = tuple((named is not None and table.rows[row][named]) or f"row {table.lines[row]}" for row in rows)
    pixels = _upright(pixels, table.source, photo, monitor)
    outside = ((pixels < -1) | (pixels > np.add(photo.size, 1))).any(axis=1)
    if outside.any():
        problem = f"puts {names[outside.argmax()]} outside {_sized(photo)}"
        raise FileError(table.source, problem, "count columns from its left edge and rows from its top, on this photo")
    # A point that is listed twice adds nothing, and must not count towards the fewest needed.
    first = np.sort(np.unique(np.c_[pixels, xyz], axis=0, return_index=True)[1])
    if len(first) < len(rows):
        monitor.info(f"{len(rows) - len(first)} rows of {table.source} repeat another, and are passed over.")
    above_ground = None if kind in _EITHER_HEIGHT else kind in _ABOVE_GROUND
    return ControlPoints(table.source, tuple(names[row] for row in first), pixels[first], xyz[first], above_ground)


def typed_outline(text: str, label: str, photo: Photo, monitor: Monitor) -> Rings:
    """Corners as column and row, in any brackets or as WKT. Two corners span a rectangle."""
    remedy = "list its corners as column and row, like 410 80, 450 80, 470 900, 400 900"
    bare = re.sub(r"^\s*(multi)?polygon|px", "", text.replace("\u2212", "-"), flags=re.I).strip()
    rings = []
    for part in re.split(r"\)\s*,\s*\(", bare) if "polygon" in text.lower() else [bare]:
        # Where semicolons or lines part the corners and blanks their numbers, a comma is a decimal mark.
        corners = re.split(r"\s*[;\n]\s*", part.strip("; \n"))
        if len(corners) > 1 and all(re.fullmatch(r"-?\d+(,\d+)?[ \t]+-?\d+(,\d+)?", corner) for corner in corners):
            part = part.replace(",", ".")
        numbers = [parse_number(cell) for cell in re.findall(r"[^\s,;/|()\[\]]+", part)]
        if len(numbers) % 2 or len(numbers) < 4 or not np.isfinite(numbers).all():
            raise FileError(label, "is not two or more pairs of numbers", remedy)
        ring = np.reshape(numbers, (-1, 2))
        if len(ring) == 2:
            ring = np.c_[ring[[0, 1, 1, 0], 0], ring[[0, 0, 1, 1], 1]]
        rings.append(np.r_[ring, ring[:1]])
    return checked_outline(tuple(rings), label, photo, monitor)


def checked_outline(rings: Rings, label: str, photo: Photo, monitor: Monitor) -> Rings:
    """In upright pixels."""
    if not rings:
        raise FileError(label, "holds no outline", "draw a polygon over the photo")
    corners = _upright(np.concatenate(rings), label, photo, monitor)
    rings = tuple(np.split(corners, np.cumsum([len(ring) for ring in rings[:-1]], dtype=np.int64)))
    if (corners.min(axis=0) >= photo.size).any() or (corners.max(axis=0) <= 0).any() or np.abs(corners).max() > 1e6:
        raise FileError(label, f"lies outside {_sized(photo)}", "give it in pixels, or draw it over the photo itself")
    if any(_crosses_itself(ring) for ring in rings):
        raise FileError(label, "crosses itself", "list its corners in their order around it")
    if polygon_area(rings) < 1:
        raise FileError(label, "encloses nothing", "give corners on both sides of what it is to select")
    return rings


def _crosses_itself(ring: np.ndarray) -> bool:
    """Only short rings are checked: they are the typed ones, and a small loop in a drawn one does no harm."""
    if len(ring) > 20:
        return False
    start, end = (part[:, 0] + 1j * part[:, 1] for part in (ring[:-1], ring[1:]))
    first, second = (((points - start[:, None]) * (end - start).conj()[:, None]).imag for points in (start, end))
    parted = first * second < -1e-6
    return bool((parted & parted.T).any())


def _upright(pixels: np.ndarray, label: str, photo: Photo, monitor: Monitor) -> np.ndarray:
    """QGIS shows a photo as it is stored, and below its origin. So rows under 0 were read off there."""
    if not len(pixels) or -pixels[:, 1].min() <= pixels[:, 1].max():
        return pixels
    if photo.is_turned:
        Notes(monitor).warn(
            f"{label} has rows below 0, so it is taken as measured on {photo.path.name} as QGIS shows it.",
            code="photo_rows_negative",
        )
    return photo.upright(pixels * [1, -1])


def _sized(photo: Photo) -> str:
    return f"{photo.path.name}, which has {photo.size[0]} columns and {photo.size[1]} rows"


def _keys(table: MarkTable, photo: Photo) -> list[str]:
    """Photogrammetrists call the photo's axes x and y too. Then the unit, the other headings or the values tell."""
    keys = []
    for heading in table.headings:
        key = heading_key(re.sub(r"(?i)^([xy](\s*[\[(].*[\])])?)_\d+$", r"\1", heading))
        in_pixels = re.search(r"(?i)[\[(]\s*(px|pix\w*)\s*[\])]", heading)
        keys.append(f"pixel{key}" if in_pixels and key in ("x", "y") else re.sub(r"(?<=...)(px|pixels?)$", "", key))
    plain = [[at for at, key in enumerate(keys) if key == axis] for axis in "xy"]
    if _pair(keys, _PIXEL_PAIRS) or not all(plain):
        return keys
    pairs = list(zip(*plain))
    if len(pairs) == 2:
        spans = [np.abs([parse_number(row[at]) for row in table.rows for at in pair]) for pair in pairs]
        fits = [bool(np.median(np.nan_to_num(np.r_[span, 0])) <= max(photo.size)) for span in spans]
        lower = [table.headings[pair[0]][0] == "x" for pair in pairs]
        pairs = [pair for pair, chosen in zip(pairs, fits if sum(fits) == 1 else lower) if chosen]
    elif not (_pair(keys, _MAP_PAIRS[:-1]) or _pair(keys, _DEGREE_PAIRS)):
        return keys
    if len(pairs) == 1:
        keys[pairs[0][0]], keys[pairs[0][1]] = "column", "row"
    return keys


def _pair(keys: list[str], pairs: Sequence[tuple[str, str]]) -> list[int]:
    return next(([keys.index(first), keys.index(second)] for first, second in pairs if {first, second} <= {*keys}), [])


def _column(keys: list[str], names: Sequence[str]) -> int | None:
    return next((keys.index(name) for name in names if name in keys), None)


def _unit(table: MarkTable, column: int, usual: float) -> float:
    """Metres in the unit that a heading states. Feet are the map's own, if it has any."""
    stated = re.search(r"[\W_](m|ft|feet)\W*$", table.headings[column].lower())
    return usual if not stated else 1.0 if stated[1] == "m" else usual if usual != 1 else 0.3048


def _rows_of_photo(table: MarkTable, keys: list[str], pixels: list[int], photo: Photo, monitor: Monitor) -> list[int]:
    rows = list(range(len(table.rows)))
    named = _column(keys, (*_PHOTOS, "filename", "imagename", "photoname"))
    if named is not None:
        rows = [row for row in rows if is_photo_named(table.rows[row][named], photo.path)]
        photos = sorted({row[named] for row in table.rows})
        if not rows and len(photos) > 1:
            problem = f"has points for {', '.join(photos[:5])}, but none for {photo.path.name}"
            raise FileError(table.source, problem, f"put the photo's file name under {table.headings[named]}")
        rows = rows or list(range(len(table.rows)))
    switch = _column(keys, ("enable", "enabled", "use"))
    if switch is not None:
        rows = [row for row in rows if table.rows[row][switch].lower() not in ("0", "no", "false")]
    rows = [row for row in rows if not all(is_blank(table.rows[row][at]) for at in pixels)]
    if not rows:
        raise FileError(table.source, f"has no point that is measured on {photo.path.name}", CONTROL_TABLE)
    others = len(table.rows) - len(rows)
    if others:
        monitor.info(f"{others:,} rows of {table.source} are switched off, or not measured on {photo.path.name}.")
    return rows


def _numbers(table: MarkTable, rows: list[int], columns: list[int]) -> np.ndarray:
    def number(row: int, column: int) -> float:
        cell = table.rows[row][column]
        value = parse_number(re.sub(r"(?<=[\d\s])(px|m|°)$", "", cell))
        if not math.isfinite(value) or abs(value) > 1e9:
            found = f'"{cell[:40]}"' if cell else "nothing"
            problem = f"has {found} under {table.headings[column]} in row {table.lines[row]}"
            raise FileError(table.source, problem, "put a number there, or delete the row")
        return value

    return np.array([[number(row, column) for column in columns] for row in rows])
