"""The folder that holds a run's finished jobs. One run has it at a time."""

from __future__ import annotations

import contextlib
import itertools
import os
import shutil
import sys
import tempfile
import uuid
from pathlib import Path

from ...errors import FileError
from ...formats.cloud_sets import waveform_files
from ..settings import EngineSettings
from .digests import Digest

NO_ROOM = "free disk space or choose another work folder; a new run goes on where this one stopped"

_SMALL_SURVEY = 20_000_000


def usual_work_folder(settings: EngineSettings, source: Path, output: Path | None) -> Path:
    """The same for a run that is started again. The temporary folder is often small, and no cluster shares it."""
    if output and not settings.work_folder and (settings.scheduler.strip() or _size(source) > _SMALL_SURVEY):
        return output.absolute().with_name(f".{output.name}.work")
    name = Digest(source.absolute(), output and output.absolute(), Path("~").expanduser()).text[:12]
    return Path(settings.work_folder or tempfile.gettempdir()).absolute() / f"fw_species_{name}.work"


def _size(source: Path) -> int:
    with contextlib.suppress(FileError, OSError):
        return sum(file.stat().st_size for file in waveform_files(source) if file.is_file())
    return 0


class WorkFolder:
    """`token` is a file that exists for as long as the run does."""

    def __init__(self, wanted: Path) -> None:
        try:
            for attempt in itertools.count():
                self.path = wanted.with_suffix(f".{attempt}.work") if attempt else wanted
                self._made = [folder for folder in self.path.parents if not folder.exists()]
                self.path.mkdir(parents=True, exist_ok=True)
                self._lock = (self.path / "lock").open("ab")
                if self._is_ours():
                    break
                self._lock.close()
            for left_over in (*self.path.glob("*.run"), *self.path.glob("*/.*.partial*")):
                shutil.rmtree(left_over) if left_over.is_dir() else left_over.unlink(missing_ok=True)
            self.token = self.path / f"{uuid.uuid4().hex}.run"
            self.token.touch()
        except OSError as error:
            raise FileError(
                wanted, f"cannot be used as the work folder ({error.strerror})", "choose another work folder"
            ) from None

    def _is_ours(self) -> bool:
        if not _take(self._lock.fileno()):
            # A drive that refuses every lock has none.
            with tempfile.TemporaryFile(dir=self.path) as probe:
                return not _take(probe.fileno())
        # A run that has just ended may have removed the file that we locked. Some drives count no links for any file.
        try:
            return os.fstat(self._lock.fileno()).st_nlink > 0 or (self.path / "lock").stat().st_nlink == 0
        except FileNotFoundError:
            return False

    def close(self, keep: bool) -> None:
        self.token.unlink(missing_ok=True)
        if keep:
            self._lock.close()
            return
        # While the lock is held, no other run can take over results that are about to go.
        for folder in filter(Path.is_dir, self.path.glob("*")):
            shutil.rmtree(folder, ignore_errors=True)
        with contextlib.suppress(OSError):
            self._remove_lock()
            for folder in (self.path, *self._made):
                folder.rmdir()
        self._lock.close()

    def _remove_lock(self) -> None:
        """While it is still held, unless the system deletes no open file."""
        try:
            (self.path / "lock").unlink()
        except PermissionError:
            self._lock.close()
            (self.path / "lock").unlink()
        self._lock.close()


def _take(descriptor: int) -> bool:
    """The system drops such a lock when its process dies. Some network drives have no locks at all."""
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (BlockingIOError, PermissionError):
        return False
    except OSError:
        pass
    return True
