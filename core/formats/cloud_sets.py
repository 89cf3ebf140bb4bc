"""The files of a point cloud that comes as one file, a folder or a QGIS virtual point cloud."""

from __future__ import annotations

import json
from pathlib import Path
from urllib.parse import urlsplit
from urllib.request import url2pathname

from ..errors import DamagedFileError, FileError
from .files import read_start


def cloud_files(path: Path) -> list[Path]:
    return _files(path, (".las", ".laz"), ".las or .laz")


def waveform_files(path: Path) -> list[Path]:
    """A LAS file beside a PulseWaves file of the same name holds the same pulses, and is left out."""
    files = _files(path, (".las", ".laz", ".pls"), ".las, .laz or .pls")
    pulse_files = {file.with_suffix("") for file in files if file.suffix.lower() == ".pls"}
    return [file for file in files if file.suffix.lower() == ".pls" or file.with_suffix("") not in pulse_files]


def _files(path: Path, suffixes: tuple[str, ...], kinds: str) -> list[Path]:
    if path.is_dir():
        named = (file for file in path.iterdir() if file.suffix.lower() in suffixes and not file.name.startswith("."))
        files = sorted(file for file in named if not file.is_dir())
    elif path.suffix.lower() == ".vpc":
        files = _listed_in(path)
    else:
        return [path]
    if not files:
        raise FileError(path, f"holds no {kinds} file", "choose one file, or the folder that holds the files")
    return files


def _listed_in(path: Path) -> list[Path]:
    read_start(path, 1)
    try:
        items = json.loads(path.read_bytes())["features"]
        links = [(item["assets"].get("data") or next(iter(item["assets"].values())))["href"] for item in items]
        return list(dict.fromkeys(path.parent / _local(link) for link in links))
    except (ValueError, LookupError, TypeError, AttributeError, StopIteration):
        raise DamagedFileError(path, "is not a virtual point cloud", "build it again, or choose the folder") from None


def _local(link: str) -> str:
    return url2pathname(urlsplit(link).path) if link.startswith("file:") else link
