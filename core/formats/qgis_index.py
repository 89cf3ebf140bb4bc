"""The copy that QGIS writes beside each cloud that it shows, and from then on shows in its place."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from pathlib import Path

from ..errors import FileError
from ..files import check_replaceable, is_among
from ..monitor import Monitor
from ..notes import Notes
from .las_layout import read_las_layout


def index_of(cloud: Path) -> Path:
    return cloud.with_suffix(".copc.laz")


def without_indexes(files: Sequence[Path]) -> list[Path]:
    indexes = set(map(index_of, files))
    return [file for file in files if file not in indexes]


def check_index(cloud: Path, inputs: Collection[Path]) -> None:
    """Before the work on a cloud that is to be replaced."""
    if _has_own_index(cloud, inputs):
        check_replaceable(index_of(cloud))


def drop_index(cloud: Path, inputs: Collection[Path], monitor: Monitor) -> None:
    """Just before a cloud is replaced."""
    index = index_of(cloud)
    if _has_own_index(cloud, inputs):
        index.unlink()
        monitor.info(f"Removed {index.name}, QGIS's copy of the earlier {cloud.name}.")
    elif index.exists():
        Notes(monitor).warn(
            f"QGIS will show {index.name} in place of the new {cloud.name}; rename one of them.", code="stale_index"
        )


def _has_own_index(cloud: Path, inputs: Collection[Path]) -> bool:
    """Whether the COPC file beside a cloud was made from it. Surveys are delivered under such names too."""
    index = index_of(cloud)
    if not (cloud.is_file() and index.is_file()) or is_among(index, inputs):
        return False
    if index.stat().st_mtime_ns < cloud.stat().st_mtime_ns:
        return False
    try:
        return read_las_layout(index).point_count == read_las_layout(cloud).point_count
    except FileError:
        # QGIS was closed while it wrote the index.
        return True
