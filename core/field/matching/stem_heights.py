"""Heights for the stems that have only a diameter, so that a small stem is not matched to the crown above it."""

from __future__ import annotations

import numpy as np

from ...errors import FileError
from ...notes import Notes
from ..field_data import Stems
from ..measures import HEIGHT_EXPONENT, SLENDERNESS

_FEWEST_FOR_A_CURVE, _FEWEST_FOR_A_CHECK = 8, 20
# Without measured heights, only the mapped trees can tell inches from centimetres, so the limits are narrow.
_SLENDERNESS_OF_TOPS = (24, 100)


def stem_heights(name: str, stems: Stems, top_height: np.ndarray, plot: np.ndarray, notes: Notes) -> np.ndarray:
    """`name` is their file's. `top_height` is that of the mapped trees around each stem."""
    height = np.where(stems.height > 0, stems.height, np.nan)
    diameter = np.where(stems.dbh > 0, stems.dbh, np.nan)
    check_height_unit(name, height / top_height)
    wanted = np.isnan(height) & np.isfinite(diameter * top_height)
    both = np.isfinite(height * diameter)
    _check_diameters(diameter, top_height, SLENDERNESS if both.any() else _SLENDERNESS_OF_TOPS, notes)
    if wanted.any():
        if len(np.unique(diameter[both])) >= _FEWEST_FOR_A_CURVE:
            curve = np.polyfit(np.log(diameter[both]), np.log(height[both]), 1)
            estimate = np.exp(np.polyval(curve, np.log(diameter)))
        else:
            thick = {number: np.nanquantile(diameter[plot == number], 0.9) for number in np.unique(plot[wanted])}
            estimate = top_height * (diameter / [thick.get(number, np.nan) for number in plot]) ** HEIGHT_EXPONENT
        height[wanted] = np.minimum(estimate, 1.15 * top_height)[wanted]
        notes.say(f"The heights of {wanted.sum():,} stems were estimated from their diameters.")
    unknown = np.count_nonzero(np.isnan(height))
    if unknown and not stems.crowns:
        notes.warn(
            f"{unknown:,} stems have neither height nor diameter, and are matched by position alone. "
            "One that stands under another tree may give that tree its species.",
            "If the table has their sizes, choose HEIGHT_FIELD or DIAMETER_FIELD.",
            code="stems_without_size",
        )
    return height


def _check_diameters(diameter: np.ndarray, top_height: np.ndarray, usual: tuple[int, int], notes: Notes) -> None:
    """The thickest stems are the trees that the survey sees."""
    known = np.isfinite(diameter * top_height)
    if known.sum() < _FEWEST_FOR_A_CHECK:
        return
    thick, tall = np.quantile(diameter[known], 0.95), np.median(top_height[known])
    if not usual[0] <= 100 * tall / thick <= usual[1]:
        notes.warn(
            f"The thickest stems are read as {thick:.3g} cm, which hardly suits mapped trees of {tall:.0f} m.",
            "Check DIAMETER_FIELD and DIAMETER_UNIT.",
            code="diameters_unlike_trees",
        )


def check_height_unit(name: str, shares: np.ndarray) -> None:
    """`shares` are the field heights over those of the tall mapped trees around them."""
    shares = shares[np.isfinite(shares)]
    if len(shares) >= 3 and (factor := np.quantile(shares, 0.75)) > 2:
        problem = (
            f"has heights about {factor:.1f} times those of the mapped trees, so they are not tree heights in metres"
        )
        raise FileError(name, problem, "set the height unit, or choose another height field")
