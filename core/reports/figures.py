"""The reports' figures. They avoid pyplot, whose global state is not safe in QGIS's worker threads."""

from __future__ import annotations

import base64
import io
from collections.abc import Callable
from html import escape
from typing import TYPE_CHECKING

import numpy as np

from ..arrays import run_starts
from ..species.clustering import Species
from ..survey.segment import Segmentation

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Okabe and Ito's colours, which colour-blind readers can tell apart.
_COLOURS = {"conifer": "#0072b2", "broadleaf": "#e69f00", "": "#999999"}
_WIDEST_MAP = 400.0


def embedded(description: str, size: tuple[float, float], draw: Callable[[Figure], None]) -> str:
    try:
        from matplotlib.figure import Figure
    except ImportError:
        return f"<p>{escape(description)}: not drawn, since matplotlib is not installed.</p>"
    figure, image = Figure(size, dpi=100, constrained_layout=True), io.BytesIO()
    draw(figure)
    figure.savefig(image, format="png", metadata={"Software": None})
    return (
        f'<img alt="{escape(description)}" src="data:image/png;base64,{base64.b64encode(image.getvalue()).decode()}">'
    )


def draw_clusters(figure: Figure, species: Species) -> None:
    names = species.names
    for axes, (trait, values) in zip(figure.subplots(1, len(species.traits), squeeze=False)[0], species.traits.items()):
        known = np.isfinite(values)
        groups = [values[known & (names == name)] for name in species.classes]
        limits = tuple(np.quantile(values[known], [0.01, 0.99]))
        axes.hist(
            groups,
            25,
            range=limits,
            stacked=True,
            color=[_COLOURS[name] for name in species.classes],
            label=species.classes,
        )
        axes.set_xlabel(f"{trait} (logarithm)")
    figure.axes[0].set_ylabel("Trees")
    figure.axes[-1].legend()


def draw_map(figure: Figure, segmentation: Segmentation, species: Species) -> None:
    """Crowns over the canopy model; of a large survey, the middle part, since crowns would be too small to see."""
    from matplotlib.collections import PolyCollection
    from matplotlib.patches import Patch

    trees, outlines, axes = segmentation.trees, segmentation.outlines, figure.subplots()
    centre = trees.top[np.linalg.norm(trees.top[:, :2] - np.median(trees.top[:, :2], axis=0), axis=1).argmin(), :2]
    low = np.maximum(outlines.xy.min(axis=0), centre - _WIDEST_MAP / 2)
    high = np.minimum(outlines.xy.max(axis=0), centre + _WIDEST_MAP / 2)
    image = None
    for raster in segmentation.canopy_height:
        corner = raster.grid.corner
        far = corner + raster.grid.cell * np.array(raster.grid.shape[::-1])
        if raster.values.size and (corner < high).all() and (far > low).all():
            extent = corner[0] - low[0], far[0] - low[0], corner[1] - low[1], far[1] - low[1]
            image = axes.imshow(
                raster.values,
                "gray",
                origin="lower",
                extent=extent,
                vmin=0,
                vmax=trees.height.max(),
                interpolation="nearest",
            )
    shown = np.flatnonzero(
        ((trees.top[:, :2] >= low) & (trees.top[:, :2] <= high)).all(axis=1) & (segmentation.layer != "lower")
    )
    rings = np.split(outlines.xy - low, np.flatnonzero(run_starts(outlines.tree))[1:])
    colours = [_COLOURS[name] for name in species.names[shown]]
    axes.add_collection(
        PolyCollection(
            [rings[tree] for tree in shown],
            facecolors=[f"{colour}38" for colour in colours],
            edgecolors=colours,
            linewidths=0.9,
        )
    )
    axes.set(
        xlim=(0, high[0] - low[0]), ylim=(0, high[1] - low[1]), xlabel="Metres east", ylabel="Metres north", aspect=1
    )
    handles = [Patch(color=_COLOURS[name], label=f"{name} (estimate)") for name in species.classes]
    axes.legend(handles=handles, loc="lower left", bbox_to_anchor=(0, 1), ncol=2, frameon=False)
    if image:
        figure.colorbar(image, ax=axes, shrink=0.6, label="Canopy height (m)")
