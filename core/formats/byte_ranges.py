"""Fetches many small pieces of a large file with few reads and bounded memory."""

from __future__ import annotations

from pathlib import Path

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..arrays import run_starts

# Reading across a gap this long is cheaper than seeking over it.
_BRIDGED_GAP = 4096


def read_ranges(path: Path, start: np.ndarray, size: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A buffer holding all the ranges, and where each begins in it. Beyond the file's end it holds zeros."""
    order = np.argsort(start, kind="stable")
    first, reach = start[order], np.maximum.accumulate((start + size)[order])
    budget = 8 * int(size.mean()) if len(size) else 0
    new_read = np.r_[True, first[1:] - reach[:-1] > min(_BRIDGED_GAP, budget)][: len(first)]
    read = np.cumsum(new_read) - 1
    read_start, read_end = first[new_read], reach[run_starts(read[::-1])[::-1]]
    edges = np.r_[0, np.cumsum(read_end - read_start)]
    buffer = np.zeros(edges[-1], np.uint8)
    with path.open("rb") as file:
        for position, low, high in zip(read_start.tolist(), edges.tolist(), edges[1:].tolist()):
            file.seek(position)
            file.readinto(buffer[low:high].data)
    place = np.empty(len(start), np.int64)
    place[order] = edges[read] + first - read_start[read]
    return buffer, place


def gather_values(buffer: np.ndarray, place: np.ndarray, count: int, dtype: str) -> np.ndarray:
    """`count` values from each place, one row each; zeros beyond the buffer's end."""
    size = count * np.dtype(dtype).itemsize
    missing = int(place.max(initial=0)) + size - len(buffer)
    if missing > 0:
        buffer = np.concatenate([buffer, np.zeros(missing, np.uint8)])
    return sliding_window_view(buffer, size)[place].view(dtype)
