"""PulseWaves' lookup tables, which give the strength of light behind each count of a receiver that is not linear."""

from __future__ import annotations

import struct

import numpy as np

_OF_INTENSITY, _FLOATS = 1, 8
# Undefined entries are near -2e37.
_LARGEST_ENTRY = 1e30
_FEWEST_ENTRIES = 16
_MOST_DECIBELS = 150


def parse_lookup_table(payload: bytes) -> tuple[float, ...] | None:
    """A record's table of intensity by count, on a linear scale. Empty if it has none, and None if it is damaged."""
    try:
        position, tables = struct.unpack_from("<I4xI", payload)
        for _ in range(min(tables, 255)):
            size, entries, meaning, kind, compression = struct.unpack_from("<I4xIHBxI", payload, position)
            if kind != _FLOATS or compression:
                return None
            if meaning == _OF_INTENSITY:
                return _linear(np.frombuffer(payload, "<f4", entries, position + size))
            position += size + 4 * entries
    except (struct.error, ValueError):
        return None
    return ()


def _linear(entries: np.ndarray) -> tuple[float, ...] | None:
    counts = np.flatnonzero(np.abs(entries) < _LARGEST_ENTRY)
    values = entries[counts].astype(np.float64)
    if len(values) < _FEWEST_ENTRIES or (np.diff(values) < 0).any() or values[1] == values[0]:
        return None
    if _are_decibels(counts, values):
        values = 10 ** (values / 10)
    every = np.arange(len(entries))
    # The counts at and under the floor have no decibels, so the table's first step is continued down to them.
    slope = (values[1] - values[0]) / (counts[1] - counts[0])
    table = np.interp(every, counts, values) + slope * np.minimum(every - counts[0], 0)
    return tuple(table.tolist())


def _are_decibels(counts: np.ndarray, values: np.ndarray) -> bool:
    """RIEGL's are, but no field says so. A receiver is nearly linear in weak light, so the straighter one wins."""
    if np.abs(values).max() > _MOST_DECIBELS:
        return False
    weak = slice(len(values) // 4)
    as_stored, as_decibels = np.corrcoef([counts[weak], values[weak], 10 ** (values[weak] / 10)])[0, 1:]
    return bool(as_decibels > as_stored)
