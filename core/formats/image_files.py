"""Which files of a folder are images."""

from __future__ import annotations

from pathlib import Path

IMAGE_SUFFIXES = (
    ".tif",
    ".tiff",
    ".jp2",
    ".jpg",
    ".jpeg",
    ".png",
    ".img",
    ".ecw",
    ".sid",
    ".bsq",
    ".bil",
    ".bip",
    ".dat",
)
_ENVI_SUFFIXES = (".raw", ".bin", ".envi")


def images_in(folder: Path) -> list[Path]:
    return [path for path in visible_files(folder) if path.suffix.lower() in IMAGE_SUFFIXES or _is_envi(path)]


def _is_envi(path: Path) -> bool:
    """ENVI's images have any ending or none. Their header adds its own to the name, or replaces the image's."""
    has_own_header = Path(f"{path}.hdr").is_file()
    return has_own_header or (path.suffix.lower() in _ENVI_SUFFIXES and path.with_suffix(".hdr").is_file())


def visible_files(folder: Path) -> list[Path]:
    return [path for path in sorted(folder.rglob("*")) if path.is_file() and not path.name.startswith(".")]
