"""The reports' figures. They avoid pyplot, whose global state is not safe in QGIS's worker threads."""

from __future__ import annotations

import base64
import io
import warnings
from collections.abc import Callable
from html import escape
from typing import TYPE_CHECKING

import numpy as np

from ..blas import one_blas_thread

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_WIDEST_IN_METRES = 3000


@one_blas_thread()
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


def label_map(axes: Axes, size: np.ndarray) -> None:
    """For a map that is drawn in metres from its south-west corner."""
    unit, metres = ("Kilometres", 1000) if size.max() > _WIDEST_IN_METRES else ("Metres", 1)
    axes.set(xlim=(0, size[0]), ylim=(0, size[1]), xlabel=f"{unit} east", ylabel=f"{unit} north", aspect=1)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter(lambda value, _: f"{value / metres:g}")
