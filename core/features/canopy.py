"""The upper crown as it stands in the canopy: its profile, its brightness among its neighbours, and its colour.

None of these features depends on the scanner's gain, and few on the density of the points.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from ..arrays import ratio
from ..formats.classes import NOISE
from .catalogue import COLOURS, LOCAL_DEPTHS, LOCAL_PERCENTILES, PROFILE_EDGES, QUARTILES, as_shares
from .crown_points import Columns, CrownPoints, Returns
from .echo_gaps import EchoGaps
from .surroundings import LocalBrightness, TopColumns
from .transmittance import PulseShares

_UPPER_CROWN, _BRIGHT_PART, _TOP = 8.0, 6.0, 4.0
_FEWEST_FOR_A_CONE = 7
# RIEGL's mark for an echo whose deviation was not measured.
_NO_DEVIATION = 65535


class Canopy:
    """All points of a tile. `attributes` are their columns by name, and `tree_rows` the points of any tree."""

    def __init__(self, points: Returns, attributes: Mapping[str, np.ndarray], tree_rows: np.ndarray) -> None:
        strip, self._attributes = attributes["point_source_id"], attributes
        usable = np.isfinite(points.height) & ~np.isin(attributes["classification"], NOISE)
        self._brightness = LocalBrightness(points, strip, tree_rows)
        self._columns = TopColumns(points, usable)
        self._gaps = EchoGaps(points, attributes["gps_time"], strip)
        has_energy = "echo_energy" in attributes
        self._shares = PulseShares(points, attributes["gps_time"], attributes["echo_energy"]) if has_energy else None

    def features(self, crowns: CrownPoints, top: np.ndarray) -> Columns:
        """Of trees from the first sensor's points alone."""
        upper = crowns.only((crowns.points.return_number <= 1) & (crowns.depth <= _UPPER_CROWN))
        relative = self._brightness.relative_intensity(upper, top)
        columns = self._columns.features(top, crowns.tree_height) | self._gaps.features(upper)
        columns |= _local_brightness(upper, relative) | _profile(upper, relative) | _cone(upper, relative)
        if self._shares:
            columns |= self._shares.features(crowns)
        if "Deviation" in self._attributes:
            columns |= _deviation(crowns, self._attributes["Deviation"][crowns.points.row])
        sunlit = upper.only(upper.depth <= _TOP)
        colours = {name: self._attributes[name][sunlit.points.row] for name in COLOURS if name in self._attributes}
        return columns | _colour(sunlit, colours)


def _local_brightness(upper: CrownPoints, relative: np.ndarray) -> Columns:
    count, columns = upper.points.return_count, {}
    for limit in LOCAL_DEPTHS:
        within = upper.depth <= limit
        columns[f"local_first_{limit}"] = upper.mean(relative, within)
        columns[f"local_single_{limit}"] = upper.mean(relative, within & (count == 1))
        columns[f"local_split_{limit}"] = upper.mean(relative, within & (count > 1))
    percentiles = upper.quantiles(relative, as_shares(LOCAL_PERCENTILES), upper.depth <= _BRIGHT_PART)
    return columns | {f"local_p{percent}": values for percent, values in zip(LOCAL_PERCENTILES, percentiles)}


def _profile(upper: CrownPoints, relative: np.ndarray) -> Columns:
    """How fast the surface falls away from the top, ring by ring."""
    columns: Columns = {}
    level = np.log1p(upper.depth)
    for inner, outer in zip((0, *PROFILE_EDGES), PROFILE_EDGES):
        ring = (upper.radius > inner / 100) & (upper.radius <= outer / 100)
        high, middle = upper.quantiles(level, [0.1, 0.5], ring)
        columns |= {f"profile_high_r{outer}": high, f"profile_middle_r{outer}": middle}
        columns[f"local_ring_r{outer}"] = upper.mean(relative, ring)
    return columns


def _cone(upper: CrownPoints, relative: np.ndarray) -> Columns:
    """A line of depth over radius, and what it leaves."""
    radius, depth = upper.radius, upper.depth
    spread = upper.covariance(radius, radius)
    slope = ratio(upper.covariance(radius, depth), spread * (spread > 1e-6) * (upper.counts >= _FEWEST_FOR_A_CONE))
    tip = upper.mean(depth) - slope * upper.mean(radius)
    left = depth - upper.at_points(tip) - upper.at_points(slope) * radius
    roughness = upper.deviation(left)
    scale = np.where(roughness > 1e-4, roughness, np.nan)
    return {
        "cone_tip": tip,
        "cone_slope": slope,
        "cone_rough": np.log1p(roughness),
        "cone_fit": upper.correlation(radius, depth),
        "cone_skew": upper.mean(left * left * left) / scale**3,
        "cone_shade": upper.correlation(relative, left),
    }


def _deviation(crowns: CrownPoints, deviation: np.ndarray) -> Columns:
    """A few echoes have huge ones, so they are averaged as logarithms."""
    deviation = np.where((deviation >= 0) & (deviation < _NO_DEVIATION), deviation.astype(float), np.nan)
    level, count = np.log1p(deviation), crowns.points.return_count
    first = crowns.points.return_number <= 1
    top = first & (crowns.depth <= _TOP)
    quartiles = crowns.quantiles(level, as_shares(QUARTILES), first)
    return {f"dev_p{percent}": values for percent, values in zip(QUARTILES, quartiles)} | {
        "dev_top": crowns.mean(level, top),
        "dev_top_sd": crowns.deviation(level, top),
        "dev_single": crowns.mean(level, count == 1),
        "dev_split": crowns.mean(level, first & (count > 1)),
        "dev_later": crowns.mean(level, ~first),
    }


def _colour(top: CrownPoints, colours: Mapping[str, np.ndarray]) -> Columns:
    """Shares of the light, which do not depend on the exposure or on whether a file holds 8 or 16 bits."""
    if not {"red", "green", "blue"} <= colours.keys():
        return {}
    light = {name: values.astype(float) for name, values in colours.items()}
    total = light["red"] + light["green"] + light["blue"]
    # Black is what a point gets where the photo ends.
    total[total == 0] = np.nan
    sunlit = total >= top.at_points(top.quantiles(total, [0.5])[0])
    columns = {f"colour_{name}": top.mean(light[name] / total, sunlit) for name in ("red", "green", "blue")}
    columns["colour_contrast"] = ratio(top.deviation(total), top.mean(total))
    if "nir" in light:
        infrared = np.where(light["nir"] > 0, light["nir"], np.nan)
        columns["colour_nir"] = top.mean(infrared / (infrared + total), sunlit)
        columns["colour_ndvi"] = top.mean((infrared - light["red"]) / (infrared + light["red"]), sunlit)
    return columns
