"""Simulated stands with what else a delivery holds: wires, fog, houses and cliffs. A row is x, y, z and the class."""

import numpy as np
from builders import EAST, NORTH, write_cloud

SIZE, LEVEL = 70.0, 420.0
GROVE = [(x, y, 17 + (x + y) % 5) for x in (7, 16, 25) for y in range(7, 68, 9)]
"""Conifers in the west. East of 32 m the land is open."""


def level(x, y):
    return LEVEL + 0.04 * y + 0 * x


def rock_step(x, y):
    return level(x, y) + 24 * np.clip((x - 44 - np.cos(y / 7)) / 2.5, 0, 1)


def grove(tops=GROVE, ground=level, density=11, radius=3.4, gaps=0.4):
    """Each pulse ends in a crown, on the ground, or in both."""
    random = np.random.default_rng(7)
    x, y = random.uniform(0, SIZE, (2, round(density * SIZE**2)))
    canopy = np.full(len(x), np.nan)
    for east, north, height in tops:
        reach = np.hypot(x - east, y - north) / radius
        cone = ground(east, north) + height * (1 - 0.55 * reach)
        canopy = np.fmax(canopy, np.where(reach < 1, cone, np.nan))
    in_crown = np.isfinite(canopy)
    foliage = rows(x, y, canopy - random.exponential(0.45, len(x)), 5)[in_crown]
    floor = rows(x, y, ground(x, y) + random.normal(0, 0.03, len(x)), 2)
    return np.r_[foliage, floor[~in_crown | (random.random(len(x)) < gaps)]]


def rows(x, y, z, kind):
    return np.column_stack(np.broadcast_arrays(x, y, z, kind)).astype(float)


def wires(kind):
    north = np.arange(0, SIZE, 0.35)
    sag = 3 * (1 - (2 * north / SIZE - 1) ** 2)
    return np.concatenate([rows(east + 0.1 * north, north, level(0, north) + 19 - sag, kind) for east in (47, 50, 53)])


def pylon(kind):
    random = np.random.default_rng(1)
    up = random.uniform(0, 24, 400)
    across = random.uniform(-1, 1, (2, 400)) * (2.4 - 0.07 * up)
    return rows(56 + across[0], 62 + across[1], level(0, 62) + up, kind)


def scatter(count, centre, spread, kind):
    """Fog, birds or artefacts. The centre's third value is a height above the ground."""
    x, y, up = np.random.default_rng(count).normal(centre, spread, (count, 3)).T
    return rows(x, y, level(x, y) + up, kind)


def raised(points, east, north, rise, kind):
    """With the open ground between these limits lifted by `rise`, a function of x and y."""
    points = points.copy()
    x, y = points[:, 0], points[:, 1]
    inside = (x > east[0]) & (x < east[1]) & (y > north[0]) & (y < north[1])
    points[inside, 2] += rise(x[inside], y[inside])
    points[inside, 3] = kind
    return points


def with_house(points, kind):
    return raised(points, (44, 58), (20, 30), lambda x, y: 8 - 0.6 * np.abs(y - 25), kind)


def with_classes(points, kind):
    return rows(*points[:, :3].T, kind)


def save(path, points, **options):
    path.parent.mkdir(exist_ok=True)
    attributes = {"classification": points[:, 3], "intensity": 80, "return_number": 1, "number_of_returns": 1}
    return write_cloud(path, points[:, :3] + [EAST, NORTH, 0], **attributes | options)


def cut_by_pulse(points, ground, is_flown, azimuth, slant=25):
    """The points whose beams meet the ground where `is_flown`, a function of x and y. Crowns lean to the azimuth."""
    x, y, z = points[:, :3].T
    lean = (z - ground(x, y)) * np.tan(np.radians(slant))
    angle = np.radians(azimuth)
    return points[is_flown(x - lean * np.sin(angle), y - lean * np.cos(angle))]


def with_background(points, per_m3, ground=level, ceiling=120):
    """With false echoes in class 1, evenly from 30 m under the ground up to the ceiling."""
    count = round(per_m3 * SIZE**2 * (30 + ceiling))
    x, y, up = np.random.default_rng(3).uniform([0, 0, -30], [SIZE, SIZE, ceiling], (count, 3)).T
    return np.r_[points, rows(x, y, ground(x, y) + up, 1)]
