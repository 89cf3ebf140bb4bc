"""How far a pulse gets from its first echo to its second: in ordinary clouds, the nearest thing to a waveform."""

from __future__ import annotations

import numpy as np

from ..arrays import ratio, run_starts
from .catalogue import GAP_DEPTHS, QUARTILES, as_shares
from .crown_points import Columns, CrownPoints, Returns

_SHORT_GAP = 3.0
# A beam leans less than 45 degrees, and the metre allows for rounding.
_OFF_THE_BEAM = 1.0


class EchoGaps:
    """Pairs echoes by their GPS time. Where a time is shared by several pulses, or missing, there is no pair."""

    def __init__(self, points: Returns, time: np.ndarray, strip: np.ndarray) -> None:
        rows = np.flatnonzero((points.return_count > 1) & (points.return_number <= 2) & np.isfinite(time))
        beam = (strip[rows].astype(np.int64) << 4) | points.source[rows]
        order = np.argsort(time[rows] + 1j * (4 * beam + points.return_number[rows]))
        rows = rows[order]
        starts = np.flatnonzero(run_starts(time[rows], beam[order]))
        starts = starts[np.diff(np.r_[starts, len(rows)]) == 2]
        first, second = rows[starts], rows[starts + 1]
        east, north, gap = np.round(points.xyz[first] - points.xyz[second], 5).T
        is_pulse = (points.return_number[first] == 1) & (points.return_number[second] == 2)
        is_pulse &= (gap > 0) & (np.hypot(east, north) < gap + _OFF_THE_BEAM)
        first, second = first[is_pulse], second[is_pulse]
        self._gap, self._second_share = np.full((2, len(time)), np.nan, np.float32)
        self._gap[first] = gap[is_pulse]
        self._second_share[first] = ratio(points.intensity[second], points.intensity[first] + points.intensity[second])

    def features(self, crowns: CrownPoints) -> Columns:
        columns: Columns = {}
        top = crowns.only(crowns.points.return_number <= 1)
        for limit in sorted(GAP_DEPTHS, reverse=True):
            top = top.only(top.depth <= limit)
            count, gap = top.points.return_count, self._gap[top.points.row].astype(float)
            quartiles = top.quantiles(np.log1p(gap), as_shares(QUARTILES))
            columns |= {f"gap_p{percent}_{limit}": values for percent, values in zip(QUARTILES, quartiles)}
            # Single returns alone do not show that gaps could have been measured.
            is_measured = top.total(count > 1) <= 2 * top.total(np.isfinite(gap))
            short = top.mean(gap < _SHORT_GAP, (count == 1) | np.isfinite(gap))
            columns[f"gap_short_{limit}"] = np.where(is_measured, short, np.nan)
            columns[f"gap_second_{limit}"] = top.mean(self._second_share[top.points.row].astype(float))
            columns[f"gap_echoes_{limit}"] = top.mean(count, count > 0)
        return columns
