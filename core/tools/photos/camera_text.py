"""Reads a camera's parameters as people type them: named values in a line, a list, JSON or a small table."""

from __future__ import annotations

import csv
import difflib
import math
import re
import unicodedata
from pathlib import Path, PureWindowsPath

import numpy as np

from ...crs import WGS84
from ...errors import FileError
from ...files import read_start
from ...formats.map_grid import MapGrid
from ...monitor import Monitor
from ...notes import Notes
from ...tables.text_encoding import decode_text
from ...tables.text_table import is_blank, parse_number

EXAMPLE = "x=500030 y=5400005 height=1.6 heading=20 pitch=15 focal=24mm sensor=36mm"

CameraValues = dict[str, float]
"""By the keys of `_NAMES`, but for those that hold several. Lengths on the map are in metres and angles in degrees.

`focal` is in pixels; one in millimetres is `focal_mm`. `longitude` and `latitude` have become `x` and `y`.
"""

_FEET = dict.fromkeys(("ft", "feet"), 0.3048)
_LENGTH = {"cm": 0.01, **dict.fromkeys(("m", "metres", "meters"), 1.0), **_FEET}
_ANGLE = {**dict.fromkeys(("°", "deg", "degree", "degrees"), 1.0), "gon": 0.9, "grad": 0.9, "rad": 180 / math.pi}
_PIXELS = dict.fromkeys(("px", "pix", "pixel", "pixels"), 1.0)
_MM = {"mm": 1.0, "um": 0.001, "\N{GREEK SMALL LETTER MU}m": 0.001}
# The units of each value, and what else people call it.
_NAMES: dict[str, tuple[dict[str, float], str]] = {
    "x": (_LENGTH, "x0, easting, east, e, camera x, position x"),
    "y": (_LENGTH, "y0, northing, north, n, camera y, position y"),
    "z": (_LENGTH, "z0, elevation, altitude, alt, camera z, position z"),
    "height": (_LENGTH | _PIXELS, "h, camera height, height above ground, above ground"),
    "position": (_LENGTH, "pos, location, xyz, camera position"),
    "longitude": (_ANGLE, "lon, long, lng"),
    "latitude": (_ANGLE, "lat"),
    "epsg": ({}, "crs epsg"),
    "heading": (_ANGLE, "azimuth, yaw, bearing, direction"),
    "pitch": (_ANGLE, "tilt, inclination"),
    "roll": (_ANGLE, "bank"),
    "omega": (_ANGLE, "ω"),
    "phi": (_ANGLE, "φ"),
    "kappa": (_ANGLE, "κ"),
    "target": (_LENGTH, "look at, looking at"),
    "focal": (_MM | _PIXELS, "f, fx, c, focal length, principal distance, camera constant"),
    "fy": (_PIXELS, ""),
    "focal35": (_MM, "f35, focal 35, focal 35 mm, focal length 35 mm"),
    "fov": (_ANGLE, "hfov, field of view"),
    "sensor": (_MM, "sensor width, sensor size"),
    "sensor_height": (_MM, ""),
    "pixel_size": (_MM, "pixel pitch"),
    "width": (_PIXELS, "image width"),
    "image_height": (_PIXELS, ""),
    "cx": (_PIXELS, "ppx"),
    "cy": (_PIXELS, "ppy"),
    "principal_point": (_PIXELS, ""),
    **{name: ({}, "") for name in ("k1", "k2", "k3", "p1", "p2")},
}
_PARTS = {
    "position": ("x", "y", "z"),
    "target": ("target_x", "target_y", "target_z"),
    "principal_point": ("cx", "cy"),
    "sensor": ("sensor", "sensor_height"),
}
_SPELLINGS = {
    spelling: name for name, (_, others) in _NAMES.items() for spelling in (name, *filter(None, others.split(", ")))
}
_GAP = r"[ _-]?"
_MEANING = {re.sub(_GAP, "", spelling): name for spelling, name in _SPELLINGS.items()}
_ANY_NAME = "|".join(re.sub("[ _]", _GAP, spelling) for spelling in sorted(_SPELLINGS, key=len, reverse=True))
_NAME = re.compile(rf"(?<![\w.])({_ANY_NAME})(?![^\W_])")
_UNIT = re.compile(r"°|(?<![^\W\d_])(?!e[-+]?\d)[^\W\d_]+")
_LABEL = r"photo|image|file|file ?name|name|label|id|camera|model|lens|date|time|note|comment|plot"
_COMPASS = ("n", "nne", "ne", "ene", "e", "ese", "se", "sse", "s", "ssw", "sw", "wsw", "w", "wnw", "nw", "nnw")
_ARC = (
    r"(-?\d+(?:[.,]\d+)?)(?:\s*°(?:\s*(\d+(?:[.,]\d+)?)\s*['\u2032\u2019]"
    r"(?:\s*(\d+(?:[.,]\d+)?)\s*[\"\u201d'\u2032]+)?)?)?(?:\s*([nsew])\b(?!\s*[=:]))?"
)
_UNNAMED = ("x", "y", "z", "heading", "pitch", "roll", "focal")
_LARGEST_FILE = 1_000_000


