"""Keeps the files that a run replaces, so that they can be put back if it fails after all."""

from __future__ import annotations

import os
import shutil
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from ....core.errors import FileError
from ....core.files import draft_of, remove_drafts


class EarlierFiles:
    def __init__(self) -> None:
        self._before: dict[Path, tuple[int, int] | None] = {}
        self._spares: dict[Path, Path] = {}

    def keep(self, paths: Iterable[Path], written_in_place: bool = False) -> None:
        """Our own writers replace a file whole, so a link keeps the old one. A file that is added to needs a copy."""
        for path in paths:
            if path in self._before:
                continue
            remove_drafts(path)
            self._before[path] = _fingerprint(path)
            if self._before[path]:
                self._spares[path] = draft_of(path)
                _duplicate(path, self._spares[path], written_in_place)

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


def _duplicate(path: Path, spare: Path, by_copy: bool) -> None:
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
