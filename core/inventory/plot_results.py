"""Each field plot beside the map's figures for it, as a line of text on the rows of its trees.

So a map alone is enough for the model-assisted estimator, and for the validation in a plan.
"""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from ..arrays import groups_of
from .quantities import LearnedTotal

# A shapefile holds 254 bytes of text.
_LONGEST, _LONGEST_NAME = 250, 40
# Without a word before it, GDAL would read the line of a GeoJSON as a list.
_START = "plot "
_DECIMALS = (0, 2, 1)


@dataclass(frozen=True)
class PlotResult:
    """Per hectare, for each `LearnedTotal`: what was `measured`, `mapped`, and `held_out` in cross-validation.

    `area_based` is the basal area by that method in cross-validation, or NaN. `species` has the measured basal areas.
    The plots of one `group` are not independent.
    """

    name: str
    group: int
    hectares: float
    measured: Sequence[float]
    mapped: Sequence[float]
    held_out: Sequence[float]
    area_based: float
    species: Mapping[str, float]

    def __str__(self) -> str:
        totals = [list(map(round, values, _DECIMALS)) for values in (self.measured, self.mapped, self.held_out)]
        area_based = round(self.area_based, 2) if np.isfinite(self.area_based) else None
        species = sorted(self.species.items(), key=lambda pair: -pair[1])
        while True:
            kept = {name: round(value, 1) for name, value in species if round(value, 1)}
            parts = [self.name[:_LONGEST_NAME], self.group, round(self.hectares, 4), *totals, area_based, kept]
            line = _START + json.dumps(parts, ensure_ascii=False, separators=(",", ":"))
            if len(line.encode()) <= _LONGEST or not species:
                return line
            species.pop()


@dataclass(frozen=True)
class StockComparison:
    """The RMSE of a plot's basal area in cross-validation, as shares of the mean. `area_based` may be NaN."""

    of_map: float
    area_based: float
    of_mean: float

    @property
    def summary(self) -> str:
        area_based = f"by {self.area_based:.0%} with the area-based method, and " * bool(np.isfinite(self.area_based))
        return (
            f"In cross-validation, a plot's basal area is off by {self.of_map:.0%}. It would be off {area_based}"
            f"by {self.of_mean:.0%} with the plots' mean."
        )


def compare_estimates(
    measured: np.ndarray, held_out: np.ndarray, area_based: np.ndarray, hectares: np.ndarray
) -> StockComparison:
    """From the basal areas per hectare of two or more plots."""
    mean_of_others = (np.sum(measured * hectares) - measured * hectares) / (hectares.sum() - hectares)
    mean = max(np.average(measured, weights=hectares), 1e-12)
    estimates = (held_out, area_based, mean_of_others)
    return StockComparison(*(np.sqrt(np.average((one - measured) ** 2, weights=hectares)) / mean for one in estimates))


def compare_plots(plots: Sequence[PlotResult]) -> StockComparison:
    total = LearnedTotal.BASAL_AREA
    columns = [(plot.measured[total], plot.held_out[total], plot.area_based, plot.hectares) for plot in plots]
    return compare_estimates(*np.array(columns).T)


def read_plot_results(lines: np.ndarray, tops: np.ndarray) -> tuple[list[PlotResult], np.ndarray]:
    """The plots that the trees' `lines` hold, and the middle of each one's trees. Other text gives no plot."""
    rows = np.flatnonzero((lines != "") & np.isfinite(tops).all(axis=1))
    distinct, number = np.unique(lines[rows].astype(str), return_inverse=True)
    plots, centres = [], []
    for place, members in groups_of(number):
        plot = _read_line(distinct[place])
        if plot:
            plots.append(plot)
            centres.append(tops[rows[members]].mean(axis=0))
    return plots, np.reshape(centres, (-1, 2))


def _read_line(line: str) -> PlotResult | None:
    with suppress(ValueError, TypeError, AttributeError):
        name, group, hectares, *totals, area_based, species = json.loads(line.removeprefix(_START))
        measured, mapped, held_out = np.array(totals, float).reshape(3, len(LearnedTotal)).tolist()
        basal_areas = {name: float(value) for name, value in species.items()}
        area_based = np.nan if area_based is None else float(area_based)
        if hectares > 0:
            return PlotResult(str(name), int(group), hectares, measured, mapped, held_out, area_based, basal_areas)
    return None
