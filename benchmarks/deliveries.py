"""Whether the checks stay quiet on sound clouds, and what becomes of real plots with a fault put into them."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from pathlib import Path

import laspy
import numpy as np
from harness import CHABLAIS, FOREST, run_parts
from scipy.spatial import cKDTree

from fw_species.core.survey.segment import segment_crowns
from fw_species.core.survey.stages.crowns import Segmentation

FOOT = 0.3048
PLOTS_OF_A_SITE = 2
Fault = Callable[[np.ndarray], list[np.ndarray]]
"""From rows of x, y, z, class, strip, height above the ground, return number and returns, to a delivery."""


def sound(folder: Path) -> None:
    paths, warned = sorted(FOREST.rglob("*.laz")), 0
    for path in paths:
        warnings = _warnings(segment_crowns(path, folder / "out.las"))
        warned += bool(warnings)
        for warning in warnings:
            print(f"{path.relative_to(FOREST)}: {warning}")
    print(f"{warned} of {len(paths)} forest clouds get a warning about their points or trees.")


def faults(folder: Path) -> None:
    sites = [*sorted((FOREST / "neon").glob("*/plots")), FOREST / "quatre_montagnes/plots", FOREST / "marsh"]
    plots = [CHABLAIS, *(path for site in sites for path in sorted(site.glob("*.laz"))[-PLOTS_OF_A_SITE:])]
    outcomes = {name: Counter[str]() for name in FAULTS}
    for path in plots:
        points = _read(path, folder)
        right = _segment([points], folder)
        for name, fault in FAULTS.items():
            found = _segment(fault(points), folder)
            is_new = len(_warnings(found)) > len(_warnings(right))
            outcome = "right" if _agree(found, right) else "warned" if is_new else "silent"
            outcomes[name][outcome] += 1
            if outcome == "silent":
                print(f"silent: {name} in {path.name}")
    print(f"Of {len(plots)} plots:")
    for name, counts in outcomes.items():
        print(f"{name}: {counts['right']} right, {counts['warned']} wrong with a warning, {counts['silent']} silent")


def _warnings(result: Segmentation) -> list[str]:
    return [warning for warning in result.notes.warnings if "no usable CRS" not in warning]


def _read(path: Path, folder: Path) -> np.ndarray:
    segment_crowns(path, folder / "out.las")
    cloud = laspy.read(folder / "out.las")
    names = ("classification", "point_source_id", "HeightAboveGround", "return_number", "number_of_returns")
    points = np.column_stack([cloud.xyz, *(cloud[name] for name in names)])
    # Some plots are published with heights in place of elevations.
    points[:, 2] += 300
    return points[(points[:, 5] > -1) & (points[:, 5] < 70) & (points[:, 3] != 7)]


def _segment(files: list[np.ndarray], folder: Path) -> Segmentation:
    (folder / "in").mkdir(exist_ok=True)
    for old in (folder / "in").iterdir():
        old.unlink()
    for number, points in enumerate(files):
        header = laspy.LasHeader(version="1.4", point_format=6)
        header.scales, header.offsets = [0.001] * 3, np.floor(points[:, :3].min(axis=0))
        cloud = laspy.LasData(header)
        cloud.xyz = points[:, :3]
        cloud.classification, cloud.point_source_id = points[:, 3].astype(np.uint8), points[:, 4].astype(np.uint16)
        cloud.return_number, cloud.number_of_returns = points[:, 6:].astype(np.uint8).T
        cloud.write(folder / "in" / f"{number}.las")
    return segment_crowns(folder / "in", folder / "out.las")


def _agree(found: Segmentation, right: Segmentation) -> bool:
    """Nine in ten trees of each have one of the other within 1.5 m in place and height, and none is 3 m taller."""
    ours, true = (np.c_[result.trees.top[:, :2], result.trees.height] for result in (found, right))
    if not len(ours) or not len(true):
        return len(ours) == len(true)
    shares = [np.mean(cKDTree(one).query(other)[0] < 1.5) for one, other in ((ours, true), (true, ours))]
    return min(shares) >= 0.9 and ours[:, 2].max() < true[:, 2].max() + 3


def _added(points: np.ndarray, xyz: np.ndarray, kind: int) -> list[np.ndarray]:
    """`xyz` is from the plot's middle, at the level of its highest point."""
    origin = [*np.median(points[:, :2], axis=0), points[:, 2].max()]
    return [np.r_[points, np.c_[xyz + origin, np.tile([kind, points[0, 4], 0, 1, 1], (len(xyz), 1))]]]


