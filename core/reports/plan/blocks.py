"""What a plan is made of. The web page and the PDF show the same blocks."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Union

import numpy as np


@dataclass(frozen=True)
class Heading:
    text: str


@dataclass(frozen=True)
class Text:
    """A paragraph."""

    text: str
    is_warning: bool = False
    is_small: bool = False


@dataclass(frozen=True)
class Listing:
    """A table whose first column is of words. A row may have one of the `colours` before it, and one of the `bars`."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    colours: Sequence[str] = ()
    bars: Sequence[float] = ()
    ends_in_sum: bool = False


@dataclass(frozen=True)
class Outline:
    """Rings in millimetres of a drawing. An empty colour is none."""

    rings: Sequence[np.ndarray]
    fill: str
    line: str


@dataclass(frozen=True)
class Dots:
    xy: np.ndarray
    diameter: float
    colour: str


@dataclass(frozen=True)
class Label:
    """It is centred on x, and stands on y."""

    x: float
    y: float
    text: str


@dataclass(frozen=True)
class Drawing:
    """In millimetres from its upper left corner. The `legend` has names with their colours."""

    width: float
    height: float
    shapes: Sequence[Outline | Dots | Label]
    caption: str
    legend: Sequence[tuple[str, str]] = ()


@dataclass(frozen=True)
class Beside:
    drawing: Drawing
    listing: Listing


Block = Union[Heading, Text, Listing, Drawing, Beside]


@dataclass(frozen=True)
class Chapter:
    """It begins on a new page."""

    title: str
    blocks: Sequence[Block]
    is_stand: bool = False


@dataclass(frozen=True)
class Plan:
    """The `chapters` can be gone through once, since thousands of stands would not fit into memory."""

    title: str
    date: str
    chapters: Iterable[Chapter]
