"""Names a job by all that its result depends on, so that no result of other inputs or settings is ever reused."""

from __future__ import annotations

import hashlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields, is_dataclass
from enum import Enum
from functools import partial
from pathlib import Path
from types import FunctionType, MethodType
from typing import Any

import numpy as np

from ...errors import FileError
from ...files import read_start
from .stored import Stored

# A larger file is known by this many stretches of its bytes, from its start to its end.
_STRETCHES, _STRETCH_SIZE = 128, 65_536


@dataclass(frozen=True)
class Source:
    """An input file. `stamp` changes whenever the file does."""

    path: Path
    size: int
    stamp: str


def source_of(path: Path) -> Source:
    """A copy can keep the time of modification, so the content counts too. Tags and permissions do not."""
    read_start(path, 1)
    content = hashlib.sha256()
    try:
        state = path.stat()
        with path.open("rb") as file:
            for start in _stretch_starts(state.st_size):
                file.seek(start)
                content.update(file.read(_STRETCH_SIZE))
    except OSError as error:
        raise FileError(path, f"cannot be read ({error.strerror})", "check its permissions") from None
    return Source(path.absolute(), state.st_size, f"{state.st_mtime_ns} {content.hexdigest()}")


def _stretch_starts(size: int) -> Iterable[int]:
    if size <= _STRETCHES * _STRETCH_SIZE:
        return range(0, size, _STRETCH_SIZE)
    return (number * (size - _STRETCH_SIZE) // (_STRETCHES - 1) for number in range(_STRETCHES))


class Digest:
    """Of values, arrays, dataclasses and functions of a module. `sources` are the input files among them."""

    def __init__(self, *values: object) -> None:
        self.sources: list[Source] = []
        # Strips share one trajectory, which is long.
        self._known: dict[int, tuple[object, str]] = {}
        self.text = self._of(values)[:32]

    def _of(self, value: Any) -> str:
        if value is None or isinstance(value, (str, bytes, int, float, Path, Enum, np.generic)):
            return repr(value)
        if id(value) not in self._known:
            self._known[id(value)] = value, hashlib.sha256(self._spelled_out(value)).hexdigest()
        return self._known[id(value)][1]

    def _spelled_out(self, value: Any) -> bytes:
        if isinstance(value, np.ndarray):
            return f"{value.dtype} {value.shape}".encode() + value.tobytes()
        if isinstance(value, Source):
            self.sources.append(value)
        if isinstance(value, Stored):
            parts = [value.path.name]
        elif isinstance(value, FunctionType) and not value.__closure__:
            parts = [value.__module__, value.__qualname__]
        elif isinstance(value, MethodType):
            parts = [self._of(value.__self__), self._of(value.__func__)]
        elif isinstance(value, partial):
            parts = [self._of(part) for part in (value.func, value.args, value.keywords)]
        elif is_dataclass(value):
            parts = [self._of(getattr(value, field.name)) for field in fields(value)]
        elif isinstance(value, Mapping):
            parts = [self._of(item) for item in value.items()]
        elif isinstance(value, (set, frozenset)):
            parts = sorted(map(self._of, value))
        elif isinstance(value, (tuple, list)):
            parts = list(map(self._of, value))
        else:
            raise TypeError(f"A job cannot depend on a {type(value).__name__}.")
        return repr([type(value).__name__, parts]).encode()