def _cloud_of(count: int, up: float, spread: tuple[float, float, float], kind: int) -> Fault:
    return lambda points: _added(points, np.random.default_rng(0).normal((0, 0, up), spread, (count, 3)), kind)


def _wires(kind: int) -> Fault:
    along = np.arange(-19, 19, 0.4)
    lines = [np.c_[along, 0.3 * along + side, 6 + 0.002 * along**2] for side in (-3, 0, 3)]
    return lambda points: _added(points, np.concatenate(lines), kind)


def _changed(points: np.ndarray, column: int, values: np.ndarray) -> np.ndarray:
    points = points.copy()
    points[:, column] = values
    return points


def _east(points: np.ndarray) -> np.ndarray:
    return points[:, 0] > np.round(np.median(points[:, 0]))


def _cliff(points: np.ndarray) -> np.ndarray:
    return _changed(points, 2, points[:, 2] + 25 * np.clip((points[:, 0] - np.median(points[:, 0])) / 2, 0, 1))


def _surface(points: np.ndarray) -> list[np.ndarray]:
    """The highest point of each square metre that bears vegetation, without classes."""
    tops = points[np.argsort(-points[:, 2])]
    tops = tops[np.unique(np.floor(tops[:, :2]), axis=0, return_index=True)[1]]
    return [_changed(tops[tops[:, 5] > 1], 3, np.zeros(1))]


def _house(points: np.ndarray) -> list[np.ndarray]:
    offset = np.abs(points[:, :2] - np.median(points[:, :2], axis=0))
    inside = (offset < [7, 5]).all(axis=1)
    house = points.copy()
    house[inside, 2] = np.median((points[:, 2] - points[:, 5])[inside]) + 9 - 0.6 * offset[inside, 1]
    house[inside, 3] = 1
    return [house]


def _two_strips(points: np.ndarray) -> list[np.ndarray]:
    strip = np.arange(len(points)) % 2
    return [_changed(_changed(points, 2, points[:, 2] + 4 * strip), 4, strip + 1)]


FAULTS: dict[str, Fault] = {
    "birds 25 m over the canopy": _cloud_of(30, 25, (2, 2, 1), 1),
    "fog of 5,000 points": _cloud_of(5000, 40, (8, 8, 2.5), 1),
    "artefacts in class 65": _cloud_of(60, 15, (10, 10, 8), 65),
    "wires in class 14": _wires(14),
    "unclassified wires": _wires(1),
    "a house in class 1": _house,
    "vegetation in class 17": lambda points: [_changed(points, 3, np.where(points[:, 3] == 2, 2, 17))],
    "ground in class 1, all else in 2": lambda points: [_changed(points, 3, np.where(points[:, 3] == 2, 1, 2))],
    "a cliff, with classes": lambda points: [_cliff(points)],
    "a cliff, without": lambda points: [_changed(_cliff(points), 3, np.ones(1))],
    "ground points removed": lambda points: [points[(points[:, 3] != 2) & (points[:, 5] > 0.5)]],
    "only the canopy's surface": _surface,
    "one tile normalised": lambda points: [points[~_east(points)], _changed(points, 2, points[:, 5])[_east(points)]],
    "one tile 4 m higher": lambda points: [points[~_east(points)], (points + np.eye(8)[2] * 4)[_east(points)]],
    "one strip 4 m higher": _two_strips,
    "heights in feet, without scan angles": lambda points: [_changed(points, 2, points[:, 2] / FOOT)],
}


if __name__ == "__main__":
    run_parts(sound, faults)
