"""How much of the light that reaches a tree it stops, by the energy of decomposed echoes."""

from __future__ import annotations

import numpy as np

from ..arrays import ratio, run_starts
from ..terrain.light import in_pulses
from .catalogue import LIGHT_LAYERS
from .crown_points import Columns, CrownPoints, Returns, numbered


class PulseShares:
    """Of all points of a tile. Ground and foliage count as equally bright, so that no other tree changes a feature."""

    def __init__(self, points: Returns, time: np.ndarray, energy: np.ndarray) -> None:
        order, pulse = in_pulses(time, points.source, points.xyz[:, 2])
        energy = np.nan_to_num(energy[order].astype(float))
        share = np.nan_to_num(ratio(energy, np.bincount(pulse, energy)[pulse]))
        before = np.cumsum(share) - share
        self._pulse = np.empty(len(order), np.int64)
        self._share, self._arriving = np.empty((2, len(order)))
        self._pulse[order] = pulse
        self._share[order] = share
        self._arriving[order] = np.round(1 - (before - before[run_starts(pulse)][pulse]), 7)

    def features(self, crowns: CrownPoints) -> Columns:
        rows = crowns.points.row
        # A tree's points run from the top down, so this is where each pulse enters it.
        entries = np.unique(self._pulse[rows] * crowns.size + crowns.tree, return_index=True)[1]
        entering = np.bincount(crowns.tree[entries], self._arriving[rows[entries]], crowns.size)
        layer = np.nan_to_num(crowns.layer(LIGHT_LAYERS))
        stopped = np.array([crowns.total(self._share[rows] * (layer == number)) for number in range(LIGHT_LAYERS)])
        arriving = entering - (np.cumsum(stopped[::-1], axis=0)[::-1] - stopped)
        shares = np.minimum(ratio(stopped, np.where(arriving > 0.1, arriving, 0)), 1)
        transmittance = np.maximum(1 - ratio(stopped.sum(axis=0), entering), 0)
        return {"transmittance": transmittance} | numbered("stopped_{}", shares)
