"""The report on tree sizes: what they rest on, and how they fare in cross-validation."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ..inventory.basis import MODEL
from ..inventory.quantities import BASAL_AREA, STEMS
from ..inventory.size_model import SizeModel
from ..inventory.sizes import Sizes
from .colours import PALETTE
from .figures import embedded
from .page import captioned, section

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def sizes_section(sizes: Sizes) -> str:
    return section("Tree sizes", sizes.notes, held_out_figure(sizes.model))


def sizes_verdict(sizes: Sizes) -> str:
    """One or two sentences for the top of a report."""
    model = sizes.model
    if not model:
        return "Diameters and volumes are rough, since no field diameters taught them. Hidden stems are not counted."
    diameters = f"A tree's diameter is off by about {model.diameter_rmse:.0f} cm. " if len(model.measured) else ""
    if sizes.basis.origin == MODEL:
        diameters = f"The sizes are the model's, with the errors of the forest where it was trained. {diameters}"
    if sizes.stems is None:
        return f"{diameters}Hidden stems are not counted; that takes plots in which every stem was measured."
    if not model.stock[0].precision:
        return f"{diameters}Hidden stems are counted, but the plots are too few to tell how well."
    comparison = model.stock[0].comparison
    return f"{diameters}{comparison.summary if comparison else ''}".strip()


def held_out_figure(model: SizeModel | None) -> str:
    """Empty if nothing was held out."""
    if not model:
        return ""
    panels = [("Diameter (cm)", model.held_out, model.measured)] if len(model.measured) else []
    for stock in (stock for stock in model.stock if len(stock.held_out)):
        estimated, measured = (values.T / stock.hectares for values in (stock.held_out, stock.measured))
        panels += zip((STEMS.title, BASAL_AREA.title), estimated, measured)
    if not panels:
        return ""

    def draw(figure: Figure) -> None:
        for axes, (title, estimated, measured) in zip(np.atleast_1d(figure.subplots(1, len(panels))), panels):
            end, is_crowded = 1.05 * max(estimated.max(), measured.max()), len(measured) > 300
            axes.plot([0, end], [0, end], color="#555555", linewidth=0.8)
            axes.scatter(
                estimated, measured, 5 if is_crowded else 14, PALETTE[0], alpha=0.3 if is_crowded else 0.8, lw=0
            )
            axes.set(
                title=title,
                xlabel="Estimated in cross-validation",
                ylabel="Measured",
                xlim=(0, end),
                ylim=(0, end),
                aspect=1,
            )

    caption = "Each dot is a tree or plot, estimated without the field data around it. On the line, it is exact."
    return captioned(embedded("Measured against estimated sizes", (2.8 * len(panels), 2.9), draw), caption)
