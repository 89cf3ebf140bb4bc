"""The error of a stand's figures, from the errors on plots that were held out."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree
from scipy.stats import t as student

QUANTITIES = ("stems", "basal area", "volume")
FEWEST_PLOTS = 6

_ONE_STAND, _FEWEST_PAIRS = 150.0, 10
# Plots seldom show how much error a whole stand shares, and too little would make large stands look exact.
_LEAST_SHARED, _USUALLY_SHARED = 0.25, 0.5


@dataclass(frozen=True)
class Precision:
    """Relative standard errors for each of `QUANTITIES`, from so many `plots` in so many `groups`.

    `shared` is what all trees of a stand have in common, however large it is. `scatter` is the further error of a
    plot with so many `stems`, which averages out over more.
    """

    plots: int
    groups: int
    stems: float
    shared: tuple[float, ...]
    scatter: tuple[float, ...]

    def intervals(self, estimates: np.ndarray, stems: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The 95 % limits of `estimates`, which have a column for each quantity, in stands of so many `stems`."""
        plot_sizes = np.where(stems > 0, stems, np.nan)[:, None] / self.stems
        shared, scatter = np.square(self.shared), np.square(self.scatter) / plot_sizes
        variance = shared + scatter
        # The shared part is known from fewer observations.
        freedom = (variance + 1e-12) ** 2 / (shared**2 / (self.groups - 1) + scatter**2 / (self.plots - 1) + 1e-24)
        factor = np.exp(student.ppf(0.975, np.clip(freedom, 1, self.plots - 1)) * np.sqrt(np.log1p(variance)))
        return estimates / factor, estimates * factor


def precision_of(measured: np.ndarray, estimated: np.ndarray, group: np.ndarray, xy: np.ndarray) -> Precision | None:
    """From the totals of held-out plots, with a column for each quantity. None if they are too few."""
    groups = len(np.unique(group))
    if len(group) < FEWEST_PLOTS:
        return None
    errors, stems = measured / estimated - 1, estimated[:, 0]
    first, second = cKDTree(xy).query_pairs(_ONE_STAND, output_type="ndarray").T
    alike = np.full(errors.shape[1], _USUALLY_SHARED)
    if len(first) >= _FEWEST_PAIRS:
        squares = (errors[first] ** 2 + errors[second] ** 2).sum(axis=0) / 2
        alike = np.clip((errors[first] * errors[second]).sum(axis=0) / (squares + 1e-12), _LEAST_SHARED, 0.9)
    variance = np.mean(errors**2 / (alike + (1 - alike) * (stems.mean() / stems)[:, None]), axis=0)
    shared, scatter = (tuple(np.sqrt(variance * part).round(3).tolist()) for part in (alike, 1 - alike))
    return Precision(len(group), groups, round(float(stems.mean()), 1), shared, scatter)
