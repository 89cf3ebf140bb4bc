"""The reports' figures. They avoid pyplot, whose global state is not safe in QGIS's worker threads."""

from __future__ import annotations

import base64
import io
import warnings
from collections.abc import Callable
from html import escape
from typing import TYPE_CHECKING

import numpy as np

from ..arrays import run_starts
from ..species.estimates import Species

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ..survey.segment import Segmentation

# The first seven are Okabe and Ito's, which colour-blind readers can tell apart.
PALETTE = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#f0e442", "#332288", "#882255")
_GREY = "#999999"
_MOST_TRAITS = 4
_WIDEST_MAP = 400.0


def embedded(description: str, size: tuple[float, float], draw: Callable[[Figure], None]) -> str:
    try:
        from matplotlib.figure import Figure
    except ImportError:
        return f"<p>{escape(description)}: not drawn, since matplotlib is not installed.</p>"
    figure, image = Figure(size, dpi=100, constrained_layout=True), io.BytesIO()
    draw(figure)
    with warnings.catch_warnings():
        # The tables beside a figure show what its font cannot.
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(image, format="png", metadata={"Software": None})
    return (
        f'<img alt="{escape(description)}" src="data:image/png;base64,{base64.b64encode(image.getvalue()).decode()}">'
    )


def literal(text: str, most: int = 28) -> str:
    """Matplotlib takes $ for a formula, and hides a legend's entry that starts with _."""
    text = text if len(text) <= most else f"{text[: most - 1]}\N{HORIZONTAL ELLIPSIS}"
    return " " * text.startswith("_") + text.replace("$", r"\$")


def class_colours(species: Species) -> dict[str, str]:
    """The most common classes get a colour each, in their own order. All others are grey."""
    names = species.names
    common = sorted(species.classes, key=lambda name: -np.count_nonzero(names == name))[: len(PALETTE)]
    return dict(zip((name for name in species.classes if name in common), PALETTE))


def draw_clusters(figure: Figure, species: Species) -> None:
    names, colours, traits = species.names, class_colours(species), list(species.traits.items())[:_MOST_TRAITS]
    for axes, (trait, values) in zip(figure.subplots(1, len(traits), squeeze=False)[0], traits):
        known = np.isfinite(values)
        groups = [values[known & (names == name)] for name in species.classes]
        limits = tuple(np.quantile(values[known], [0.01, 0.99]))
        axes.hist(
            groups,
            25,
            range=limits,
            stacked=True,
            color=[colours.get(name, _GREY) for name in species.classes],
            label=species.classes,
        )
        axes.set_xlabel(literal(trait, 40))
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
    by_class = class_colours(species)
    colours = [by_class.get(name, _GREY) for name in species.names[shown]]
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
    remark = " (estimate)" if species.novelty is None else ""
    handles = [Patch(color=colour, label=literal(name) + remark) for name, colour in by_class.items()]
    handles += [Patch(color=_GREY, label="other or none")] * (_GREY in colours)
    axes.legend(handles=handles, loc="lower left", bbox_to_anchor=(0, 1), ncol=4, frameon=False)
    if image:
        figure.colorbar(image, ax=axes, shrink=0.6, label="Canopy height (m)")
