"""The files of a point cloud that comes as one file, a folder or a QGIS virtual point cloud."""

from __future__ import annotations

import json
from pathlib import Path

from ..errors import DamagedFileError, FileError
from .files import read_start


def cloud_files(path: Path) -> list[Path]:
    if path.is_dir():
        files = sorted(file for file in path.iterdir() if _is_cloud(file))
    elif path.suffix.lower() == ".vpc":
        files = _listed_in(path)
    else:
        return [path]
    if not files:
        raise FileError(path, "holds no .las or .laz file", "choose one file, or the folder that holds the files")
    return files


def _is_cloud(file: Path) -> bool:
    return file.suffix.lower() in (".las", ".laz") and not file.name.startswith(".") and file.is_file()


def _listed_in(path: Path) -> list[Path]:
    read_start(path, 1)
    try:
        items = json.loads(path.read_bytes())["features"]
        links = [(item["assets"].get("data") or next(iter(item["assets"].values())))["href"] for item in items]
        return list(dict.fromkeys(path.parent / link for link in links))
    except (ValueError, LookupError, TypeError, AttributeError, StopIteration):
        raise DamagedFileError(path, "is not a virtual point cloud", "build it again, or choose the folder") from None
