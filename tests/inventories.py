"""A forest whose every stem is known, with crowns from wall to wall and field plots within it."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from builders import EAST, NORTH
from scipy.spatial import cKDTree

from fw_species.core.crowns.released_types import Crowns, MappedTrees
from fw_species.core.crowns.survey_cover import cover_of
from fw_species.core.crowns.tree_table import Mixture
from fw_species.core.field.field_data import CompositionKind
from fw_species.core.field.matching.match import match_reference
from fw_species.core.field.matching.settings import MatchSettings
from fw_species.core.field.reader import read_field_data
from fw_species.core.field.released_types import Composition, Reference
from fw_species.core.inventory.sizes import estimate_sizes
from fw_species.core.monitor import SILENT
from fw_species.core.terrain.grid import Grid, Raster

CORNER, SIDE, RADIUS = np.array([EAST, NORTH], float), 480, 15
# Nine clusters of three plots, with 12 m between the plots of one.
CENTRES = CORNER + np.array(
    [(x + dx, y + dy) for x in (70, 220, 370) for y in (70, 220, 370) for dx, dy in ((0, 0), (42, 0), (0, 42))]
)


def circle(centre, radius=RADIUS):
    turn = np.linspace(0, 2 * np.pi, 65)
    return (centre + radius * np.c_[np.cos(turn), np.sin(turn)],)


def rectangle(west, south, east, north):
    return (CORNER + np.array([(west, south), (east, south), (east, north), (west, north), (west, south)]),)


@dataclass
class Forest:
    """The first stems are those of the crowns, in their order."""

    crowns: Crowns
    xy: np.ndarray
    height: np.ndarray
    dbh: np.ndarray

    @property
    def plot(self):
        """Each stem's, or -1."""
        distance, plot = cKDTree(CENTRES).query(self.xy)
        return np.where(distance <= RADIUS, plot, -1)

    def reference(self, rows=None):
        rows = np.flatnonzero(self.plot >= 0) if rows is None else rows
        species = np.char.add("kind ", (rows % 7).astype(str))
        return Reference(
            "stems.csv", self.xy[rows], species, self.height[rows], self.dbh[rows], (self.plot[rows] // 3).astype(str)
        )

    def matching(self, reference=None):
        trees = MappedTrees(self.crowns.xy, self.crowns.height, self.crowns.xy, self.crowns.area)
        return match_reference(trees, reference or self.reference(), MatchSettings(max_shift=0), SILENT)

    def tally(self, rows=None, radius=RADIUS):
        """`radius` is that within which each row was counted."""
        rows = np.flatnonzero(self.plot >= 0) if rows is None else rows
        amount = np.broadcast_to(10_000 / (np.pi * radius**2), len(rows))
        groups, outlines = (np.arange(len(CENTRES)) // 3).astype(str), tuple(map(circle, CENTRES))
        columns = (self.plot[rows], np.full(len(rows), "fir"), amount, self.dbh[rows], np.full(len(rows), np.nan))
        return Composition("tally.csv", CompositionKind.TALLY, outlines, groups, *columns)


def layered_forest(seed=0):
    """It grows taller to the east, and more stems hide under a taller crown."""
    random = np.random.default_rng(seed)
    grid = np.mgrid[2.5:SIDE:5, 2.5:SIDE:5].reshape(2, -1).T
    tops = grid + random.uniform(-1.5, 1.5, grid.shape)
    height = (16 + 14 * tops[:, 0] / SIDE) * random.uniform(0.85, 1.15, len(tops))
    area = height * random.uniform(0.6, 1.2, len(tops))
    dbh = 0.8 * height * area**0.15 * random.lognormal(0, 0.1, len(tops))
    above = np.repeat(np.arange(len(tops)), random.poisson(height / 30))
    thin = 7.5 + random.exponential(4, len(above))
    xy = np.r_[tops + random.normal(0, 0.4, tops.shape), tops[above] + random.uniform(-2.5, 2.5, (len(above), 2))]
    crowns = Crowns(CORNER + tops, height, area)
    return Forest(crowns, CORNER + xy, np.r_[height, np.minimum(0.7 * thin, 0.6 * height[above])], np.r_[dbh, thin])


def tally_table(forest, rows=None, **columns):
    """A dict of columns. One that is given as None is left out."""
    rows = np.flatnonzero(forest.plot >= 0) if rows is None else rows
    plot = forest.plot[rows]
    table = {
        "plot": plot + 1,
        "plot_x": CENTRES[plot, 0],
        "plot_y": CENTRES[plot, 1],
        "radius": RADIUS,
        "species": np.array(["fir", "spruce", "beech"])[rows % 3],
        "dbh": forest.dbh[rows].round(1),
    }
    given = {name: values for name, values in (table | columns).items() if values is not None}
    return {name: np.array(np.broadcast_to(values, len(rows))) for name, values in given.items()}


@cache
def mapped_forest():
    """The forest, each stem's species, and its map with sizes. The crowns are firs and spruces, over hidden beeches."""
    forest = layered_forest()
    crowns, random = forest.crowns, np.random.default_rng(0)
    count = len(crowns.height)
    is_fir = random.random(count) < 0.25 + 0.3 * (crowns.xy[:, 1] - CORNER[1]) / SIDE
    species = np.r_[np.where(is_fir, "fir", "spruce"), np.full(len(forest.dbh) - count, "beech")]
    seems_fir = is_fir ^ (random.random(count) < 0.15)
    probabilities = np.where(seems_fir[:, None], [0.02, 0.8, 0.18], [0.02, 0.18, 0.8])
    space = np.tile([25, 0, 2, 1, 0.9, 0, 0.8], (count, 1)) * random.uniform(0.95, 1, (count, 7))
    space[:, [1, 5]] = crowns.height[:, None] * [0.85, 0.75]
    ground = Raster(Grid(1.0, int(EAST), int(NORTH), (SIDE, SIDE)), np.zeros((SIDE, SIDE)))
    trees = replace(
        crowns.as_tree_table(),
        species=np.where(seems_fir, "fir", "spruce"),
        mixture=Mixture(("beech", "fir", "spruce"), probabilities),
        growing_space=space,
        cover=cover_of([ground], crowns.xy, None),
    )
    tally = read_field_data(tally_table(forest, species=species[forest.plot >= 0]))
    return forest, species, estimate_sizes(trees, composition=tally).added_to(trees)