def camera_file(text: str) -> Path | None:
    """The file that `text` names, if it is a path in place of values."""
    text = text.strip().strip("\"'")
    is_path = re.fullmatch(r"[^\n=]*\.[A-Za-z]{2,4}", text) and not re.search(r"\d\.(m|mm|px|deg)$", text)
    return Path(text) if is_path else None


def read_camera(text: str, label: str, photo: Path, grid: MapGrid, monitor: Monitor) -> CameraValues:
    """`text` holds the values, or names a file that does. `label` is what errors call it."""
    path = camera_file(text)
    if path:
        read_start(path, 1)
        text, label = decode_text(path.read_bytes())[0] if path.stat().st_size < _LARGEST_FILE else "\0", str(path)
        if "\0" in text.rstrip("\0"):
            raise FileError(path, "is not a small text file", f"write the camera like {EXAMPLE}")
    text = unicodedata.normalize("NFKC", text.replace("º", "°")).casefold()
    text = re.sub("[\u2212\u2013]", "-", re.sub("[\u200b\ufeff\x1a\0]", "", text))
    uncommented = [re.sub(r"(#|//).*", "", line) for line in text.splitlines()]
    lines = [line for line in uncommented if line.strip(" \t,;|\"'")]
    lines = _from_table(text.splitlines(), label, photo, monitor) or _from_bare_numbers(lines, label, monitor) or lines
    pieces = _NAME.split(_without_remarks(lines, label, monitor))
    if len(pieces) == 1 or re.search(r"\w", pieces[0]):
        raise _unreadable(label, pieces[0] if pieces[0].strip() else text)
    found: dict[str, tuple[float, str]] = {}
    for spelling, value in zip(pieces[1::2], pieces[2::2]):
        for name, entry in _entries(_MEANING[re.sub(_GAP, "", spelling)], value, label).items():
            if found.setdefault(name, entry) != entry:
                raise FileError(label, f"gives {name} twice", "keep one, and describe one photo at a time")
    return _in_our_units(found, label, grid)


def is_photo_named(cell: str, photo: Path) -> bool:
    """With or without its folder and ending."""
    named = PureWindowsPath(unicodedata.normalize("NFKC", cell).strip().casefold())
    own = PureWindowsPath(unicodedata.normalize("NFKC", photo.name).casefold())
    return own.stem in (named.name, named.stem)


def _from_table(lines: list[str], label: str, photo: Path, monitor: Monitor) -> list[str]:
    """A row of headings above one row for each photo, as lines of named values. Empty if it is no such table."""
    at = next((at for at, line in enumerate(lines) if _are_headings(line)), None)
    if at is None:
        return []
    line = lines[at]
    delimiter = next((mark for mark in "\t;|," if mark in line), " ")
    filled = (row.strip(" ") for row in [line.lstrip("#"), *lines[at + 1 :]] if re.search(r"\w", row))
    headings, *rows = csv.reader((row for row in filled if row[0] != "#"), delimiter=delimiter, skipinitialspace=True)
    if rows and not re.search(r"\d", "".join(rows[0])):
        headings = [
            f"{heading} {unit.strip('-')}" for heading, unit in zip(headings, rows.pop(0) + [""] * len(headings))
        ]
    if len(rows) > 1:
        rows = [row for row in rows if any(is_photo_named(cell, photo) for cell in row)]
    if len(rows) != 1:
        problem = f"has {len(rows) or 'no'} rows for {photo.name}"
        raise FileError(label, problem, "give each photo one row, with its file name in a column")
    if any(cell.strip() for cell in rows[0][len(headings) :]) or any(map(str.strip, headings[len(rows[0]) :])):
        problem = "has not one value for each heading, perhaps from a decimal comma"
        raise FileError(label, problem, "part the columns by semicolons or tabs, and leave none out")
    cells = [(heading.strip(), cell) for heading, cell in zip(headings, rows[0]) if not is_blank(cell)]
    known = [_is_name_with_unit(heading) for heading, _ in cells]
    others = [name for (name, _), used in zip(cells, known) if not (used or re.fullmatch(f"{_LABEL}|", name))]
    if others:
        Notes(monitor).warn(
            f"These columns of {label} are not used: {', '.join(others)}.", code="camera_columns_unused"
        )
    return [f"{heading} = {cell}" for (heading, cell), used in zip(cells, known) if used]


