"""A scanner's trajectory, as SBET or text."""

from __future__ import annotations

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..errors import DamagedFileError, FileError
from ..files import read_start, staged
from ..tables.text_encoding import is_binary
from ..tables.text_table import NumberTable, read_number_table

_OTHER_FORMATS = (b"LASF", b"PulseWaves", b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_SBET_FIELDS = 17
# An aircraft flies straight for this long, in seconds; SBET files hold twenty times as much.
_FINEST_STEP = 0.1
_LARGEST_VALUE = 1e10
_COLUMN_NAMES = (
    r"(gps|utc)?(time|zeit|temps)(stamp|ofweek|gps)?|t|gpst|sow|tow|(gps)?(week)?seconds(ofweek)?",
    r"x(coord|pos)?|(pos|utm)x|e|(utm)?east(ing)?|rechtswert",
    r"y(coord|pos)?|(pos|utm)y|n|(utm)?north(ing)?|hochwert",
    r"z(coord|pos)?|posz|h|h?ell(ipsoid(al)?)?(h|height)?|(ortho(metric)?)?height|hmsl|alt(itude)?|elev(ation)?|h(ö|oe)he|up",
    r"lon(g|gitude)?|lng",
    r"lat(itude)?",
)
_UNIT_SUFFIX = r"(s|sec|m|ft|deg|rad)?"


@dataclass(frozen=True)
class Trajectory:
    """Ascending times, and positions in the file's own units; longitude and latitude are in degrees."""

    path: Path
    time: np.ndarray
    xyz: np.ndarray
    geographic: bool
    skipped_rows: int = 0


def read_trajectory(path: Path) -> Trajectory:
    """The scanner's path. Times are in seconds; positions stay in the file's own units, or in degrees.

    Args:
        path: An SBET file, or text with a time and a position in each row.

    Example:
        >>> trajectory = read_trajectory(Path("trajectory.csv"))
        >>> needs_projecting = trajectory.geographic
    """
    start = read_start(path, 8 * _SBET_FIELDS)
    if start.startswith(_OTHER_FORMATS) or (is_binary(path) and not _is_sbet(start)):
        raise FileError(
            path, "is not a trajectory in SBET or text form", "choose an SBET file, or save the table as CSV"
        )
    rows, geographic = (_read_sbet(path), True) if _is_sbet(start) else _read_text(path)
    usable = np.isfinite(rows).all(axis=1)
    rows = rows[usable]
    rows = rows[np.unique(rows[:, 0], return_index=True)[1]]
    if len(rows) < 2:
        raise FileError(path, "holds fewer than two positions with a time", "export the whole trajectory")
    return Trajectory(path, rows[:, 0], rows[:, 1:], geographic, int((~usable).sum()))


def _is_sbet(start: bytes) -> bool:
    if len(start) < 32:
        return False
    time, latitude, longitude, height = np.frombuffer(start, "<f8", 4)
    # Text read as doubles gives absurdly small or large numbers.
    return bool(
        1e-3 < time < 2e9 and abs(latitude) <= np.pi / 2 and abs(longitude) <= 2 * np.pi and 1e-3 < abs(height) < 3e4
    )


def _read_sbet(path: Path) -> np.ndarray:
    if path.stat().st_size % (8 * _SBET_FIELDS):
        raise DamagedFileError(path, "is cut off inside an SBET record")
    parts = []
    with path.open("rb") as file:
        while len(records := np.fromfile(file, "<f8", 100_000 * _SBET_FIELDS).reshape(-1, _SBET_FIELDS)):
            records = _possible(records[:, :4])
            step = np.floor(records[:, 0] / _FINEST_STEP)
            kept = np.r_[True, step[1:-1] != step[:-2], True][: len(records)]
            parts.append(records[kept][:, [0, 2, 1, 3]] * [1, 180 / np.pi, 180 / np.pi, 1])
    return np.concatenate(parts)


def _read_text(path: Path) -> tuple[np.ndarray, bool]:
    table = read_number_table(path, 4)
    table = NumberTable(table.names, _possible(table.values))
    time, x, y, z, longitude, latitude = (_find_column(table, pattern) for pattern in _COLUMN_NAMES)
    named_degrees = (x is None or y is None) and longitude is not None and latitude is not None
    if named_degrees:
        x, y = longitude, latitude
    if table.names and None in (time, x, y, z):
        problem = (
            f"has the columns {', '.join(filter(None, table.names))}, among which time and position are not recognised"
        )
        raise FileError(path, problem, "name them time, x, y, z or time, longitude, latitude, height")
    rows = table.values[:, [time, x, y, z] if table.names else _unnamed_columns(table.values)]
    position = rows[np.isfinite(rows).all(axis=1), 1:3]
    in_degrees = len(position) > 0 and np.abs(position).max() <= 360 and np.ptp(position, axis=0).max() < 5
    if in_degrees and not table.names:
        raise FileError(
            path, "has degrees but no header to tell longitude from latitude", "add a first line that names the columns"
        )
    return rows, bool(named_degrees or in_degrees)


def _possible(values: np.ndarray) -> np.ndarray:
    """NaN in place of what can be neither a time in seconds nor a coordinate."""
    return np.where(np.abs(values) < _LARGEST_VALUE, values, np.nan)


def _find_column(table: NumberTable, pattern: str) -> int | None:
    plain = (re.sub(r"[\W_]", "", name.lower()) for name in table.names[: table.values.shape[1]])
    return next((index for index, name in enumerate(plain) if re.fullmatch(f"({pattern}){_UNIT_SUFFIX}", name)), None)


def _unnamed_columns(values: np.ndarray) -> list[int]:
    """Time, x, y, z; or x, y, z, time if that is the order in which the positions move at an aircraft's speed."""
    orders = ([0, 1, 2, 3], [3, 0, 1, 2])

    def oddness(order: list[int]) -> float:
        steps = np.diff(values[:, order], axis=0)
        steps = np.abs(steps[np.isfinite(steps).all(axis=1)])
        if not len(steps):
            return np.inf
        time, x, y, z = np.median(steps, axis=0)
        return abs(np.log((np.hypot(x, y) + 1e-9) / (time + 1e-9) / 40)) + z / (np.hypot(x, y) + 1e-9)

    return min(orders, key=oddness)


def write_trajectory(path: Path, rows: np.ndarray) -> None:
    """Writes rows of time, x, y and z as CSV."""
    with staged(path) as draft:
        np.savetxt(draft, rows, fmt="%.3f", delimiter=",", header="time,x,y,z", comments="")
