"""What the crown network learns from: varied copies of the reference plots, as rasters with their right answers."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from reference_plots import ReferencePlot, stretched, thinned
from scipy import ndimage
from scipy.spatial import Delaunay
from scipy.spatial.distance import cdist

from fw_species.core.arrays import group_mean
from fw_species.core.crowns.canopy import Canopy, TreePoints, cell_for, model_canopy, point_spacing
from fw_species.core.crowns.network_inputs import NETWORK_CELL, network_inputs
from fw_species.core.crowns.watershed import climb
from fw_species.core.terrain.grid import fill_from_nearest, highest_in_groups

ANSWERS = ("centrality", "in_crown", "log_radius", "to_east", "to_north", "weight")
"""The layers that follow the inputs. The way to the centre is in radii; learning it helps to learn the rest."""

_LOWEST_CROWN = 2.0
_WIDEST_SPACING = 1.0


def varied(plot: ReferencePlot, rng: np.random.Generator) -> ReferencePlot:
    """Larger or smaller, more or less slender, turned, and thinned."""
    wider = np.exp(rng.uniform(-0.3, 0.55 if plot.data_set == "marsh" else 0.35))
    plot = stretched(plot, wider, wider * np.exp(rng.uniform(-0.2, 0.2)))
    thinning = max(1.3, _WIDEST_SPACING / plot.spacing) ** (rng.random() ** 2.5)
    plot = thinned(plot, plot.spacing * thinning, rng)
    points = plot.points
    # A box cannot be turned.
    angle = rng.uniform(0, np.pi / 2) * (plot.boxes is None)
    turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    x, y = (np.c_[points.x, points.y] @ turn).T.copy()
    stems = None if plot.stems is None else np.c_[plot.stems[:, :2] @ turn, plot.stems[:, 2]]
    return replace(plot, points=replace(points, x=x, y=y), spacing=point_spacing(x, y), stems=stems)


def solids(rng: np.random.Generator) -> ReferencePlot:
    """Plain cones and domes, some cut off flat. They teach that a crown need have neither a tip nor a rough surface."""
    side, usual = 45, np.exp(rng.uniform(np.log(1.5), np.log(11)))
    xy = rng.uniform(0, side, (int(side**2 * rng.uniform(4, 30)), 2))
    height, true_tree = np.zeros(len(xy)), np.zeros(len(xy), np.int64)
    tallest, power = usual * rng.uniform(1.5, 5) + 5, rng.choice([1, 1, 1.5, 2])
    placed = np.empty((0, 3))
    for _ in range(int(rng.uniform(0.15, 1.5) * (side / usual) ** 2 / 2) + 1):
        centre, radius = rng.uniform(2, side - 2, 2), usual * rng.uniform(0.75, 1.25)
        if (np.linalg.norm(placed[:, :2] - centre, axis=1) < 0.55 * (placed[:, 2] + radius)).any():
            continue
        placed = np.r_[placed, [[*centre, radius]]]
        flat = rng.uniform(0.2, 0.8) * (rng.random() < 0.3)
        out = np.maximum(np.linalg.norm(xy - centre, axis=1) / radius - flat, 0) / (1 - flat)
        own = tallest * rng.uniform(0.7, 1.2) * (1 - rng.uniform(0.4, 0.8) * out**power) * (out < 1)
        true_tree[own > height] = len(placed)
        height = np.maximum(height, own)
    height = (height + rng.normal(0, rng.choice([0, 0.05, 0.2]), len(xy))).astype(np.float32)
    points = TreePoints(*xy.T.copy(), height.astype(float), height)
    return ReferencePlot("solids", "solids", "solids", points, point_spacing(points.x, points.y), true_tree)


def parkland(rng: np.random.Generator) -> ReferencePlot:
    """Wide, open-grown crowns of many lobes, some so thin that most pulses pass. Few real plots here have such."""
    side, usual = 40, rng.uniform(3, 7.5)
    xy = rng.uniform(0, side, (int(side**2 * np.exp(rng.uniform(np.log(4), np.log(40)))), 2))
    height, true_tree = np.zeros(len(xy)), np.zeros(len(xy), np.int64)
    placed = np.empty((0, 3))
    for _ in range(rng.integers(3, 12)):
        centre, radius = rng.uniform(2, side - 2, 2), usual * rng.uniform(0.5, 1.3)
        if (np.linalg.norm(placed[:, :2] - centre, axis=1) < 0.9 * (placed[:, 2] + radius)).any():
            continue
        placed, top = np.r_[placed, [[*centre, radius]]], 2 + radius * rng.uniform(1, 2.4)
        for _ in range(rng.integers(6, 26)):
            out, angle, size = np.sqrt(rng.random()), rng.uniform(0, 2 * np.pi), radius * rng.uniform(0.2, 0.45)
            middle = centre + (radius - size) * out * np.array([np.cos(angle), np.sin(angle)])
            within = np.linalg.norm(xy - middle, axis=1) / size
            lobe = (top * (1 - 0.35 * out**2) * rng.uniform(0.75, 1) - size * within**2) * (within < 1)
            true_tree[lobe > height] = len(placed)
            height = np.maximum(height, lobe)
    # A pulse may sink into a lobe, or pass right through.
    height -= rng.exponential(rng.uniform(0.1, 1.5), len(xy))
    height = (np.maximum(height, 0) * (rng.random(len(xy)) > rng.uniform(0, 0.65))).astype(np.float32)
    points = TreePoints(*xy.T.copy(), height.astype(float), height)
    return ReferencePlot("solids", "solids", "parkland", points, point_spacing(points.x, points.y), true_tree)


def example_of(plot: ReferencePlot) -> np.ndarray:
    """Layers, rows and columns: the network's inputs, and then the answers."""
    canopy = model_canopy(plot.points, NETWORK_CELL, plot.spacing)
    x, y = (axis.reshape(canopy.grid.shape) for axis in canopy.grid.centres())
    is_crown, known = canopy.height >= _LOWEST_CROWN, canopy.covered
    if plot.boxes is None:
        tree = (_trees_of_stems(plot) if plot.true_tree is None else plot.true_tree)[canopy.nearest] * is_crown
        tree = np.where(is_crown & canopy.filled, fill_from_nearest(tree, ~canopy.filled & (tree > 0))[0], tree)
        known = known & (ndimage.uniform_filter((is_crown & (tree == 0)).astype(float), 3) <= 0.4)
        tree, centre, radius = _crowns_of_cells(canopy, tree, x, y)
    else:
        tree, centre, radius = _crowns_of_boxes(canopy, plot.boxes, x, y)
    centrality = np.zeros(canopy.grid.shape)
    for number in np.unique(tree[tree > 0]):
        distance = np.hypot(x - centre[number, 0], y - centre[number, 1])
        centrality = np.maximum(centrality, np.exp(-((distance / max(0.4 * radius[number], 0.35)) ** 2) / 2))
    # An open plot has few crown cells to learn from, so each counts for more.
    weight = known * min(2, 0.8 / max(is_crown[canopy.covered].mean(), 0.01))
    inside, radius = tree > 0, radius[tree]
    to_east, to_north = (centre[tree, 0] - x) / radius, (centre[tree, 1] - y) / radius
    answers = np.stack([centrality, inside, np.log(radius) * inside, to_east * inside, to_north * inside, weight])
    inputs = np.moveaxis(network_inputs(plot.points, canopy, plot.spacing), 2, 0)
    return np.concatenate([inputs, answers]).astype(np.float16)


