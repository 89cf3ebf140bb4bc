"""Sets a plan's blocks on sheets of A4, in millimetres from the upper left corner."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Union

import numpy as np

from .blocks import Beside, Block, Chapter, Dots, Drawing, Heading, Label, Listing, Outline, Plan, Text
from .maps import box

SHEET = (210.0, 297.0)

_LEFT, _RIGHT, _TOP, _BOTTOM = 16.0, 194.0, 14.0, 281.0
# In points.
_TITLE, _CHAPTER, _HEADING, _BODY, _SMALL = 19.0, 14.0, 9.5, 8.5, 7.2
_LINE_PER_POINT, _ROW, _GAP, _BAR, _PATCH = 0.47, 3.7, 3.2, 16.0, 2.3
_GREY_INK = "#555555"


@dataclass(frozen=True)
class Words:
    """They begin at x, and stand on y. `size` is in points."""

    x: float
    y: float
    text: str
    size: float
    is_bold: bool = False
    colour: str = "#222222"


Sheet = list[Union[Words, Outline, Dots]]
Measure = Callable[[str, float, bool], float]
"""The width in millimetres of a text of so many points, which may be bold."""


def sheets_of(plan: Plan, measure: Measure) -> Iterator[Sheet]:
    number = 0
    for chapter in plan.chapters:
        setter = _Setter(measure)
        if not number:
            setter.lines(plan.title, _TITLE, is_bold=True)
            setter.lines(f"Made on {plan.date}", _BODY, colour=_GREY_INK)
            setter.y += 3
        for sheet in setter.chapter(chapter):
            number += 1
            page = f"Page {number}"
            footer = setter.shortened(f"{plan.title}, {plan.date}. {chapter.title}", _SMALL, 150)
            yield [
                *sheet,
                Words(_LEFT, _BOTTOM + 7, footer, _SMALL, colour=_GREY_INK),
                Words(_RIGHT - measure(page, _SMALL, False), _BOTTOM + 7, page, _SMALL, colour=_GREY_INK),
            ]


class _Setter:
    """Fills the sheets of one chapter from the top down. `y` is how far it has got."""

    def __init__(self, measure: Measure) -> None:
        self._measure = measure
        self._sheets: list[Sheet] = [[]]
        self.y = _TOP

    def chapter(self, chapter: Chapter) -> list[Sheet]:
        self.lines(chapter.title, _CHAPTER, is_bold=True)
        self._rule(_LEFT, _RIGHT)
        self.y += 2
        for block in chapter.blocks:
            self._block(block)
        return self._sheets

    def lines(
        self,
        text: str,
        size: float,
        is_bold: bool = False,
        colour: str = Words.colour,
        right: float = _RIGHT,
        is_warning: bool = False,
    ) -> None:
        height = size * _LINE_PER_POINT
        left = _LEFT + 2.5 * is_warning
        for line in self._wrapped(text, size, is_bold, right - left):
            self._make_room(height)
            if is_warning:
                self._box(_LEFT, self.y, right - _LEFT, height, "#fff4d6")
                self._box(_LEFT, self.y, 1, height, "#e69f00")
            self._add(Words(left, self.y + 0.75 * height, line, size, is_bold, colour))
            self.y += height
        self.y += 1

    def shortened(self, text: str, size: float, room: float) -> str:
        while len(text) > 2 and self._measure(text, size, False) > room:
            text = text[:-2] + "\N{HORIZONTAL ELLIPSIS}"
        return text

    def _block(self, block: Block) -> None:
        if isinstance(block, Heading):
            # A heading stays with what follows it.
            self._make_room(20)
            self.y += 1.2
            self.lines(block.text, _HEADING, is_bold=True)
        elif isinstance(block, Text) and block.is_small:
            self.lines(block.text, _SMALL, colour=_GREY_INK)
        elif isinstance(block, Text):
            self.lines(block.text, _BODY, is_warning=block.is_warning)
        elif isinstance(block, Beside):
            self._make_room(block.drawing.height + 10)
            top = self.y
            self._listing(block.listing, _LEFT + block.drawing.width + 5)
            end, self.y = self.y, top
            self._drawing(block.drawing)
            self.y = max(self.y, end)
        elif isinstance(block, Drawing):
            self._drawing(block)
        else:
            self._listing(block, _LEFT)

    def _drawing(self, drawing: Drawing) -> None:
        self._make_room(drawing.height + 10)
        corner = np.array([_LEFT, self.y])
        for shape in drawing.shapes:
            if isinstance(shape, Label):
                x = _LEFT + shape.x - self._measure(shape.text, _SMALL, False) / 2
                self._add(Words(x, self.y + shape.y, shape.text, _SMALL))
            elif isinstance(shape, Dots):
                self._add(replace(shape, xy=shape.xy + corner))
            else:
                self._add(replace(shape, rings=[ring + corner for ring in shape.rings]))
        self.y += drawing.height + 0.5
        self.lines(drawing.caption, _SMALL, colour=_GREY_INK, right=_LEFT + drawing.width)
        x = _LEFT
        for name, colour in drawing.legend:
            width = _PATCH + 1 + self._measure(name, _SMALL, False) + _GAP
            if x + width > _RIGHT:
                x = _LEFT
                self.y += _ROW
            self._box(x, self.y + 0.6, _PATCH, _PATCH, colour)
            self._add(Words(x + _PATCH + 1, self.y + 2.7, name, _SMALL))
            x += width
        self.y += _ROW * bool(drawing.legend)

    def _listing(self, listing: Listing, left: float) -> None:
        rows = [listing.header, *listing.rows]
        bold = [True, *(listing.ends_in_sum and number == len(rows) - 1 for number in range(1, len(rows)))]
        widths = np.array([[self._measure(cell, _SMALL, is_bold) for cell in row] for row, is_bold in zip(rows, bold)])
        indent = (_PATCH + 1.2) * bool(listing.colours)
        columns = widths.max(axis=0) + _GAP
        room = _RIGHT - left - indent - _BAR * bool(listing.bars)
        # Long names are cut first, and then the type shrinks.
        columns[0] = max(min(columns[0], room - columns[1:].sum()), min(columns[0], 35))
        shrinking = min(room / columns.sum(), 1)
        ends = left + indent + np.cumsum(columns) * shrinking
        size = _SMALL * shrinking

        def set_row(number: int) -> None:
            y = self.y + 0.74 * _ROW
            name = rows[number][0]
            name = name if widths[number, 0] <= columns[0] else self.shortened(name, _SMALL, columns[0] - 1)
            self._add(Words(left + indent, y, name, size, bold[number]))
            for cell, width, end in zip(rows[number][1:], widths[number, 1:], ends[1:]):
                self._add(Words(end - width * shrinking, y, cell, size, bold[number]))
            if number and listing.colours:
                self._box(left, self.y + 0.7, _PATCH, _PATCH, listing.colours[number - 1])
            if number and listing.bars:
                length = (_BAR - 2) * listing.bars[number - 1]
                self._box(ends[-1] + 2, self.y + 0.7, length, _PATCH, listing.colours[number - 1])
            self.y += _ROW
            self._rule(left, ends[-1])

        self._make_room(min(len(rows), 8) * _ROW)
        for number in range(len(rows)):
            if self._make_room(_ROW):
                set_row(0)
            set_row(number)
        self.y += 1.8

    def _wrapped(self, text: str, size: float, is_bold: bool, room: float) -> Iterator[str]:
        line = ""
        for word in text.split():
            if line and self._measure(f"{line} {word}", size, is_bold) > room:
                yield line
                line = ""
            line = f"{line} {word}".strip()
        yield line

    def _make_room(self, height: float) -> bool:
        """Whether that took a new sheet."""
        if self.y + height <= _BOTTOM:
            return False
        self._sheets.append([])
        self.y = _TOP
        return True

    def _rule(self, left: float, right: float) -> None:
        self._box(left, self.y, right - left, 0.12, "#cccccc")

    def _box(self, x: float, y: float, width: float, height: float, colour: str) -> None:
        self._add(Outline([box(x, y, width, height)], colour, ""))

    def _add(self, item: Words | Outline | Dots) -> None:
        self._sheets[-1].append(item)
