"""One check of the finished trees, for the faults that no rule foresaw.

The limits lie well beyond what 270 real plots show, from savanna and willow scrub to subalpine spruce and Douglas-fir.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from ..findings import Finding, Severity
from ..terrain.extrapolation import FAR_BEYOND_GROUND
from ..terrain.grid import Raster
from ..terrain.ground_checks import GIVE_DTM, MANY_BLIND, WITHOUT_GROUND
from ..terrain.height_unit import FOOT
from .settings import EXTRAPOLATED_FIELD
from .trees import Trees

_FEWEST_TO_JUDGE = 5
# Slenderness is height over crown width. Real stands have 1.2 to 7.5, and in the wrong unit 3.3 times more or less.
_TALL_STAND, _SLENDER_WHEN_TALL = 45.0, 8.0
_GROWN_STAND, _SLENDER = 25.0, 10.8
_TALLEST_STAND = 85.0
_LOW_STAND, _SQUAT = 15.0, 2.4
_TALL_TREE, _MAST, _TOWERING = 35.0, 22.0, 2.0
# In square metres, and as a share of the ground that has points.
_LARGEST_CROWN, _MOST_COVER = 900.0, 1.8
# The share of the pulses over a crown that hit it.
_LEAST_HITS = 0.15
# From this share of the trees on, the whole map is in doubt.
_MANY = 0.05
_BLIND_STAND = 50
# Shares of the trees. Extrapolated ground is seldom a metre off, so it takes more of them to put the map in doubt.
_MANY_FAR_OUT, _MOST_FAR_OUT = 0.1, 0.5
# In metres from a top, and as a share of the trees.
_NARROW_CUT, _ALL_CUT_OUT = 2.0, 0.8


@dataclass(frozen=True)
class Evidence:
    """What the points say about each tree, and about the survey.

    `covered` is the ground that has points, in square metres. `height_unit` is the metres that a unit of z was taken
    for, and `height_factor` what the beams say that heights must be multiplied by, if they say anything.
    `beyond_ground` is how many metres each top lies beyond the ground's echoes. `place_name` says where a top is.
    """

    is_roof: np.ndarray
    is_blind: np.ndarray
    at_cliff: np.ndarray
    is_cut_out: np.ndarray
    beyond_ground: np.ndarray
    spacing: float
    covered: float
    height_unit: float
    height_factor: float | None
    roofs_excluded: bool
    place_name: Callable[[np.ndarray], str]


def cut_out_trees(canopy_height: Raster, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """For each top, whether the points end close to it on most sides, as in a column cut from a cloud."""
    steps = _NARROW_CUT * np.array([(1, 0), (-1, 0), (0, 1), (0, -1)])
    return np.sum([np.isnan(canopy_height.at(x + east, y + north)) for east, north in steps], axis=0) >= 2


def check_trees(trees: Trees, evidence: Evidence) -> Iterator[Finding]:
    if not len(trees.height):
        return
    slenderness = trees.height / (2 * np.sqrt(np.maximum(trees.crown_area, 0.5) / np.pi))
    if evidence.is_cut_out.mean() > _ALL_CUT_OUT:
        # The width of such crowns is that of the cut.
        slenderness[:] = np.nan
    is_upper = trees.height >= 0.6 * np.quantile(trees.height, 0.9)
    yield from _ground(trees, evidence)
    wrong_unit = _height_unit(trees.height[is_upper], slenderness[is_upper], evidence)
    yield from [wrong_unit] if wrong_unit else _masts(trees, slenderness, evidence)
    yield from _crowns(trees, is_upper, evidence)


def _ground(trees: Trees, evidence: Evidence) -> Iterator[Finding]:
    if evidence.is_blind.mean() > MANY_BLIND or evidence.is_blind.sum() > _BLIND_STAND:
        yield _about("no_visible_ground", trees, evidence, evidence.is_blind, f"stand {WITHOUT_GROUND}", GIVE_DTM)
    is_far_out = evidence.beyond_ground >= FAR_BEYOND_GROUND
    if is_far_out.mean() > _MANY_FAR_OUT:
        fault = (
            f"lie {FAR_BEYOND_GROUND:g} m or more beyond the last ground echo, as at the edge of a swath, "
            "so their ground is extrapolated and their heights are less sure"
        )
        remedy = f"{GIVE_DTM}, add the neighbouring swath, or leave out the trees with {EXTRAPOLATED_FIELD} = 1"
        yield _about("extrapolated_ground", trees, evidence, is_far_out, fault, remedy, grave_from=_MOST_FAR_OUT)
    if evidence.at_cliff.any():
        fault = "stand at a cliff or a step in the terrain, where a height can be many metres off"
        yield _about(
            "at_cliff", trees, evidence, evidence.at_cliff, fault, "Check them; a finer terrain model (DTM) may help"
        )


def _height_unit(height: np.ndarray, slenderness: np.ndarray, evidence: Evidence) -> Finding | None:
    usual, slender, factor = np.median(height), np.median(slenderness), evidence.height_factor
    in_feet, in_metres = factor == FOOT, factor == 1 / FOOT
    reason = "The slant of the beams does not fit their scan angles"
    if factor is None and len(height) >= _FEWEST_TO_JUDGE:
        in_feet = (usual > _TALL_STAND and slender > _SLENDER_WHEN_TALL) or (
            usual > _GROWN_STAND and slender > _SLENDER
        )
        in_feet = in_feet or usual > _TALLEST_STAND
        in_metres = evidence.height_unit < 1 and usual < _LOW_STAND and slender < _SQUAT
        shape = f" that are {slender:.1f} times as tall as their crowns are wide" if np.isfinite(slender) else ""
        reason = f"Trees of {usual:.0f} m{shape} are implausible"
    if in_feet:
        remedy = "If so, set CRS with heights in feet, by adding +6360 to its code, as in EPSG:26910+6360"
        return Finding(
            "height_unit",
            Severity.GRAVE,
            f"{reason}: heights seem to be in feet, but were read as metres.",
            f"{remedy}.",
        )
    if in_metres:
        remedy = "If so, set CRS with heights in metres, by adding +5703 to its code, as in EPSG:2927+5703"
        return Finding(
            "height_unit",
            Severity.GRAVE,
            f"{reason}: heights seem to be in metres, but were read as feet.",
            f"{remedy}.",
        )
    return None


def _masts(trees: Trees, slenderness: np.ndarray, evidence: Evidence) -> Iterator[Finding]:
    towers = trees.height > _TOWERING * np.quantile(trees.height, 0.9)
    is_mast = (trees.height > _TALL_TREE) & ((slenderness > _MAST) | (towers & (slenderness > _SLENDER)))
    is_mast |= towers & (trees.height > _TALLEST_STAND)
    if is_mast.any():
        fault = "are implausibly tall for their crowns or their neighbours, and may be masts, noise or wrong ground"
        yield _about(
            "masts",
            trees,
            evidence,
            is_mast,
            fault,
            "Check them, and leave out their class with DROP_CLASSES if they have one",
        )


def _crowns(trees: Trees, is_upper: np.ndarray, evidence: Evidence) -> Iterator[Finding]:
    if evidence.is_roof.any():
        remedy = "Delete them" if evidence.roofs_excluded else "Set Leave out buildings (EXCLUDE_BUILDINGS=true)"
        fault = "have flat faces, like roofs, decks or bare rock; they are probably no trees"
        yield _about("roofs", trees, evidence, evidence.is_roof, fault, remedy, by_area=True)
    is_huge = (trees.crown_area > _LARGEST_CROWN) & ~evidence.is_roof
    if is_huge.any():
        fault = f"have crowns of over {_LARGEST_CROWN:.0f} m², and may be raised ground, buildings or whole groups"
        yield _about(
            "huge_crowns", trees, evidence, is_huge, fault, "Check the ground and the unit of the CRS", by_area=True
        )
    is_hollow = is_upper & (trees.point_count * evidence.spacing**2 < _LEAST_HITS * trees.crown_area)
    if is_hollow.sum() > _MANY * is_upper.sum():
        fault = "have crowns over bare ground, which hardly a pulse has hit; they may be noise, wires or masts"
        yield _about(
            "hollow_crowns", trees, evidence, is_hollow, fault, "Check them, and classify or remove such points"
        )
    if trees.crown_area.sum() > _MOST_COVER * evidence.covered:
        fault = f"The crowns add up to {trees.crown_area.sum() / evidence.covered:.1f} times the ground that has points"
        yield Finding(
            "crowns_exceed_ground",
            Severity.GRAVE,
            f"{fault}.",
            "Check the cloud for gaps and for layers of false points.",
        )


def _about(
    code: str,
    trees: Trees,
    evidence: Evidence,
    chosen: np.ndarray,
    fault: str,
    remedy: str,
    by_area: bool = False,
    grave_from: float = _MANY,
) -> Finding:
    """`fault` and `remedy` are without their full stops. The tallest of the `chosen` trees is the example."""
    share = np.average(chosen, weights=trees.crown_area + 1 if by_area else None)
    example = int(np.argmax(trees.height * chosen))
    seen = (
        f"{np.count_nonzero(chosen):,} of {len(chosen):,} trees {fault}. "
        f"One is {trees.height[example]:.0f} m high, at {evidence.place_name(trees.top[example])}."
    )
    return Finding(code, Severity.GRAVE if share > grave_from else Severity.WARNING, seen, f"{remedy}.")
