"""Tells from the look of its points whether a class holds trees. Its number alone proves nothing."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree

from ..formats.classes import MAY_BE_VEGETATION, OF_CERTAIN_MEANING, STRUCTURES, is_in
from .grid import grid_around, spread

Looks = Counter[str]
"""Counts of one class's raised points, which add up over tiles. All but `points` are of one point per cubic metre."""

VEGETATION = -1
"""Stands for all classes that may be vegetation."""

RAISED = 2.0
_MOST_JUDGED = 3000
# Spreads of a point's nearest neighbours across a line and across a plane, in metres. Foliage is far looser.
_ALONG_LINE, _THIN_LINE = 5, 0.2
_ON_PLANE, _THIN_PLANE = 12, 0.1
# In metres. Within a crown, points of the same class or of vegetation lie this near.
_AMONG_OWN, _AMONG_VEGETATION = 3.5, 1.5
_BESIDE_WIRES = 6.0
# Pylons and artefacts are never so large a part of all that stands.
_LARGE_SHARE = 0.15


@dataclass(frozen=True)
class Verdict:
    """`look` ends a sentence about the class's points. A verdict that is not `sure` rests on the class's number."""

    holds_trees: bool
    look: str
    sure: bool = True


def look_at_classes(xyz: np.ndarray, height: np.ndarray, classes: np.ndarray, own: np.ndarray) -> dict[int, Looks]:
    """For the classes of no certain meaning. Only the `own` points are counted; the others are their neighbours."""
    raised = height > RAISED
    is_vegetation = raised & is_in(classes, MAY_BE_VEGETATION)
    unusual = raised & ~is_in(classes, OF_CERTAIN_MEANING)
    looks = {VEGETATION: Looks(points=np.count_nonzero(is_vegetation & own))}
    if not (unusual & own).any():
        return looks
    shapes = {}
    for code in np.unique(classes[unusual]).tolist():
        rows = np.flatnonzero(unusual & (classes == code))
        looks[code] = Looks(points=np.count_nonzero(own[rows]))
        shapes[code] = _shapes(xyz, rows, own)
    judged = np.concatenate([places for places, _ in shapes.values()])
    vegetation = _tree_near(xyz, np.flatnonzero(is_vegetation), judged)
    for code, (places, shape) in shapes.items():
        wires = [
            other[kinds["line"], :2] for key, (other, kinds) in shapes.items() if key != code and _are_wires(kinds)
        ]
        wire_tree = cKDTree(np.concatenate([np.empty((0, 2)), *wires]))
        shape["in_vegetation"] = np.isfinite(vegetation.query(places, distance_upper_bound=_AMONG_VEGETATION)[0])
        shape["at_wires"] = np.isfinite(wire_tree.query(places[:, :2], distance_upper_bound=_BESIDE_WIRES)[0])
        looks[code].update({name: np.count_nonzero(mask) for name, mask in shape.items()}, judged=len(places))
    return looks


def judge_classes(looks: Mapping[int, Looks]) -> dict[int, Verdict]:
    """From the looks of a sample of the whole survey, so that all tiles agree."""
    standing = sum(look["points"] for look in looks.values())
    return {code: _verdict(code, look, standing) for code, look in sorted(looks.items()) if look["judged"]}


def _verdict(code: int, look: Looks, standing: int) -> Verdict:
    def mostly(*names: str) -> bool:
        return 2 * sum(look[name] for name in names) > look["judged"]

    points = look["points"]
    if mostly("line", "plane"):
        return Verdict(False, "form lines" if look["line"] > look["plane"] else "form flat surfaces")
    if mostly("at_wires") and code in STRUCTURES:
        return Verdict(False, "stand where wires run")
    if mostly("in_vegetation"):
        return Verdict(True, "lie within the vegetation")
    if mostly("lone") and points < _LARGE_SHARE * standing:
        return Verdict(False, "are scattered, clear of the vegetation")
    if code in STRUCTURES and points < _LARGE_SHARE * standing:
        return Verdict(False, "stand apart from the vegetation", sure=False)
    return Verdict(True, "look like foliage")


def _shapes(xyz: np.ndarray, rows: np.ndarray, own: np.ndarray) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Some of a class's own points, and how the class's other points lie around each."""
    # One point in each cubic metre makes a neighbourhood as wide in a dense cloud as in a sparse one.
    column = grid_around(xyz[rows, 0], xyz[rows, 1], 1.0).index(xyz[rows, 0], xyz[rows, 1])
    level = np.floor(xyz[rows, 2]).astype(np.int64) % 2**16
    rows = rows[np.unique(column * 2**16 + level, return_index=True)[1]]
    judged = rows[own[rows]]
    places = xyz[judged[:: len(judged) // _MOST_JUDGED + 1]]
    distance, near = cKDTree(xyz[rows], balanced_tree=False).query(places, _ON_PLANE)
    around = xyz[rows[np.minimum(near, len(rows) - 1)]] - places[:, None]
    is_line = (_spreads(around[:, :_ALONG_LINE])[:, 1] < _THIN_LINE) & np.isfinite(distance[:, _ALONG_LINE - 1])
    is_plane = (_spreads(around)[:, 0] < _THIN_PLANE) & np.isfinite(distance[:, -1]) & ~is_line
    return places, {"line": is_line, "plane": is_plane, "lone": distance[:, _ALONG_LINE - 1] > _AMONG_OWN}


def _spreads(neighbours: np.ndarray) -> np.ndarray:
    """Standard deviations along the principal axes of each neighbourhood, from the least up."""
    centred = neighbours - neighbours.mean(axis=1, keepdims=True)
    covariance = np.einsum("nki,nkj->nij", centred, centred) / neighbours.shape[1]
    return np.sqrt(np.maximum(np.linalg.eigvalsh(covariance), 0))


def _are_wires(shape: Mapping[str, np.ndarray]) -> bool:
    return 2 * np.count_nonzero(shape["line"]) > len(shape["line"])


def _tree_near(xyz: np.ndarray, rows: np.ndarray, places: np.ndarray) -> cKDTree:
    """Of those of the rows that lie near any of the places, since sorting a whole tile would take seconds."""
    grid = grid_around(xyz[:, 0], xyz[:, 1], _AMONG_VEGETATION)
    near = spread(grid.sums(grid.index(places[:, 0], places[:, 1])) > 0, np.ones((3, 3), bool)).ravel()
    return cKDTree(xyz[rows[near[grid.index(xyz[rows, 0], xyz[rows, 1])]]], balanced_tree=False)
