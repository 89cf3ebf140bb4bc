"""Coordinate systems as files store them and users name them, read without a projection library."""

from __future__ import annotations

import json
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path
from typing import Any, Union

import numpy as np

from .errors import DamagedFileError, FileError, FwSpeciesError
from .globe import Conversion
from .wkt import VERTICAL, horizontal_part, mended

WKT_RECORD, KEYS_RECORD, DOUBLES_RECORD, TEXT_RECORD = 2112, 34735, 34736, 34737
GEOTIFF_RECORDS = (KEYS_RECORD, DOUBLES_RECORD, TEXT_RECORD)

_MODEL_KEY, _PROJECTED_KEY, _LINEAR_UNIT_KEY, _VERTICAL_UNIT_KEY = 1024, 3072, 3076, 4099
_GEOGRAPHIC_KEY, _USER_DEFINED, _WEB_MERCATOR_CODE = 2048, 32767, 3857
_METRES_BY_UNIT_CODE = {9001: 1.0, 9002: 0.3048, 9003: 1200 / 3937}
_UNIT_RANGE = (0.001, 2000.0)
_WKT_UNIT = re.compile(r'\b(?:LENGTH)?UNIT\s*\[\s*"[^"]*"\s*,\s*((?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)')
_WEB_MERCATOR = re.compile(r"Pseudo.Mercator|Web.Mercator|Mercator.Auxiliary.Sphere", re.IGNORECASE)
_EPSG_CODE = re.compile(r"(?:(?:urn:ogc:def:crs:)?EPSG:(?:[\d.]*:)?)?(\d{4,6})", re.IGNORECASE)
# The code of a CRS itself ends its WKT. Those before it are of its parts.
_OWN_CODE = re.compile(r'(?:AUTHORITY|ID)\s*\[\s*"EPSG"\s*,\s*"?(\d+)"?\s*\]\s*\]\s*$')

WGS84 = "EPSG:4326"
GEOGRAPHIC, EARTH_CENTRED, PLANAR = "geographic", "earth-centred", "planar"


@dataclass(frozen=True)
class Crs:
    """A coordinate system, with the metres on the ground in one horizontal and one vertical unit.

    `horizontal_unit` includes the projection's `scale` at the survey, which is None until it has been measured.
    `distortion` is the share by which lengths can still be off, in some part or direction of the survey.
    With a `conversion`, the survey's waveform files are in degrees or earth-centred, and reading projects them.
    """

    wkt: str = ""
    geotiff: Mapping[int, bytes] = field(default_factory=dict)
    kind: str = PLANAR
    horizontal_unit: float = 1.0
    stated_vertical_unit: float | None = None
    scale: float | None = None
    distortion: float = 0.0
    conversion: Conversion | None = None

    @property
    def is_known(self) -> bool:
        return bool(self.wkt or self.geotiff)

    @property
    def is_web_mercator(self) -> bool:
        return bool(_WEB_MERCATOR.search(self.wkt)) or self.epsg_code == _WEB_MERCATOR_CODE

    @property
    def epsg_code(self) -> int:
        """Of the horizontal part; 0 if it states none."""
        if self.wkt:
            stated = _OWN_CODE.search(horizontal_part(self.wkt))
            return int(stated[1]) if stated else 0
        keys = _geotiff_keys(self.geotiff)
        code = keys.get(_GEOGRAPHIC_KEY if self.kind == GEOGRAPHIC else _PROJECTED_KEY, 0)
        return code if code < _USER_DEFINED else 0

    @property
    def title(self) -> str:
        named = re.search(r'"([^"]*)"', self.wkt)
        return f"EPSG:{self.epsg_code}" if self.epsg_code else named[1] if named else "an unnamed CRS"

    def is_same_as(self, other: Crs) -> bool:
        """As far as codes and text can tell. Two that differ in those may still mean the same."""
        if self.epsg_code and other.epsg_code:
            return self.epsg_code == other.epsg_code
        return horizontal_part(self.wkt) == horizontal_part(other.wkt) and self.geotiff == other.geotiff

    @property
    def map_unit(self) -> float:
        """The horizontal unit as the CRS states it."""
        return self.horizontal_unit / (self.scale or 1)

    def with_scale(self, scale: float, distortion: float = 0.0) -> Crs:
        """`scale` is the metres on the ground in one metre of the map, such as 0.69 for Web Mercator at 46 degrees."""
        return replace(self, horizontal_unit=self.map_unit * scale, scale=scale, distortion=distortion)

    @property
    def full_wkt(self) -> str:
        """The WKT, with the unit of heights added if it would otherwise be lost."""
        unit = self.stated_vertical_unit
        if not unit or not self.wkt.startswith("PROJCS") or np.isclose(unit, self.map_unit):
            return self.wkt
        name = "metre" if unit == 1 else "foot"
        vertical = f'VERT_CS["unknown",VERT_DATUM["unknown",2005],UNIT["{name}",{unit!r}],AXIS["Up",UP]]'
        return f'COMPD_CS["unknown",{self.wkt},{vertical}]'

    @property
    def to_metres(self) -> np.ndarray:
        """Factors for x, y and z. Heights share the horizontal unit unless they state their own."""
        return np.array([self.horizontal_unit] * 2 + [self.stated_vertical_unit or self.map_unit])


