"""Plots whose true trees are known, held in memory, and their scores by the scorers in ../shared/bench."""

from __future__ import annotations

import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import laspy
import numpy as np
from harness import CHABLAIS, CHABLAIS_STEMS, FOREST, SHARED, rows_of
from scipy.spatial import cKDTree

from fw_species.core.arrays import groups_of, take_rows
from fw_species.core.crowns.canopy import TreePoints, point_spacing
from fw_species.core.crowns.segment import Segments
from fw_species.core.crowns.settings import SegmentationMethod, SegmentationSettings
from fw_species.core.simulation.settings import FlightSettings, ForestSettings
from fw_species.core.simulation.simulate import simulate_forest
from fw_species.core.simulation.tree import build_tree
from fw_species.core.survey.decompose import decompose_waveforms
from fw_species.core.survey.segment import segment_crowns

sys.dont_write_bytecode = True
sys.path.append(str(SHARED / "bench"))
import score_boxes  # noqa: E402
import score_trees  # noqa: E402

# Species, trees per hectare, mean height in metres, pulses per square metre, whether the leaves are on, and how much
# wider and taller the stand is then made. A small tree has few branches, so enlarged it has the lobes of an old one.
_SIMULATED_STANDS = (
    (("spruce",), 2500, 8, 12, True, 1, 1),
    (("spruce", "pine"), 1200, 15, 6, True, 1, 1),
    (("spruce", "larch"), 350, 30, 8, True, 1, 1),
    (("spruce", "pine"), 120, 42, 5, True, 1, 1),
    (("pine",), 150, 20, 15, True, 1, 1),
    (("beech",), 60, 24, 20, True, 1, 1),
    (("beech", "birch"), 250, 27, 7, True, 1, 1),
    (("birch", "beech"), 900, 13, 15, True, 1, 1),
    (("spruce", "beech", "birch"), 400, 22, 25, False, 1, 1),
    (("spruce", "pine", "beech", "birch"), 450, 21, 10, True, 1, 1),
    (("beech", "birch"), 180, 9, 70, True, 2.6, 1.2),
    (("beech",), 150, 10, 90, False, 2.4, 1.2),
    (("beech", "birch", "pine"), 250, 8, 50, True, 2.2, 1.1),
    (("beech", "birch"), 200, 8, 70, False, 2.2, 1),
    (("beech", "birch"), 900, 12, 45, True, 2, 2),
    (("beech",), 900, 11, 60, False, 2, 2.3),
)


@dataclass(frozen=True)
class ReferencePlot:
    """The truth is each point's `true_tree` (0 if unknown), `boxes` drawn on a photo, or `stems`.

    Boxes are rows of west, south, east and north. Stems are rows of x, y and height; a height may be NaN.
    """

    data_set: str
    site: str
    name: str
    points: TreePoints
    spacing: float
    true_tree: np.ndarray | None = None
    boxes: np.ndarray | None = None
    stems: np.ndarray | None = None

    @property
    def tree_count(self) -> int:
        if self.true_tree is not None:
            return len(np.unique(self.true_tree[self.true_tree > 0]))
        return len(self.stems if self.boxes is None else self.boxes)

    def count_matches(self, segments: Segments) -> np.ndarray:
        """True, found and matched trees."""
        points, top = self.points, segments.top[1:]
        tops = np.c_[points.x[top], points.y[top], points.height[top]]
        if self.boxes is not None:
            return _match_boxes(segments, tops, self.boxes)
        if self.stems is None:
            score = score_trees.score_points(segments.tree, self.true_tree, points.height)
        elif np.isfinite(self.stems[:, 2]).all():
            score = score_trees.score_stems(tops, self.stems)
        else:
            return np.zeros(3, np.int64)
        return np.array([score["true"], score["found"], score["matched"]])


def _match_boxes(segments: Segments, tops: np.ndarray, drawn: np.ndarray) -> np.ndarray:
    rings = [segments.outlines.xy[rows] for _, rows in groups_of(segments.outlines.tree)]
    shows = tops[:, 2] >= 3
    for ring, height in zip(rings, tops[:, 2]):
        shows &= ~(score_boxes.inside(np.r_[ring, ring[:1]], tops[:, :2]) & (tops[:, 2] < height))
    found = np.array([np.r_[ring.min(axis=0), ring.max(axis=0)] for ring in rings]).reshape(-1, 4)
    return score_boxes.count_matches(found, shows, drawn)


def f1_figures(plots: Sequence[ReferencePlot], counts: np.ndarray) -> dict[str, float]:
    """For each data set and each site of neon. The sites of neon and Canada are averaged; elsewhere counts add up."""

    def f1(rows: np.ndarray) -> float:
        true, found, matched = counts[rows].sum(axis=0)
        return 2 * matched / (true + found)

    data_set, site = np.array([(plot.data_set, plot.site) for plot in plots]).T
    figures = {}
    for name in dict.fromkeys(data_set.tolist()):
        if name in ("neon", "canada_als"):
            sites = {own: f1(site == own) for own in np.unique(site[data_set == name]).tolist()}
            figures |= {name: float(np.mean(list(sites.values()))), **(sites if name == "neon" else {})}
        else:
            figures[name] = f1(data_set == name)
    return {name: round(float(value), 3) for name, value in figures.items()}


