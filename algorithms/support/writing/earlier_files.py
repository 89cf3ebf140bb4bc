"""Keeps the files that a run may write as they were, unless the run succeeds."""

from __future__ import annotations

import os
import shutil
from contextlib import suppress
from pathlib import Path

from ....core.errors import FileError
from ....core.formats.files import check_replaceable, draft_of, remove_drafts

_SHAPEFILE_PARTS = (".shx", ".dbf", ".prj", ".cpg")


class Destinations:
    def __init__(self) -> None:
        self._before: dict[Path, tuple[int, int] | None] = {}
        self._spares: dict[Path, Path] = {}

    def watch(self, path: Path, written_in_place: bool = False) -> None:
        """Our own writers replace a file whole, so a link keeps the old one. QGIS may append to it."""
        parts = [path.with_suffix(suffix) for suffix in _SHAPEFILE_PARTS] if path.suffix.lower() == ".shp" else []
        for part in (path, *parts):
            if not written_in_place:
                check_replaceable(part)
            remove_drafts(part)
            self._before[part] = _fingerprint(part)
            if self._before[part]:
                self._spares[part] = draft_of(part)
                _keep(part, self._spares[part], written_in_place)

    def restore(self) -> None:
        for path, before in self._before.items():
            if _fingerprint(path) == before:
                continue
            if before and self._spares[path].exists():
                _put_back(self._spares[path], path)
            elif not before:
                path.unlink()

    def forget(self) -> None:
        for spare in self._spares.values():
            # Windows may hold it along with the file that it is a link to; the next run then removes it.
            with suppress(OSError):
                spare.unlink()


def _keep(path: Path, spare: Path, by_copy: bool) -> None:
    for duplicate in (shutil.copy2,) if by_copy else (os.link, shutil.copy2):
        try:
            duplicate(path, spare)
            return
        except OSError as error:
            cause = error.strerror
    raise FileError(path, f"cannot be replaced safely ({cause})", "delete it first or choose another name")


def _put_back(spare: Path, path: Path) -> None:
    try:
        spare.replace(path)
    except PermissionError:
        # A file that was added to while it is open elsewhere can still be written to.
        shutil.copyfile(spare, path)


def _fingerprint(path: Path) -> tuple[int, int] | None:
    return (path.stat().st_ino, path.stat().st_mtime_ns) if path.is_file() else None
