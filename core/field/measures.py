"""Heights and diameters as field crews write them: in several units, and with codes for "not measured"."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np

from ..notes import Notes
from ..tables.headings import is_named, stated_unit
from ..text import tallied
from ..units import DIAMETER_UNITS, HEIGHT_UNITS, METRES_IN, TALLEST_TREE
from .column_names import GIRTH_NAMES

HEIGHT_EXPONENT = 0.6
"""Within a stand, height usually grows as this power of the diameter."""

# Height over diameter of a stand's thicker trees, from open woodland to dense pole stands.
SLENDERNESS = (15, 130)
_USUAL_SLENDERNESS = 65
_NINES = re.compile(r"9+(\.9+)?|9{2,}8")
_RANGE = re.compile(r"\s*[\d.,]+\s*[-\u2013]\s*[\d.,]+\D*")
_FEWEST_TO_JUDGE = 5


def without_codes(values: np.ndarray, heading: str, notes: Notes) -> np.ndarray:
    """NaN for values up to 0, and for those like 99.9 or 999 that stand apart from the measurements."""
    numbers, counts = np.unique(values[np.isfinite(values)], return_counts=True)
    is_nines = np.array([bool(_NINES.fullmatch(f"{number:.6g}")) for number in numbers], bool)
    is_code = numbers <= 0
    for at in np.flatnonzero(~is_code & (is_nines | (numbers == numbers[~is_nines].max(initial=0)))):
        others = ~is_nines & (numbers > 0) & (numbers != numbers[at])
        is_code[at] = _is_code(numbers[at], counts[at], is_nines[at], numbers[others], counts[others])
    if is_code.any():
        codes = {f"{number:.6g}": count for number, count in zip(numbers[is_code], counts[is_code])}
        notes.say(f"In {heading}, these are read as not measured: {tallied(codes)}.")
    return np.where(np.isin(values, numbers[is_code]) | np.isinf(values), np.nan, values)


def _is_code(number: float, count: int, is_nines: bool, others: np.ndarray, their_counts: np.ndarray) -> bool:
    """99 dm is a height like any other, unless it is far above the rest or far more common than its neighbours."""
    if not len(others):
        return bool(is_nines and number >= 99)
    if not is_nines:
        return bool(count >= 3 and len(others) >= _FEWEST_TO_JUDGE and number > 2 * others.max())
    lead = 1 if number > 99 else 1.5 if count > 1 else 2
    if number >= 99 and number > lead * others.max():
        return True
    neighbours = their_counts[np.abs(others / number - 1) < 0.3]
    return bool(number > 9 and count >= _FEWEST_TO_JUDGE * neighbours.max(initial=1))


def middles_of_classes(cells: Sequence[object]) -> np.ndarray | None:
    """Of ranges such as 20-24, and the limit of an open one such as 60+. None unless most cells are ranges."""
    limits = [re.findall(r"\d+(?:\.\d+)?", str(cell or "").replace(",", ".")) for cell in cells]
    if 2 * sum(bool(_RANGE.fullmatch(str(cell))) for cell in cells) <= sum(map(bool, limits)):
        return None
    return np.array([np.mean([*map(float, own)]) if len(own) in (1, 2) else np.nan for own in limits])


def heights_in_metres(
    height: np.ndarray, heading: str, unit: str, diameter: np.ndarray, diameter_heading: str, notes: Notes
) -> tuple[np.ndarray, str]:
    """With the unit: the given one, else that of the heading, else metres unless the diameters speak against it."""
    unit = unit or stated_unit(heading, HEIGHT_UNITS)
    both = np.isfinite(height * diameter)
    if not unit and both.sum() >= _FEWEST_TO_JUDGE:
        too_large = np.quantile(height[both], 0.75) > TALLEST_TREE
        is_feet_over_inches = 3 < np.median(height[both] / diameter[both]) < 15
        # Decimetres over centimetres have that ratio too, but few such trees are under 16 m.
        may_be_feet = not stated_unit(diameter_heading, METRES_IN) and np.quantile(height[both], 0.9) < 160
        is_inches = _is_us_diameter(diameter_heading) or stated_unit(diameter_heading, METRES_IN) == "in"
        if is_feet_over_inches and (is_inches or (may_be_feet and _grow_together(height[both], diameter[both]))):
            unit = "ft"
        elif too_large and _grow_together(height[both], diameter[both]):
            unit = "dm" if np.quantile(height[both], 0.9) < 700 else "cm"
        if unit:
            notes.warn(*_assumed(heading, unit, "HEIGHT_UNIT"), code="height_unit_assumed", subject=heading)
    return height * METRES_IN[unit or "m"], unit or "m"


def diameters_in_cm(
    diameter: np.ndarray, heading: str, unit: str, height: np.ndarray, notes: Notes, are_heights_in_feet: bool = False
) -> tuple[np.ndarray, str]:
    """With the unit: the given one, else that of the heading, else one that suits the `height`, which is in metres."""
    if not np.isfinite(diameter).any():
        return diameter, "cm"
    if is_named(heading, GIRTH_NAMES):
        notes.say(f"{heading} is a girth, and is divided by pi.")
        diameter = diameter / np.pi
    unit = unit or stated_unit(heading, METRES_IN)
    if not unit:
        usual = "in" if _is_us_diameter(heading) or are_heights_in_feet else "cm"
        unit = _likely_unit(diameter, height, usual)
        # Inches differ too little from centimetres to be sure of either.
        is_unsure = {unit, usual} == {"in", "cm"}
        notes.warn_if(
            is_unsure, *_assumed(heading, unit, "DIAMETER_UNIT"), code="diameter_unit_assumed", subject=heading
        )
    return diameter * (100 * METRES_IN[unit]), unit


def unit_name(unit: str) -> str:
    return {"in": "inches", "ft": "feet"}.get(unit, unit)


def _assumed(heading: str, unit: str, parameter: str) -> tuple[str, str]:
    return f"{heading} states no unit, and is taken to be in {unit_name(unit)}.", f"If it is not, set {parameter}."


def _is_us_diameter(heading: str) -> bool:
    """DIA is the column of the US Forest Inventory and Analysis, which measures in inches and feet."""
    return is_named(heading, ["dia"]) and stated_unit(heading, METRES_IN) in ("", "in")


def _grow_together(height: np.ndarray, diameter: np.ndarray) -> bool:
    """Tree heights do; elevations, which have the same headings, do not, and vary far less."""
    low, high = np.quantile(height, [0.1, 0.9])
    return bool(low < 0.85 * high and np.ptp(diameter) > 0 and np.corrcoef(height, diameter)[0, 1] > 0.4)


def _likely_unit(diameter: np.ndarray, height: np.ndarray, usual: str) -> str:
    both = np.isfinite(height * diameter)
    if both.sum() < _FEWEST_TO_JUDGE:
        thick = np.nanquantile(diameter, 0.9)
        return "m" if thick < 2 else "mm" if thick > 150 else usual
    # Saplings are slender in any unit.
    thicker = both & (diameter >= np.median(diameter[both]))
    slenderness = {unit: np.median(height[thicker] / diameter[thicker]) / METRES_IN[unit] for unit in DIAMETER_UNITS}
    # Centimetres read as inches give the stout trees of open woodland, which are rarer than a misleading heading.
    stoutest = 40 if usual == "in" else SLENDERNESS[0]
    if stoutest <= slenderness[usual] <= SLENDERNESS[1]:
        return usual
    return min(slenderness, key=lambda unit: abs(np.log(slenderness[unit] / _USUAL_SLENDERNESS)))


def basal_area_of(dbh: np.ndarray) -> np.ndarray:
    """In m², from centimetres."""
    return np.pi * (dbh / 200) ** 2


def diameter_of(basal_area: np.ndarray) -> np.ndarray:
    """In centimetres, from m²."""
    return 200 * np.sqrt(basal_area / np.pi)