def _are_headings(line: str) -> bool:
    names = len(_NAME.findall(line))
    if names < 3 or re.search(r"[\d=]", _NAME.sub("", line)):
        return False
    # A sentence may hold a few of the names too.
    return any(line.count(mark) >= names - 1 for mark in "\t;|,") or 2 * names > len(line.split())


def _is_name_with_unit(heading: str) -> bool:
    name = _NAME.match(heading)
    rest = re.findall(r"[^ _()\[\]/-]+", heading[name.end() :] if name else heading)
    return bool(name) and {*rest} <= {*_LENGTH, *_ANGLE, *_PIXELS, *_MM}


def _from_bare_numbers(lines: list[str], label: str, monitor: Monitor) -> list[str]:
    text = " ".join(lines)
    cells = _split(text)
    if re.search(r"[^\W\d]", text) or len(cells) not in (6, 7):
        return []
    Notes(monitor).warn(
        f"{label} names no values, so they are read as {', '.join(_UNNAMED[: len(cells)])}.",
        code="camera_values_unnamed",
    )
    return [f"{name}={cell}" for name, cell in zip(_UNNAMED, cells)]


def _without_remarks(lines: list[str], label: str, monitor: Monitor) -> str:
    """Also spells points of the compass and minutes of arc as plain degrees, whose letters would pass for names."""
    kept = []
    for line in lines:
        line = re.sub(rf"(^|[,;{{])[\s\"']*({_LABEL})[\"']?(\s*[=:]|[\t,;])[^,;=:]*(?=$|[,;}}])", r"\1", line)
        line = re.sub(r"\b(heading|azimuth|yaw|bearing|direction)\b([\s=:,;\"']+)([a-z-]+)\b", _compass_degrees, line)
        line = re.sub(r"\b((?:lat|lon|lng)[a-z]*[\s=:,;\"']+)" + _ARC, _plain_degrees, line)
        # The x between a sensor's width and height is no coordinate.
        line = re.sub(r"(sensor\D*[\d.,]+) ?(?:mm)? ?[x\u00d7] ?(\d\d?(?:[.,]\d+)?)(?!\d)", r"\1 ; \2", line)
        if len(lines) > 1 and _is_remark(line):
            monitor.info(f'A line of {label} is taken for a remark: "{line.strip()[:60]}".')
        else:
            kept.append(line)
    return "\n".join(kept)


def _is_remark(line: str) -> bool:
    """A title is one, but a value under a misspelt name is not."""
    if _NAME.match(line.lstrip(" \t,;|\"'{-*")) or not re.search(r"[^\W\d]{3}", line):
        return False
    if re.search(r"=|:[\s\"'\[]*-?\d", line):
        return False
    return bool(re.match(rf"\W*({_LABEL})\b", line)) or not re.fullmatch(r"\W*\w+\W+[-\d.,]+\W*\w{0,7}\W*", line)


def _plain_degrees(match: re.Match[str]) -> str:
    start, *parts, side = match.groups("")
    degrees = sum(abs(parse_number(part)) / 60**place for place, part in enumerate(parts) if part)
    return f"{start}{-degrees if side in ('s', 'w') or parts[0][0] == '-' else degrees:.10f}"


def _compass_degrees(match: re.Match[str]) -> str:
    letters = re.sub(r"(n)orth|(e)ast|(s)outh|(w)est|-", lambda word: word[0][0].strip("-"), match[3])
    return f"{match[1]}={22.5 * _COMPASS.index(letters)}°" if letters in _COMPASS else match[0]


