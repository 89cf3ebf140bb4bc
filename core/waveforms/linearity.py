"""How far a receiver's counts fall behind strong light, by the lookup table that its maker gives."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..formats.waveforms import Segments


def weak_slope(groups: Sequence[Segments]) -> float:
    """The light for one count in a weak echo, on the most used channel that has a table; NaN if none has."""
    with_table = [segments for segments in groups if segments.lookup_table]
    if not with_table:
        return np.nan
    table = max(with_table, key=lambda segments: len(segments.pulse)).lookup_table
    weak = len(table) // 8
    return (table[weak] - table[0]) / weak


def linearity_factors(segments: Segments, floor: float, amplitude: np.ndarray, slope: float) -> np.ndarray:
    """What each amplitude, in counts above the floor, must be multiplied by to be in proportion to the light.

    The fit is made on the counts themselves, in which noise is even, and the table is applied to its peak.
    """
    if not segments.lookup_table or not slope > 0:
        return np.ones(len(amplitude), np.float32)
    table = np.array(segments.lookup_table)
    counts = np.arange(len(table))
    # A clipped echo reaches beyond the table, and keeps its last factor.
    height = np.maximum(np.minimum(amplitude, counts[-1] - floor), 1)
    light = np.interp(floor + height, counts, table) - np.interp(floor, counts, table)
    return (light / (slope * height)).astype(np.float32)
