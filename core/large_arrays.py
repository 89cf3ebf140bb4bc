"""Arrays that can outgrow memory, and are then backed by a scratch file."""

from __future__ import annotations

import math
import os
import tempfile
import weakref
from array import array
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from .arrays import Spilled, release
from .files import unwritable

_BYTES_IN_MEMORY = 150_000_000
_ZEROS_AT_ONCE = 2**24


def large_array(shape: tuple[int, ...], dtype: Any, folder: Path) -> np.ndarray:
    """Not yet filled, and column by column. A large one is backed by a file in `folder`, which goes when it does."""
    size = math.prod(map(int, shape)) * np.dtype(dtype).itemsize
    if size <= _BYTES_IN_MEMORY:
        return np.empty(shape, dtype, order="F")
    try:
        with tempfile.TemporaryFile(dir=folder, prefix=".") as file:
            # A full disk must show now: in mapped memory it would kill the process.
            if hasattr(os, "posix_fallocate"):
                os.posix_fallocate(file.fileno(), 0, size)
            else:
                for done in range(0, size, _ZEROS_AT_ONCE):
                    file.write(bytes(min(_ZEROS_AT_ONCE, size - done)))
                file.flush()
            return np.ndarray(shape, dtype, Spilled(file.fileno(), size), order="F")
    except OSError as error:
        raise unwritable(folder, error) from None


class Spool:
    """Byte strings by their number, in a scratch file once they are many."""

    def __init__(self) -> None:
        self._file = tempfile.SpooledTemporaryFile(_BYTES_IN_MEMORY)  # noqa: SIM115
        self._ends = array("q", [0])
        weakref.finalize(self, self._file.close)

    def __len__(self) -> int:
        return len(self._ends) - 1

    def __getitem__(self, number: int) -> bytes:
        start, end = self._ends[number], self._ends[number + 1]
        self._file.seek(start)
        return self._file.read(end - start)

    def append(self, item: bytes) -> None:
        try:
            self._file.seek(self._ends[-1])
            self._ends.append(self._ends[-1] + self._file.write(item))
            self._file.flush()
        except OSError as error:
            raise unwritable(Path(tempfile.gettempdir()), error) from None


def gathered(blocks: Iterable[np.ndarray], width: int) -> np.ndarray:
    """Blocks of rows of numbers as one large array, though their count is not known before."""
    spool, count, done = Spool(), 0, 0
    for block in blocks:
        spool.append(block.astype(float).tobytes())
        count += len(block)
    table = large_array((count, width), float, Path(tempfile.gettempdir()))
    for number in range(len(spool) if width else 0):
        block = np.frombuffer(spool[number]).reshape(-1, width)
        table[done : done + len(block)] = block
        done += len(block)
        release(table)
    return table
