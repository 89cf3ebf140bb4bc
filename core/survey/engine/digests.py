"""Names a job by all that its result depends on, so that no result of other inputs or settings is ever reused."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, fields, is_dataclass
from enum import Enum
from functools import partial
from pathlib import Path
from types import FunctionType, MethodType
from typing import Any

import numpy as np

from ...errors import FileError
from ...formats.files import read_start
from .stored import Stored

_HEAD_SIZE = 4096


@dataclass(frozen=True)
class Source:
    """An input file. `stamp` changes whenever the file does."""

    path: Path
    size: int
    stamp: str


def source_of(path: Path) -> Source:
    head = read_start(path, _HEAD_SIZE)
    try:
        state = path.stat()
    except OSError as error:
        raise FileError(path, f"cannot be read ({error.strerror})", "check its permissions") from None
    # A copy can keep the time of modification, but not that of the last change.
    stamp = f"{state.st_mtime_ns} {state.st_ctime_ns} {hashlib.sha256(head).hexdigest()}"
    return Source(path.absolute(), state.st_size, stamp)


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