def _entries(name: str, text: str, label: str) -> dict[str, tuple[float, str]]:
    """Each value that follows a name, with its unit."""
    units = set(_UNIT.findall(text))
    strange = units - {*_LENGTH, *_ANGLE, *_PIXELS, *_MM}
    if strange:
        raise _unreadable(label, min(strange, key=text.index))
    if len(units) > 1 or not units <= {*_NAMES[name][0]}:
        remedy = f"give it in {' or '.join(list(_NAMES[name][0])[-3:])}" if _NAMES[name][0] else "leave the unit out"
        raise FileError(label, f"gives {name} in {' and '.join(sorted(units))}", remedy)
    signed = re.search(r"\(\s*[\d.,]+\s*\)|[\d.,]+-(?!\d)", text)
    if signed and name not in _PARTS:
        raise FileError(label, f'has "{signed[0]}" for {name}', "write a plain number, with any minus sign in front")
    bare = _UNIT.sub(" ", text).strip(" \t\n=:,;|\"'()[]{}_/*").rstrip(" \n-.")
    if not bare:
        raise FileError(label, f"gives no value for {name}", f"add it or leave {name} out, as in {EXAMPLE}")
    cells = [bare] if name not in _PARTS or (name == "sensor" and ";" not in bare) else _split(bare)
    # Blanks may part thousands, but not two numbers.
    numbers = [math.nan if re.search(r"\s(?!\d{3}(\D|$))|[.,]\d+\s", cell) else parse_number(cell) for cell in cells]
    parts = _PARTS.get(name, (name,))
    fewest = 2 if name in _PARTS and name != "sensor" else 1
    if not fewest <= len(numbers) <= len(parts) or not (np.abs(numbers) < 1e9).all():
        wanted = "one number" if fewest == 1 else f"{', '.join(parts)}, parted by blanks"
        raise FileError(label, f'has "{" ".join(bare.split())[:60]}" for {name}', f"give {wanted}")
    unit = units.pop() if units else ""
    return {part: (number * _NAMES[name][0].get(unit, 1), unit) for part, number in zip(parts, numbers)}


def _split(text: str) -> list[str]:
    """Commas part numbers only if nothing else does, since they may be decimal marks."""
    text = text.strip(" \t\n,;()[]")
    cells = re.split(r"\s*;\s*" if ";" in text else r"\s*,\s+|\s+,?", text)
    return cells if len(cells) > 1 else text.split(",")


def _unreadable(label: str, text: str) -> FileError:
    word = re.search(r"[^\W\d]\w*", text)
    alike = difflib.get_close_matches(word[0], _SPELLINGS, 1, 0.7) if word else []
    remedy = f"did you mean {alike[0]}? Write it" if alike else "name each value,"
    return FileError(label, f'has "{" ".join(text.split())[:60]}", which is not understood', f"{remedy} like {EXAMPLE}")


def _in_our_units(found: dict[str, tuple[float, str]], label: str, grid: MapGrid) -> CameraValues:
    if "height" in found and ("width" in found or found["height"][1] in _PIXELS) and found["height"][0] > 100:
        found["image_height"] = found.pop("height")
    values = {name: number for name, (number, _) in found.items()}
    # No lens has a focal length of so few pixels, and none used in a forest has more millimetres.
    if "focal" in found and (found["focal"][1] in _MM or (not found["focal"][1] and values["focal"] <= 300)):
        values["focal_mm"] = values.pop("focal")
    if "pixel_size" in found and not found["pixel_size"][1] and values["pixel_size"] > 0.1:
        values["pixel_size"] /= 1000
    code = f"EPSG:{values.pop('epsg'):.0f}" if "epsg" in values else ""
    for x, y, own in (("x", "y", code), ("target_x", "target_y", code), ("longitude", "latitude", WGS84)):
        if (x in values) != (y in values):
            raise FileError(label, f"gives only one of {x} and {y}", "give both")
        if x in values and own:
            values[x], values[y] = grid.project(np.array([[values[x], values[y]]]), own)[0].tolist()
        elif x in values:
            values |= {name: values[name] * grid.crs.horizontal_unit for name in (x, y) if not found[name][1]}
    values |= {
        name: values[name] * grid.crs.to_metres[2] for name in {"z", "target_z"} & {*found} if not found[name][1]
    }
    if "longitude" in values:
        values = {"x": values.pop("longitude"), "y": values.pop("latitude")} | values
    return values