def crs_from_wkt(wkt: str) -> Crs:
    """A coordinate system with its units, for the `crs` argument of the other functions.

    Args:
        wkt: WKT 1 or 2, compound or not. An empty one gives the unknown system, which is taken to be in metres.

    Example:
        >>> feet = crs_from_wkt('LOCAL_CS["site",UNIT["foot",0.3048]]')
        >>> feet.horizontal_unit
        0.3048
    """
    wkt = mended(wkt)
    horizontal, *vertical = VERTICAL.split(wkt, maxsplit=1)
    if re.search(r"\b(PROJCS|PROJCRS|LOCAL_CS|ENGCRS)\s*\[", horizontal):
        kind = PLANAR
    elif re.search(r"\bGEOCCS\s*\[|\bCS\s*\[\s*Cartesian\s*,\s*3", horizontal):
        kind = EARTH_CENTRED
    elif re.search(r"\b(GEOGCS|GEOGCRS|GEODCRS)\s*\[", horizontal):
        kind = GEOGRAPHIC
    else:
        return Crs()
    # In a bound CRS the units that follow belong to the datum shift.
    unit = _last_unit(horizontal.split("TARGETCRS")[0]) if kind == PLANAR else None
    vertical_unit = _last_unit(vertical[-1]) if vertical else None
    if not all(_UNIT_RANGE[0] <= metres <= _UNIT_RANGE[1] for metres in (unit, vertical_unit) if metres):
        return Crs()
    return Crs(wkt, {}, kind, unit or 1.0, vertical_unit)


CrsSource = Union[Crs, str, int, Any]
"""A `Crs`, WKT, an EPSG code such as 2154 or "EPSG:2154", or an object with `to_wkt()`, such as pyproj's."""


def as_crs(source: CrsSource | None) -> Crs:
    """The unknown CRS for None."""
    if source is None or isinstance(source, Crs):
        return source or Crs()
    text = str(source.to_wkt() if hasattr(source, "to_wkt") else source).strip()
    if text.upper().endswith("CRS84"):
        text = WGS84
    code = _EPSG_CODE.fullmatch(text)
    crs = _crs_from_epsg(int(code[1])) if code else crs_from_wkt(text)
    if text and not crs.is_known:
        raise FwSpeciesError(f"{text[:60]} is not a CRS that can be read; write it like EPSG:32633, or give its WKT.")
    return crs


def given_crs(source: CrsSource | None) -> Crs | None:
    """None stays None, which leaves the CRS to the files."""
    return None if source is None else as_crs(source)


def crs_from_records(records: Mapping[int, bytes]) -> Crs:
    """The CRS in a file's projection records, by record id. WKT wins over GeoTIFF keys."""
    from_wkt = crs_from_wkt(records.get(WKT_RECORD, b"").split(b"\0")[0].decode("utf-8", "replace").strip())
    keys = _geotiff_keys(records)
    vertical_unit = _METRES_BY_UNIT_CODE.get(keys.get(_VERTICAL_UNIT_KEY, 0))
    if from_wkt.is_known:
        vertical_unit = from_wkt.stated_vertical_unit or vertical_unit
        return Crs(from_wkt.wkt, {}, from_wkt.kind, from_wkt.horizontal_unit, vertical_unit)
    if not keys:
        return Crs()
    # Some writers say "geographic" beside a projected code.
    model = 1 if keys.get(_PROJECTED_KEY) else keys.get(_MODEL_KEY, 1)
    return Crs(
        geotiff={record: records[record] for record in GEOTIFF_RECORDS if records.get(record)},
        kind={2: GEOGRAPHIC, 3: EARTH_CENTRED}.get(model, PLANAR),
        horizontal_unit=_METRES_BY_UNIT_CODE.get(keys.get(_LINEAR_UNIT_KEY, 0), 1.0),
        stated_vertical_unit=vertical_unit,
    )


