"""Brings records with the same key together, in bounded memory, however the file orders them."""

from __future__ import annotations

import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from ..arrays import groups_of
from ..errors import UnwritableError


def sort_on_disk(
    chunks: Iterable[np.ndarray], key: str, edges: np.ndarray, scratch: Path | None
) -> Iterator[np.ndarray]:
    """The records in ascending `key`, by way of one scratch file for each interval between `edges`."""
    try:
        with tempfile.TemporaryDirectory(".partial", ".fw_species_", scratch) as folder:
            files: dict[int, Path] = {}
            for chunk in chunks:
                for interval, rows in groups_of(np.searchsorted(edges, chunk[key], side="right")):
                    with files.setdefault(interval, Path(folder, str(interval))).open("ab") as file:
                        file.write(chunk[rows].tobytes())
            for interval in sorted(files):
                records = np.fromfile(files[interval], chunk.dtype)
                yield records[np.argsort(records[key], kind="stable")]
    except OSError as error:
        problem = f"cannot hold the scratch files for sorting ({error.strerror})"
        raise UnwritableError(scratch or tempfile.gettempdir(), problem, "free disk space there") from None


def cut_between_keys(chunks: Iterable[np.ndarray], key: str, size: int) -> Iterator[np.ndarray]:
    """Records sorted by `key`, recut into pieces of at most `size` that split a key, if any, only if it fills one."""
    waiting: np.ndarray | None = None
    for chunk in chunks:
        waiting = chunk if waiting is None else _joined(waiting, chunk)
        while len(waiting) > size:
            cut = (key and int(np.searchsorted(waiting[key][:size], waiting[key][size]))) or size
            yield waiting[:cut]
            waiting = waiting[cut:]
    if waiting is not None and len(waiting):
        yield waiting


def _joined(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """As bytes, since numpy copies records field by field, which is several times slower."""
    as_bytes = [np.ascontiguousarray(records).view(np.uint8) for records in (first, second)]
    return np.concatenate(as_bytes).view(first.dtype)
