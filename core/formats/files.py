"""Finding inputs, and writing outputs that appear whole or not at all."""

from __future__ import annotations

import os
import shutil
import uuid
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ..errors import DamagedFileError, FileError, UnwritableError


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


def check_output(path: Path, inputs: Iterable[Path] = ()) -> None:
    """Refuses, before any work is done, an output that would replace an input or cannot be written."""
    if path.exists() and any(source.exists() and path.samefile(source) for source in inputs):
        raise FileError(path, "is an input as well as an output", "choose another output name")
    if path.is_dir():
        raise FileError(path, "is a folder", "give the output a file name")
    folder = next(parent for parent in path.absolute().parents if parent.exists())
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise FileError(path, f"cannot be written in {folder}", "choose a folder that you may write to")


@contextmanager
def staged(path: Path) -> Iterator[Path]:
    """A hidden name to write to. It becomes `path` only if the block ends without an error."""
    draft = draft_of(path)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield draft
        draft.replace(path)
    except OSError as error:
        raise unwritable(path, error) from None
    finally:
        if draft.exists():
            draft.unlink()


def unwritable(path: Path, error: OSError) -> UnwritableError:
    problem = f"could not be written ({error.strerror or error})"
    return UnwritableError(path, problem, "free disk space or choose another folder")


def draft_of(path: Path) -> Path:
    return path.with_name(f"{_draft_prefix(path)}{uuid.uuid4().hex[:8]}.partial{path.suffix}")


def remove_drafts(path: Path) -> None:
    """Those that a killed run left."""
    for draft in path.parent.glob(f"{_draft_prefix(path)}*.partial*"):
        with suppress(OSError):
            shutil.rmtree(draft) if draft.is_dir() else draft.unlink()


def _draft_prefix(path: Path) -> str:
    return f".{zlib.crc32(os.fsencode(path.name)):08x}-"
