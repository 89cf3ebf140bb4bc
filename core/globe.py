"""From degrees or earth-centred coordinates onto a map, in plain NumPy, since the workers have no other library."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

# WGS 84. The ellipsoid of most other datums differs from it by under a millimetre.
_RADIUS, _FLATTENING = 6_378_137.0, 1 / 298.257223563
_ECCENTRICITY_SQUARED = _FLATTENING * (2 - _FLATTENING)
_UTM_SCALE, _FALSE_EASTING, _FALSE_NORTHING_SOUTH = 0.9996, 500_000.0, 10_000_000.0
# In metres: keeps the powers of the correction's coordinates near 1.
_CORRECTION_UNIT = 10_000.0


@dataclass(frozen=True)
class Conversion:
    """Onto a UTM `zone`, and on to another map if there is a `correction`.

    That is a cubic polynomial of the distance from the `centre`, with a pair of coefficients for each `cubic_terms`.
    """

    is_earth_centred: bool
    zone: int
    is_south: bool
    centre: tuple[float, ...] = ()
    correction: tuple[tuple[float, ...], ...] = ()

    def on_map(self, xyz: np.ndarray) -> np.ndarray:
        """Rows of x and y in the map's unit, and the height in metres."""
        with np.errstate(all="ignore"):
            geographic = to_geographic(xyz) if self.is_earth_centred else xyz
            xy = to_utm(geographic[:, :2], self.zone, self.is_south)
            if self.correction:
                xy = np.einsum("pt,ta->pa", cubic_terms(xy - self.centre), np.array(self.correction))
        return np.c_[xy, geographic[:, 2]]


def utm_zone(longitude: float) -> int:
    return int((longitude + 180) // 6) % 60 + 1


def utm_wkt(zone: int, is_south: bool) -> str:
    datum = 'DATUM["WGS_1984",SPHEROID["WGS 84",6378137,298.257223563]]'
    parameters = {
        "latitude_of_origin": 0,
        "central_meridian": 6 * zone - 183,
        "scale_factor": _UTM_SCALE,
        "false_easting": _FALSE_EASTING,
        "false_northing": _FALSE_NORTHING_SOUTH * is_south,
    }
    return (
        f'PROJCS["WGS 84 / UTM zone {zone}{"S" if is_south else "N"}",'
        f'GEOGCS["WGS 84",{datum},PRIMEM["Greenwich",0],UNIT["degree",0.0174532925199433]],'
        'PROJECTION["Transverse_Mercator"],'
        + "".join(f'PARAMETER["{name}",{value:.10g}],' for name, value in parameters.items())
        + f'UNIT["metre",1],AUTHORITY["EPSG","{(32700 if is_south else 32600) + zone}"]]'
    )


def to_geographic(xyz: np.ndarray) -> np.ndarray:
    """Longitude and latitude in degrees, and the height above the ellipsoid."""
    x, y, z = xyz.T
    from_axis = np.hypot(x, y)
    latitude = np.arctan2(z, from_axis * (1 - _ECCENTRICITY_SQUARED))
    # Each round gains more than two digits.
    for _ in range(4):
        normal = _RADIUS / np.sqrt(1 - _ECCENTRICITY_SQUARED * np.sin(latitude) ** 2)
        latitude = np.arctan2(z + _ECCENTRICITY_SQUARED * normal * np.sin(latitude), from_axis)
    to_surface = _RADIUS * np.sqrt(1 - _ECCENTRICITY_SQUARED * np.sin(latitude) ** 2)
    height = from_axis * np.cos(latitude) + z * np.sin(latitude) - to_surface
    return np.c_[np.degrees(np.arctan2(y, x)), np.degrees(latitude), height]


def to_utm(degrees: np.ndarray, zone: int, is_south: bool) -> np.ndarray:
    """By Krüger's series, whose first three terms are good to a millimetre."""
    longitude = np.radians(degrees[:, 0] - (6 * zone - 183))
    sine = np.sin(np.radians(degrees[:, 1]))
    eccentricity = np.sqrt(_ECCENTRICITY_SQUARED)
    conformal = np.sinh(np.arctanh(sine) - eccentricity * np.arctanh(eccentricity * sine))
    on_sphere = np.arctan2(conformal, np.cos(longitude)) + 1j * np.arctanh(np.sin(longitude) / np.hypot(1, conformal))
    n = _FLATTENING / (2 - _FLATTENING)
    terms = (n / 2 - 2 * n**2 / 3 + 5 * n**3 / 16, 13 * n**2 / 48 - 3 * n**3 / 5, 61 * n**3 / 240)
    on_ellipsoid = on_sphere + sum(term * np.sin(2 * order * on_sphere) for order, term in enumerate(terms, 1))
    metres = _UTM_SCALE * _RADIUS / (1 + n) * (1 + n**2 / 4 + n**4 / 64) * on_ellipsoid
    return np.c_[metres.imag + _FALSE_EASTING, metres.real + _FALSE_NORTHING_SOUTH * is_south]


def cubic_terms(metres: np.ndarray) -> np.ndarray:
    x, y = metres.T / _CORRECTION_UNIT
    return np.column_stack([x**east * y**north for east in range(4) for north in range(4 - east)])