def _crowns_of_cells(canopy: Canopy, tree: np.ndarray, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, ...]:
    """Each cell's tree, and each tree's centre and radius, from the upper half of its crown."""
    size, height = int(tree.max()) + 1, canopy.height
    top = height.ravel()[highest_in_groups(tree.ravel(), height.ravel(), size)]
    tree = tree * (height >= top[tree] / 2)
    cells = np.bincount(tree.ravel(), minlength=size)
    centre = np.nan_to_num(np.column_stack([group_mean(tree.ravel(), axis.ravel(), size) for axis in (x, y)]))
    # The radius is that of a box around the crown, as on the photos.
    return tree * (cells >= 4)[tree], centre, 1.1 * NETWORK_CELL * np.sqrt(cells / np.pi) + 0.05


def _crowns_of_boxes(canopy: Canopy, boxes: np.ndarray, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, ...]:
    """The same, with each crown a box with rounded corners."""
    centre, half = (boxes[:, :2] + boxes[:, 2:]) / 2, (boxes[:, 2:] - boxes[:, :2]) / 2
    radius = np.sqrt(half.prod(axis=1))
    centre += _shift_of_photo(canopy, centre, radius)
    out = (np.abs((np.dstack([x, y])[:, :, None] - centre) / half) ** 2.6).sum(axis=3)
    tree = np.concatenate([np.full((*x.shape, 1), 1.1), out], axis=2).argmin(axis=2)
    return tree, np.r_[[[0, 0]], centre], np.r_[1, radius]


