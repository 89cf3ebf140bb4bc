"""A plan as a PDF. It goes straight to matplotlib's renderer, since an artist for each word would be slow."""

from __future__ import annotations

import warnings
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.backends.backend_pdf import PdfPages
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.path import Path as Shape
from matplotlib.textpath import TextToPath
from matplotlib.transforms import Affine2D

from ...files import staged
from ...geometry import wound
from .blocks import Dots, Outline, Plan
from .layout import SHEET, Sheet, Words, sheets_of

_POINTS_IN_A_MILLIMETRE = 72 / 25.4
_LINE_WIDTH, _MEASURED_SIZE = 0.5, 100


def write_pdf(plan: Plan, path: Path) -> None:
    inches = np.array(SHEET) / 25.4
    metadata = {"Title": plan.title, "Creator": "FW Species"}
    with staged(path) as draft, warnings.catch_warnings(), draft.open("wb") as file:
        # A letter that the font lacks is shown as a box.
        warnings.filterwarnings("ignore", "Glyph .* missing")
        with PdfPages(file, metadata=metadata) as pages:
            for sheet in sheets_of(plan, _width):
                figure = Figure(inches)
                figure.add_artist(_SheetArtist(sheet))
                pages.savefig(figure)


class _SheetArtist(Artist):
    def __init__(self, sheet: Sheet) -> None:
        super().__init__()
        self._sheet = sheet
        self._to_points = Affine2D().translate(0, -SHEET[1]).scale(_POINTS_IN_A_MILLIMETRE, -_POINTS_IN_A_MILLIMETRE)

    def draw(self, renderer: Any) -> None:
        pen = renderer.new_gc()
        for item in self._sheet:
            if isinstance(item, Words):
                self._words(renderer, pen, item)
            elif isinstance(item, Dots):
                self._dots(renderer, pen, item)
            else:
                self._outline(renderer, pen, item)

    def _words(self, renderer: Any, pen: Any, words: Words) -> None:
        if words.text:
            pen.set_foreground(words.colour)
            x, y = self._to_points.transform((words.x, words.y))
            renderer.draw_text(pen, x, y, words.text, _font(words.size, words.is_bold), 0)

    def _dots(self, renderer: Any, pen: Any, dots: Dots) -> None:
        pen.set_linewidth(0)
        radius = Affine2D().scale(dots.diameter / 2 * _POINTS_IN_A_MILLIMETRE)
        renderer.draw_markers(pen, Shape.unit_circle(), radius, Shape(dots.xy), self._to_points, to_rgba(dots.colour))

    def _outline(self, renderer: Any, pen: Any, outline: Outline) -> None:
        pen.set_linewidth(_LINE_WIDTH if outline.line else 0)
        pen.set_foreground(outline.line or "black")
        rings = [Shape(np.r_[ring, ring[:1]], closed=True) for ring in wound(outline.rings)]
        fill = to_rgba(outline.fill) if outline.fill else None
        renderer.draw_path(pen, Shape.make_compound_path(*rings), self._to_points, fill)


@cache
def _font(size: float, is_bold: bool) -> FontProperties:
    """That which comes with matplotlib, so that the sheets are alike on all systems."""
    return FontProperties(family=["DejaVu Sans"], size=size, weight="bold" if is_bold else "normal")


def _width(text: str, size: float, is_bold: bool) -> float:
    return sum(_letter_width(letter, is_bold) for letter in text) * size / _MEASURED_SIZE / _POINTS_IN_A_MILLIMETRE


@cache
def _letter_width(letter: str, is_bold: bool) -> float:
    """Between two others, since a space has no ink to measure."""
    font = _font(_MEASURED_SIZE, is_bold)
    with_it, without = (
        TextToPath().get_text_width_height_descent(text, font, False)[0] for text in (f"|{letter}|", "||")
    )
    return float(with_it - without)