def require_scaling(path: Path, scales: np.ndarray, offsets: np.ndarray) -> None:
    """Refuses a header whose factors and offsets for x, y and z can give no place on earth."""
    if not ((np.abs(scales) > 1e-20) & (np.abs(scales) <= 100) & (np.abs(offsets) < 1e10)).all():
        raise DamagedFileError(path, "has invalid coordinate scales in its header")


def kind_of(crs: Crs, xyz: np.ndarray, beams: np.ndarray | None = None) -> str:
    """Degrees and earth-centred coordinates also show in some points `xyz`, where they are not declared."""
    if len(xyz) and _looks_like_degrees(xyz):
        return GEOGRAPHIC
    return EARTH_CENTRED if len(xyz) and _looks_earth_centred(xyz, beams) else crs.kind


def require_planar(path: Path, crs: Crs, xyz: np.ndarray, beams: np.ndarray | None = None) -> None:
    kind = kind_of(crs, xyz, beams)
    if kind == GEOGRAPHIC and len(xyz) and np.abs(xyz[:, :2]).max() > 360:
        raise FileError(path, "has map coordinates but is given a CRS in degrees", "set CRS to its projected system")
    if kind != PLANAR:
        problem = "has coordinates in degrees" if kind == GEOGRAPHIC else "has earth-centred coordinates"
        raise FileError(path, problem, "export or reproject it in a projected CRS such as UTM")


def _geotiff_keys(records: Mapping[int, bytes]) -> dict[int, int]:
    directory = records.get(KEYS_RECORD, b"")
    entries = np.frombuffer(directory, "<u2", len(directory) // 8 * 4).reshape(-1, 4)[1:]
    return {int(key): int(value) for key, location, _, value in entries if key and location == 0}


def _crs_from_epsg(code: int) -> Crs:
    """As GeoTIFF keys, which need nothing but the code and its unit."""
    unit = _epsg_units().get(code)
    if unit is None:
        raise FwSpeciesError(f"EPSG:{code} is not known as the code of a map projection or of degrees; give its WKT.")
    if unit == "degree":
        keys = {_MODEL_KEY: 2, _GEOGRAPHIC_KEY: code}
        kind, metres = GEOGRAPHIC, 1.0
    else:
        kind, metres = PLANAR, float(unit)
        keys = {_MODEL_KEY: 1, _PROJECTED_KEY: code}
        for unit_code, size in _METRES_BY_UNIT_CODE.items():
            if abs(size - metres) < 1e-12:
                keys[_LINEAR_UNIT_KEY] = unit_code
    directory = [(1, 1, 0, len(keys)), *((key, 0, 1, value) for key, value in keys.items())]
    return Crs(geotiff={KEYS_RECORD: np.array(directory, "<u2").tobytes()}, kind=kind, horizontal_unit=metres)


@cache
def _epsg_units() -> dict[int, str]:
    """For each code, "degree" or the metres in its unit."""
    units = {}
    for unit, ranges in json.loads(Path(__file__).with_name("epsg_units.json").read_text("ascii")).items():
        for first, last in re.findall(r"(\d+)-(\d+)", ranges):
            units.update(dict.fromkeys(range(int(first), int(last) + 1), unit))
    return units


def _last_unit(wkt: str) -> float | None:
    units = _WKT_UNIT.findall(wkt)
    return float(units[-1]) if units else None


def _looks_like_degrees(xyz: np.ndarray) -> bool:
    extent = np.ptp(xyz, axis=0)
    on_globe = np.abs(xyz[:, 0]).max() <= 360 and np.abs(xyz[:, 1]).max() <= 90
    return bool(on_globe and len(xyz) > 20 and 0 < extent[:2].max() < min(1, extent[2] / 20))


def _looks_earth_centred(xyz: np.ndarray, beams: np.ndarray | None) -> bool:
    centre = np.median(xyz, axis=0)
    distance = np.linalg.norm(centre)
    if not 6.34e6 < distance < 6.41e6:
        return False
    # A UTM northing can be as large, but then z is a height and the beams point down it.
    if beams is None:
        return bool(abs(centre[2]) > 50_000)
    beam = beams.mean(axis=0)
    return bool(-beam @ centre > 0.7 * distance * np.linalg.norm(beam))
