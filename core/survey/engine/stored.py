"""A job's result on disk: plain arrays end to end, then a JSON list of them and of any other values."""

from __future__ import annotations

import json
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO, Union

import numpy as np
from numpy.lib.format import descr_to_dtype, dtype_to_descr

from ...errors import FileError
from ...files import look_again, staged, unwritable

Values = Union[Mapping[str, Any], Iterable[tuple[str, Any]]]
"""Arrays and JSON values by name. Pairs that are made one by one are never all in memory."""

_END = b"FWSTORED"
_SHORT = 100


@dataclass(frozen=True)
class Stored:
    path: Path

    def write(self, values: Values) -> None:
        arrays, plain = {}, {}
        with staged(self.path) as draft, draft.open("wb") as file:
            for name, value in values.items() if isinstance(values, Mapping) else values:
                if not isinstance(value, np.ndarray):
                    plain[name] = value
                    continue
                is_constant = _is_constant(value)
                arrays[name] = file.tell(), dtype_to_descr(value.dtype), value.shape, is_constant
                written = np.ascontiguousarray(value[:1] if is_constant else value)
                file.write(written.reshape(-1).view(np.uint8).data)
            start = file.tell()
            file.write(json.dumps([arrays, plain], default=lambda number: number.item()).encode())
            file.write(start.to_bytes(8, "little") + _END)

    def is_whole(self) -> bool:
        """A power cut can leave a file that has its name but not its end. Any file beside it must be whole too."""
        try:
            side_files = self.plain().get("side_files", {})
            return all(self.path.with_name(name).stat().st_size == size for name, size in side_files.items())
        except (FileError, OSError):
            return False

    def __getitem__(self, name: str) -> Any:
        return self.read([name])[name]

    def plain(self) -> dict[str, Any]:
        """All values that are no arrays."""
        with self._opened() as (_, _, plain):
            return plain

    def starting_with(self, prefix: str) -> dict[str, Any]:
        """All values whose names do, by the rest of their names."""
        with self._opened() as (_, arrays, plain):
            names = [name for name in (*arrays, *plain) if name.startswith(prefix)]
        return {name.removeprefix(prefix): value for name, value in self.read(names).items()}

    def read(self, names: Iterable[str], spans: np.ndarray | None = None) -> dict[str, Any]:
        """`spans` has the first row and the end of each stretch of the arrays that is wanted."""
        with self._opened() as (file, arrays, plain):
            return {name: _rows(file, arrays[name], spans) if name in arrays else plain[name] for name in names}

    @contextmanager
    def _opened(self) -> Iterator[tuple[BinaryIO, dict[str, Any], dict[str, Any]]]:
        try:
            with self._open() as file:
                yield file, *_contents(file)
        except (OSError, ValueError):
            raise FileError(self.path, "was removed or damaged during the run", "start the run again") from None

    def _open(self) -> BinaryIO:
        """Another machine may have written it just now."""
        try:
            return self.path.open("rb")
        except FileNotFoundError:
            look_again(self.path)
            return self.path.open("rb")


def names_in(folder: Path) -> set[str]:
    """Of the results in a step's folder, which is made if it is missing."""
    try:
        folder.mkdir(exist_ok=True)
        return {path.name for path in folder.iterdir()}
    except OSError as error:
        raise unwritable(folder, error) from None


def _contents(file: BinaryIO) -> tuple[dict[str, Any], dict[str, Any]]:
    end = file.seek(-8 - len(_END), 2)
    ending = file.read()
    if not ending.endswith(_END):
        raise ValueError("no end mark")
    start = file.seek(int.from_bytes(ending[:8], "little"))
    return json.loads(file.read(end - start))


def _is_constant(column: np.ndarray) -> bool:
    """Most clouds leave many attributes blank, and one value then stands for the whole column."""
    if column.ndim != 1 or len(column) < _SHORT or column.dtype.kind not in "biuf":
        return False
    bits = column.view(f"u{column.itemsize}")
    return bool((bits[::_SHORT] == bits[0]).all() and (bits == bits[0]).all())


def _rows(file: Any, place: list[Any], spans: np.ndarray | None) -> np.ndarray:
    start, descr, shape, is_constant = place
    stretches = [(0, shape[0])] if spans is None else spans.tolist()
    rows = np.empty((sum(end - first for first, end in stretches), *shape[1:]), descr_to_dtype(descr))
    if is_constant:
        file.seek(start)
        rows[:] = np.frombuffer(file.read(rows.itemsize), rows.dtype)
        return rows
    space, done = rows.reshape(-1).view(np.uint8), 0
    size = len(space) // max(len(rows), 1)
    for first, end in stretches:
        file.seek(start + first * size)
        done += file.readinto(space[done : done + (end - first) * size].data)
    return rows
