"""Reads a photo upright, with what its EXIF data say about the camera."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from ...errors import DamagedFileError, FileError
from ...files import read_start

FULL_FRAME_DIAGONAL = float(np.hypot(36, 24))

_MOST_PIXELS = 120_000_000
# A camera's JPEG with a preview in it is called MPO.
_FORMATS = ("JPEG", "MPO", "PNG", "TIFF", "BMP", "WEBP")
_ORIENTATION, _EXIF, _GPS = 0x0112, 0x8769, 0x8825
_FOCAL, _FOCAL_35, _WIDTH, _HEIGHT, _PLANE_RESOLUTION, _PLANE_UNIT = 0x920A, 0xA405, 0xA002, 0xA003, 0xA20E, 0xA210
_MM_IN_PLANE_UNIT = {2: 25.4, 3: 10.0, 4: 1.0}
_LATITUDE, _LONGITUDE, _DIRECTION = 2, 4, 17
# By EXIF orientation: whether the stored rows and columns change places, and then which of them run backwards.
_TURNS = {2: (0, 1, 0), 3: (0, 1, 1), 4: (0, 0, 1), 5: (1, 0, 0), 6: (1, 1, 0), 7: (1, 1, 1), 8: (1, 0, 1)}
_UNTURNED = (0, 0, 0)


@dataclass(frozen=True)
class Photo:
    """`size` and `focal` are in pixels of the upright photo. What the file does not say is None."""

    path: Path
    size: tuple[int, int]
    turn: tuple[int, int, int] = _UNTURNED
    focal: float | None = None
    focal_mm: float | None = None
    longitude_latitude: tuple[float, float] | None = None
    direction: float | None = None

    @property
    def is_turned(self) -> bool:
        return self.turn != _UNTURNED

    def upright(self, stored: np.ndarray) -> np.ndarray:
        """Columns and rows of the photo as it is stored, in the upright one."""
        pixels = stored[:, ::-1] if self.turn[0] else stored
        return np.where(self.turn[1:], self.size - pixels, pixels)

    def colours(self) -> np.ndarray:
        """Rows, columns and RGB, in bytes."""
        with _opened(self.path) as image:
            image.load()
            # Pillow turns a TIFF itself as it loads it.
            swap, leftwards, upwards = _UNTURNED if image.format == "TIFF" else self.turn
            if image.mode.startswith(("I", "F")):
                grey = np.nan_to_num(np.asarray(image, np.float32)).clip(0)
                image = Image.fromarray((grey * (255 / max(grey.max(), 1e-9))).astype(np.uint8))
            colours = np.asarray(image if image.mode == "RGB" else image.convert("RGB"))
        colours = colours.swapaxes(0, 1) if swap else colours
        return colours[:: 1 - 2 * upwards, :: 1 - 2 * leftwards].copy()


def open_photo(path: Path) -> Photo:
    read_start(path, 1)
    with _opened(path) as image:
        if image.width * image.height > _MOST_PIXELS:
            raise _too_large(path)
        exif = image.getexif()
        # Old versions of Pillow find no EXIF data in a TIFF, and give None for a part that is missing.
        tags = image.tag_v2 if image.format == "TIFF" else exif
        turn = _TURNS.get(tags.get(_ORIENTATION), _UNTURNED)
        details, gps = exif.get_ifd(_EXIF) or {}, exif.get_ifd(_GPS) or {}
        # Only newer versions of Pillow give a TIFF's upright size before it is loaded.
        width, height = (tags[256], tags[257]) if image.format == "TIFF" else image.size
        # A damaged file is better refused before the survey is read.
        image.draft("RGB", (1, 1))
        image.load()
    size = (height, width) if turn[0] else (width, height)
    longitude, latitude, direction = _degrees(gps, _LONGITUDE), _degrees(gps, _LATITUDE), _number(gps.get(_DIRECTION))
    place = (longitude, latitude) if np.isfinite(longitude + latitude) and (longitude or latitude) else None
    focal_mm = _number(details.get(_FOCAL))
    return Photo(
        path,
        size,
        turn,
        _focal_in_pixels(details, size),
        focal_mm if focal_mm > 0 else None,
        place,
        direction if np.isfinite(direction) else None,
    )


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            with Image.open(path) as image:
                if image.format not in _FORMATS:
                    raise Image.UnidentifiedImageError
                yield image
    except Image.DecompressionBombError:
        raise _too_large(path) from None
    except Image.UnidentifiedImageError:
        raise FileError(path, "is not a photo that can be read", "save it as JPEG, PNG or TIFF") from None
    except (OSError, ValueError, SyntaxError, EOFError, KeyError) as error:
        raise DamagedFileError(path, f"is cut off or damaged ({error})") from None


def _too_large(path: Path) -> FileError:
    return FileError(path, f"has more than {_MOST_PIXELS // 10**6} million pixels", "scale it down")


def _focal_in_pixels(details: Mapping[int, Any], size: tuple[int, int]) -> float | None:
    """Either way it holds for a photo that was scaled, but not for one that was cropped."""
    equivalent = _number(details.get(_FOCAL_35))
    if equivalent > 0:
        return float(equivalent * np.hypot(*size) / FULL_FRAME_DIAGONAL)
    per_mm = _number(details.get(_PLANE_RESOLUTION)) / _MM_IN_PLANE_UNIT.get(details.get(_PLANE_UNIT, 2), np.nan)
    recorded = max(_number(details.get(_WIDTH)), _number(details.get(_HEIGHT)))
    focal = _number(details.get(_FOCAL)) * per_mm * (max(size) / recorded if recorded > 0 else 1)
    return focal if focal > 0 else None


def _degrees(gps: Mapping[int, Any], tag: int) -> float:
    parts = gps.get(tag)
    if not isinstance(parts, tuple):
        return np.nan
    sign = -1 if gps.get(tag - 1) in ("S", "W") else 1
    return sign * sum(_number(part) / 60**place for place, part in enumerate(parts))


def _number(value: Any) -> float:
    with suppress(TypeError, ValueError, ZeroDivisionError):
        return float(value)
    return np.nan
