"""The map in the report. Its size and cost do not grow with the survey."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from ..arrays import run_starts
from ..species.estimates import Species
from .classed_trees import ClassedTrees
from .colours import GREY
from .figures import embedded, label_map, literal
from .mosaic import Mosaic
from .page import captioned, heading

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from ..survey.stages.crowns import Segmentation

# In metres. On a wider map, single crowns are too small to see.
_WIDEST_MAP, _CLOSE_UP, _MARGIN = 250.0, 150.0, 4.0
_SMALLEST_CELL = 10.0
_CLOSE_PIXELS, _OVERVIEW_PIXELS, _PIXELS_FOR_PLOTS = 600, 200, 30
_SCATTERED = 0.05


def map_section(segmentation: Segmentation, species: Species) -> str:
    """Reads the canopy model once, a tile at a time."""
    xy = segmentation.trees.top[:, :2]
    if not len(xy):
        return ""
    trees, low, high = ClassedTrees(species), xy.min(axis=0) - _MARGIN, xy.max(axis=0) + _MARGIN
    whole, span = None, high - low
    if span.max() > _WIDEST_MAP:
        whole = Mosaic(low, span, _overview_pixels(xy, span))
        centre = xy[np.linalg.norm(xy - np.median(xy, axis=0), axis=1).argmin()]
        span = np.minimum(span, _CLOSE_UP)
        low = np.clip(centre - span / 2, low, high - span)
    close = Mosaic(low, span, _CLOSE_PIXELS)
    for raster in segmentation.canopy_height:
        close.add(raster)
        if whole:
            whole.add(raster)
    crowns = "Crowns of the upper and intermediate layers over the canopy model"
    parts = [heading("Map")]
    if whole:
        draw = partial(_draw_overview, segmentation=segmentation, trees=trees, whole=whole, close=close)
        picture = embedded("Leading species and canopy height", (8.4, 1.7 + 3.4 * _tallness(whole)), draw)
        caption = "The whole survey: the species with the most crown area in each cell, and the canopy's height."
        parts.append(captioned(picture, caption))
    east, north = low / segmentation.crs.horizontal_unit
    draw = partial(_draw_crowns, segmentation=segmentation, trees=trees, close=close)
    caption = f"{crowns}{', in the framed part' if whole else ''}. The corner is at x {east:.0f}, y {north:.0f}."
    parts.append(captioned(embedded(crowns, (8.4, 1.4 + 6 * _tallness(close)), draw), caption))
    return "\n".join(parts)


def _overview_pixels(xy: np.ndarray, span: np.ndarray) -> int:
    """Scattered plots get large cells, since fine ones would show them as specks."""
    cell = max(span.max() / _OVERVIEW_PIXELS, _SMALLEST_CELL)
    filled = len(np.unique(np.floor(xy / cell) @ [1, 1j])) * cell**2
    return _OVERVIEW_PIXELS if filled > _SCATTERED * span.prod() else _PIXELS_FOR_PLOTS


def _tallness(mosaic: Mosaic) -> float:
    return float(np.clip(mosaic.size[1] / mosaic.size[0], 0.3, 1))


def _draw_crowns(figure: Figure, segmentation: Segmentation, trees: ClassedTrees, close: Mosaic) -> None:
    from matplotlib.collections import PolyCollection

    axes, outlines, place = figure.subplots(), segmentation.outlines, segmentation.trees.top[:, :2] - close.corner
    near = np.flatnonzero(((place >= -_MARGIN) & (place <= close.size + _MARGIN)).all(axis=1))
    shown = near[segmentation.layer[near] != "lower"]
    starts = np.r_[np.flatnonzero(run_starts(outlines.tree)), len(outlines.tree)]
    rings = [outlines.xy[starts[tree] : starts[tree + 1]] - close.corner for tree in shown]
    colours = np.array([*trees.colours.values(), GREY])[trees.shade[shown]].tolist()
    _show_canopy(figure, axes, close, "gray_r", float(segmentation.trees.height[near].max()))
    fills = [f"{colour}90" for colour in colours]
    axes.add_collection(PolyCollection(rings, facecolors=fills, edgecolors=colours, linewidths=0.9))
    doubtful = [ring for ring, is_doubtful in zip(rings, trees.doubtful[shown]) if is_doubtful]
    axes.add_collection(PolyCollection(doubtful, facecolors="none", edgecolors="black", linewidths=0, hatch="////"))
    _add_legend(axes, trees, GREY in colours, bool(doubtful), columns=4)


def _draw_overview(
    figure: Figure, segmentation: Segmentation, trees: ClassedTrees, whole: Mosaic, close: Mosaic
) -> None:
    from matplotlib.colors import to_rgba_array
    from matplotlib.patches import Rectangle

    left, right = figure.subplots(1, 2)
    leading = _leading_shades(segmentation, trees, whole)
    picture = to_rgba_array([*trees.colours.values(), GREY, "white"])[leading]
    left.imshow(picture, origin="lower", extent=(0, whole.size[0], 0, whole.size[1]), interpolation="nearest")
    label_map(left, whole.size)
    _add_legend(left, trees, bool((leading == len(trees.colours)).any()), False, columns=2)
    _show_canopy(figure, right, whole, "viridis", None)
    for axes in (left, right):
        axes.add_patch(
            Rectangle(close.corner - whole.corner, *close.size, fill=False, edgecolor="black", linewidth=1.5)
        )


def _leading_shades(segmentation: Segmentation, trees: ClassedTrees, whole: Mosaic) -> np.ndarray:
    """For each cell, the place of its colour; -1 where no tree stands."""
    cell, shades = max(whole.size.max() / max(whole.values.shape), _SMALLEST_CELL), len(trees.colours) + 1
    columns, rows = cells = np.ceil(whole.size / cell).astype(np.int64)
    column, row = ((segmentation.trees.top[:, :2] - whole.corner) * (cells / whole.size)).astype(np.int64).T
    index = (row * columns + column) * shades + trees.shade
    areas = np.bincount(index, segmentation.trees.crown_area, rows * columns * shades).reshape(rows, columns, shades)
    return np.where(areas.any(axis=2), areas.argmax(axis=2), -1)


def _show_canopy(figure: Figure, axes: Axes, mosaic: Mosaic, ramp: str, highest: float | None) -> None:
    extent = 0, mosaic.size[0], 0, mosaic.size[1]
    image = axes.imshow(
        mosaic.values, ramp, origin="lower", extent=extent, vmin=0, vmax=highest, interpolation="nearest"
    )
    label_map(axes, mosaic.size)
    figure.colorbar(image, ax=axes, shrink=0.6, label="Canopy height (m)")


def _add_legend(axes: Axes, trees: ClassedTrees, has_others: bool, has_doubtful: bool, columns: int) -> None:
    from matplotlib.patches import Patch

    remark = " (estimate)" if trees.is_estimate else ""
    handles = [Patch(color=colour, label=literal(name, 20) + remark) for name, colour in trees.colours.items()]
    handles += [Patch(color=GREY, label="other or none")] * has_others
    handles += [Patch(fill=False, hatch="////", label="doubtful")] * has_doubtful
    axes.legend(handles=handles, loc="lower left", bbox_to_anchor=(0, 1), ncol=columns, frameon=False, fontsize="small")
