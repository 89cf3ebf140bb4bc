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


def images_in(folder: Path) -> list[Path]:
    # ENVI's images have any ending or none, and a header beside them.
    return [
        path for path in visible_files(folder) if path.suffix.lower() in IMAGE_SUFFIXES or Path(f"{path}.hdr").is_file()
    ]


def visible_files(folder: Path) -> list[Path]:
    return [path for path in sorted(folder.rglob("*")) if path.is_file() and not path.name.startswith(".")]