def reference_plots(folder: Path) -> list[ReferencePlot]:
    return [*_labelled_plots(folder), *_box_plots(folder), *_stem_plots(folder), *_simulated_plots(folder)]


def _read_plot(data_set: str, site: str, cloud: Path, folder: Path) -> ReferencePlot:
    """With the heights that the plugin finds, and without what it takes for noise."""
    segment_crowns(cloud, folder / "plot.las", SegmentationSettings(SegmentationMethod.CANOPY_MODEL))
    las = laspy.read(folder / "plot.las")
    height = np.asarray(las.HeightAboveGround, np.float32)
    kept = (np.asarray(las.tree_id) > 0) | (np.abs(height) < 2)
    points = TreePoints(*las.xyz[kept].T.copy(), height[kept])
    labels = np.asarray(las.itc_ref, np.int64)[kept] if "itc_ref" in las.point_format.dimension_names else None
    return ReferencePlot(data_set, site, cloud.stem, points, point_spacing(points.x, points.y), labels)


def _labelled_plots(folder: Path) -> Iterator[ReferencePlot]:
    for cloud in sorted((FOREST / "canada_als/plots").glob("*.laz")):
        yield _read_plot("canada_als", cloud.stem.split("_")[0], cloud, folder)
    for cloud in sorted((FOREST / "marsh").glob("*.laz")):
        yield _read_plot("marsh", cloud.stem, cloud, folder)


def _box_plots(folder: Path) -> Iterator[ReferencePlot]:
    for cloud in sorted((FOREST / "neon").glob("*/plots/*.laz")):
        site = cloud.parents[1]
        boxes = score_boxes.read_boxes(site / "boxes.csv", cloud.stem).reshape(-1, 4)
        yield replace(_read_plot("neon", site.name, cloud, folder), boxes=boxes)


def _stem_plots(folder: Path) -> Iterator[ReferencePlot]:
    def table(rows: Sequence[dict[str, str]], *names: str) -> np.ndarray:
        return np.array([[float(row[name] or "nan") for name in names] for row in rows])

    stems = table(rows_of(CHABLAIS_STEMS), "x", "y", "h")
    yield replace(_read_plot("chablais3", "chablais3", CHABLAIS, folder), stems=stems)
    rows = rows_of(FOREST / "quatre_montagnes/stems.csv")
    for cloud in sorted((FOREST / "quatre_montagnes/plots").glob("*.laz")):
        own = [row for row in rows if row["plot"] == cloud.stem]
        plot = _read_plot("quatre_montagnes", own[0]["cluster"], cloud, folder)
        yield replace(plot, stems=table(own, "x", "y", "height"))


def _simulated_plots(folder: Path) -> Iterator[ReferencePlot]:
    """An echo belongs to the tree of the nearest twig or leaf."""
    for seed, (species, density, height, pulses, leaf_on, wider, taller) in enumerate(_SIMULATED_STANDS, 201):
        size = float(np.clip(np.sqrt(200e4 / density), 30, 90 if wider == 1 else 55))
        forest = ForestSettings(seed, size, density, density / 3, height, species, seed % 3 * 12, leaf_on)
        stand = simulate_forest(folder / "waves.las", forest, FlightSettings(pulse_density=pulses)).trees
        decompose_waveforms(folder / "waves.las", folder / "echoes.las")
        plot = _read_plot("simulated", f"seed {seed}", folder / "echoes.las", folder)
        # Scatterers have single precision, which map coordinates would use up.
        origin = stand.xyz.min(axis=0)
        local = replace(stand, xyz=stand.xyz - origin)
        trees = [build_tree(local, tree, 0, forest).xyz for tree in range(len(stand.height))]
        owner = np.repeat(np.arange(1, len(trees) + 1), [len(xyz) for xyz in trees])
        xyz = np.c_[plot.points.x, plot.points.y, plot.points.z] - origin
        nearest = cKDTree(np.concatenate(trees), balanced_tree=False).query(xyz, distance_upper_bound=1)[1]
        yield stretched(replace(plot, true_tree=np.r_[owner, 0][nearest]), wider, taller)


def stretched(plot: ReferencePlot, wider: float, taller: float) -> ReferencePlot:
    points = plot.points
    points = TreePoints(points.x * wider, points.y * wider, points.z * taller, points.height * np.float32(taller))
    boxes = None if plot.boxes is None else plot.boxes * wider
    stems = None if plot.stems is None else plot.stems * [wider, wider, taller]
    return replace(plot, points=points, spacing=point_spacing(points.x, points.y), boxes=boxes, stems=stems)


def thinned(plot: ReferencePlot, spacing: float, rng: np.random.Generator) -> ReferencePlot:
    """To points about this many metres apart."""
    kept = rng.random(len(plot.points.x)) < (plot.spacing / spacing) ** 2
    points, true_tree = take_rows(plot.points, kept), None if plot.true_tree is None else plot.true_tree[kept]
    return replace(plot, points=points, spacing=point_spacing(points.x, points.y), true_tree=true_tree)
