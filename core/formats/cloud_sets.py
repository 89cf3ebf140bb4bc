"""The files of a point cloud that comes as one file, a folder or a QGIS virtual point cloud."""

from __future__ import annotations

import json
import re
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from urllib.parse import urlsplit
from urllib.request import url2pathname

from ..errors import DamagedFileError, FileError
from ..files import read_start
from .qgis_index import without_indexes

VIRTUAL_SUFFIXES = (".vpc", ".vpz")
# A million tiles take less than this.
_LARGEST_LIST = 2**31

Say = Callable[[str], None]


def _quietly(_: str) -> None:
    pass


def cloud_files(path: Path, say: Say = _quietly) -> list[Path]:
    """`say` is told what was left out."""
    return _files(path, (".las", ".laz"), ".las or .laz", say)


def waveform_files(path: Path, say: Say = _quietly) -> list[Path]:
    """A LAS file beside a PulseWaves file of the same name holds the same pulses, and is left out."""
    files = _files(path, (".las", ".laz", ".pls"), ".las, .laz or .pls", say)
    pulse_files = {file.with_suffix("") for file in files if file.suffix.lower() == ".pls"}
    return [file for file in files if file.suffix.lower() == ".pls" or file.with_suffix("") not in pulse_files]


def _files(path: Path, suffixes: tuple[str, ...], kinds: str, say: Say) -> list[Path]:
    if path.is_dir():
        named = (file for file in path.iterdir() if file.suffix.lower() in suffixes and not file.name.startswith("."))
        files = sorted(file for file in named if not file.is_dir())
    elif path.suffix.lower() in VIRTUAL_SUFFIXES:
        files = _listed_in(path)
    else:
        return [path]
    if not files:
        raise FileError(path, f"holds no {kinds} file", "choose one file, or the folder that holds the files")
    originals = without_indexes(files)
    if len(originals) < len(files):
        say(f"Skipped {len(files) - len(originals):,} COPC files that are copies of the files beside them.")
    return originals


def _listed_in(path: Path) -> list[Path]:
    read_start(path, 1)
    try:
        items = json.loads(_unzipped(path) if path.suffix.lower() == ".vpz" else path.read_bytes())["features"]
        links = [(item["assets"].get("data") or next(iter(item["assets"].values())))["href"] for item in items]
        return list(dict.fromkeys(_local(path, link) for link in links))
    except (ValueError, LookupError, TypeError, AttributeError, StopIteration):
        raise DamagedFileError(path, "is not a virtual point cloud", "build it again, or choose the folder") from None


def _unzipped(path: Path) -> bytes:
    """A .vpz is a zip that holds one .vpc, whose links start at the zip's folder."""
    try:
        with zipfile.ZipFile(path) as archive:
            (entry,) = (entry for entry in archive.infolist() if _is_list(entry.filename))
            if entry.file_size > _LARGEST_LIST:
                raise ValueError("too large for a list of files")
            return archive.read(entry)
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, OSError) as error:
        raise ValueError(error) from None


def _is_list(name: str) -> bool:
    # The zips of macOS hold a hidden companion of each file.
    return name.lower().endswith(".vpc") and not Path(name).name.startswith("._")


def _local(virtual_cloud: Path, link: str) -> Path:
    if re.match(r"https?://", link):
        problem = "lists files on a server"
        raise FileError(virtual_cloud, problem, "download them, and choose their folder")
    if link.startswith("file:"):
        address = urlsplit(link.replace("\\", "/"))
        server = f"//{address.netloc}" if address.netloc not in ("", "localhost") else ""
        return virtual_cloud.parent / url2pathname(server + address.path)
    # Windows writes backslashes, which elsewhere may also be part of a name.
    as_written = virtual_cloud.parent / link
    return as_written if "\\" not in link or as_written.exists() else virtual_cloud.parent / link.replace("\\", "/")