def _shift_of_photo(canopy: Canopy, centre: np.ndarray, radius: np.ndarray) -> np.ndarray:
    """Photos lie up to a metre off. The best shift puts the boxes on bumps of their own size."""
    if len(centre) < 4:
        return np.zeros(2)
    sizes = np.array([0.4, 0.7, 1.2, 2])
    narrow, wide = (
        np.array([ndimage.gaussian_filter(canopy.height, times * size / NETWORK_CELL) for size in sizes])
        for times in (1, 2)
    )
    bumps, size = np.arcsinh(narrow - wide), np.abs(np.log(radius[:, None] / 2 / sizes)).argmin(axis=1)

    def fit(shift: np.ndarray) -> float:
        column, row = ((centre + shift - canopy.grid.corner) / NETWORK_CELL - 0.5).T
        found = ndimage.map_coordinates(bumps, [size, row, column], order=1, mode="nearest")
        return found.mean() - 0.3 * shift @ shift / len(centre)

    return max(np.mgrid[-1.6:1.61:0.2, -1.6:1.61:0.2].reshape(2, -1).T, key=fit)


def _trees_of_stems(plot: ReferencePlot) -> np.ndarray:
    """Each point's stem, from 1, or 0. Stems take the bumps that fit them, and other bumps join a higher one nearby."""
    points, stems = plot.points, plot.stems
    canopy = model_canopy(points, cell_for(plot.spacing), plot.spacing)
    cell = canopy.grid.cell
    rough = canopy.height + np.clip(np.maximum(points.height[canopy.nearest], 0) - canopy.height, -2, 0) / 2
    surface = ndimage.gaussian_filter(rough, max(0.2, 0.3 * plot.spacing) / cell)
    ground = ndimage.uniform_filter(canopy.ground - canopy.ground.mean(), 5)
    peaks, bump = np.unique(climb(ground + surface)[canopy.cell_of], return_inverse=True)
    tops = np.c_[points.x, points.y, points.height][highest_in_groups(bump, points.z, len(peaks))]
    stands_out = (surface - ndimage.gaussian_filter(canopy.height, 1.2 / cell)).ravel()[peaks]
    area = np.bincount(bump) * plot.spacing**2
    misfit = cdist(stems, tops) / (2.1 + 0.14 * stems[:, 2:])
    cost = np.where(misfit < 1, misfit - np.clip(stands_out / 2, -0.3, 0.3) - 0.05 * np.log(area), np.inf)
    cost[:, tops[:, 2] < _LOWEST_CROWN] = np.inf
    stem_of = np.zeros(len(peaks), np.int64)
    while np.isfinite(cost.min()):
        stem, best = np.unravel_index(cost.argmin(), cost.shape)
        stem_of[best] = stem + 1
        cost[stem, :] = cost[:, best] = np.inf
    taken = np.flatnonzero(stem_of)
    distance = cdist(tops[:, :2], tops[taken, :2]) / (1 + 0.1 * tops[taken, 2])
    distance[tops[:, 2:] > tops[taken, 2] + 1] = np.inf
    in_plot = Delaunay(stems[:, :2] - stems[0, :2]).find_simplex(tops[:, :2] - stems[0, :2]) >= 0
    joins = (stem_of == 0) & in_plot & (tops[:, 2] >= 5) & (distance.min(axis=1) < 1.6)
    return np.where(joins, stem_of[taken[distance.argmin(axis=1)]], stem_of)[bump]
