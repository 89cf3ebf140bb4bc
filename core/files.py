"""Finding inputs, and writing outputs that appear whole or not at all."""

from __future__ import annotations

import os
import shutil
import time
import uuid
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from .errors import DamagedFileError, FileError, UnwritableError

_CLOSE_IT = "remove its layer from QGIS and close it in other programs, or choose another name"
# On Windows a virus scanner or the search index holds each new file for a moment. In seconds.
_PAUSES = (0.05, 0.15, 0.4)


def read_start(path: Path, size: int) -> bytes:
    """The first bytes of an input, or the reason why it cannot be read."""
    try:
        if path.is_dir():
            raise FileError(path, "is a folder", "choose one file in it")
        with path.open("rb") as file:
            start = file.read(size)
    except FileNotFoundError:
        raise FileError(path, "does not exist", "check the path") from None
    except OSError as error:
        raise FileError(path, f"cannot be read ({error.strerror})", "check its permissions") from None
    except ValueError:
        raise FileError(path, "is not a valid path", "check the path") from None
    if not start:
        raise DamagedFileError(path, "is empty")
    return start


def find_side_file(path: Path, suffix: str) -> Path | None:
    """The file beside `path` with the same base name and `suffix`, in either letter case."""
    candidates = (path.with_suffix(suffix), path.with_suffix(suffix.upper()))
    return next((candidate for candidate in candidates if candidate.is_file()), None)


def is_among(path: Path, files: Iterable[Path]) -> bool:
    """Under any name."""
    for file in files:
        # A file may be missing, and the source of a layer in memory is too long for a name.
        with suppress(OSError):
            if path.samefile(file):
                return True
    return False


def check_output(path: Path, inputs: Iterable[Path] = (), *, replaced: bool = True) -> None:
    """Refuses, before any work is done, an output that would replace an input or cannot be written.

    A file that is only added to is not `replaced`, and may be open elsewhere.
    """
    if is_among(path, inputs):
        raise FileError(path, "is an input as well as an output", "choose another output name")
    if path.is_dir():
        raise FileError(path, "is a folder", "give the output a file name")
    folder = next(parent for parent in path.absolute().parents if parent.exists())
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise FileError(path, f"cannot be written in {folder}", "choose a folder that you may write to")
    if replaced:
        check_replaceable(path)


def check_replaceable(path: Path) -> None:
    """Windows neither replaces nor deletes a file that is open. Nor does it rename one, even to its own name."""
    if path.is_file():
        try:
            replace_file(path, path)
        except PermissionError as error:
            raise _in_use(path, error) from None
        except OSError:
            # Some network drives take that for a clash of names.
            return


def replace_file(new: Path, old: Path) -> None:
    for pause in _PAUSES:
        with suppress(PermissionError):
            new.replace(old)
            return
        time.sleep(pause)
    new.replace(old)


def look_again(path: Path) -> None:
    """NFS remembers for up to a minute that a file was missing. Opening its folders makes it ask again."""
    for folder in (path.parent.parent, path.parent):
        with suppress(OSError), os.scandir(folder) as entries:
            next(entries, None)


@contextmanager
def staged(path: Path) -> Iterator[Path]:
    """A hidden name to write to. It becomes `path` only if the block ends without an error."""
    draft = draft_of(path)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield draft
        replace_file(draft, path)
    except OSError as error:
        raise unwritable(path, error) from None
    finally:
        # A draft that cannot go now goes with the next run, and must not hide the real error.
        with suppress(OSError):
            draft.unlink()


def unwritable(path: Path, error: OSError) -> UnwritableError:
    if isinstance(error, PermissionError) and path.is_file():
        return _in_use(path, error)
    problem = f"could not be written ({error.strerror or error})"
    if isinstance(error, PermissionError):
        return UnwritableError(path, problem, "choose a folder that you may write to")
    return UnwritableError(path, problem, "free disk space or choose another folder")


def _in_use(path: Path, error: OSError) -> UnwritableError:
    return UnwritableError(path, f"is open or protected, and cannot be replaced ({error.strerror})", _CLOSE_IT)


def draft_of(path: Path) -> Path:
    return path.with_name(f"{_draft_prefix(path)}{uuid.uuid4().hex[:8]}.partial{path.suffix}")


def remove_drafts(path: Path) -> None:
    """Those that a killed run left."""
    for draft in path.parent.glob(f"{_draft_prefix(path)}*.partial*"):
        with suppress(OSError):
            shutil.rmtree(draft) if draft.is_dir() else draft.unlink()


def _draft_prefix(path: Path) -> str:
    return f".{zlib.crc32(os.fsencode(path.name)):08x}-"
