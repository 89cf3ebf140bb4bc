"""The maps of a plan, each with a scale bar and a north arrow."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from ...arrays import run_starts
from ...geometry import Rings
from ..colours import GREY
from .blocks import Dots, Drawing, Label, Outline

OVERVIEW, STAND_MAP = (178.0, 118.0), (84.0, 66.0)
"""Width and height in millimetres."""

_MARGIN, _FOOT = 7.0, 6.0
# In millimetres. A smaller stand is shown as a dot, and a label needs a square of this side for itself.
_SMALLEST_STAND, _ROOM_FOR_A_LABEL, _FINEST_DETAIL = 2.6, 11.0, 0.15
_SMALLEST_DOT, _LARGEST_DOT, _MOST_DOTS = 1.5, 3.2, 700
_LONGEST_LABEL = 16
_INK = "#222222"


class _Frame:
    """Takes metres to the millimetres of a drawing, with the north at the top."""

    def __init__(self, xy: np.ndarray, size: tuple[float, float]) -> None:
        room = np.array(size) - [2 * _MARGIN, _MARGIN + _FOOT]
        self.size = size
        self._middle = (xy.min(axis=0) + xy.max(axis=0)) / 2
        self._centre = np.array([size[0], size[1] - _FOOT]) / 2
        self.scale = float((room / np.maximum(np.ptp(xy, axis=0), 10)).min())

    def place(self, xy: np.ndarray) -> np.ndarray:
        return self._centre + (xy - self._middle) * self.scale * [1, -1]

    def rings(self, rings: Rings) -> list[np.ndarray]:
        """Without the corners that lie too close together to be seen."""
        placed = [self.place(ring) for ring in rings]
        return [ring[run_starts(*np.round(ring / _FINEST_DETAIL).T)] for ring in placed]

    def furniture(self) -> list[Outline | Dots | Label]:
        width, height = self.size
        longest = width / 4 / self.scale
        power = 10 ** np.floor(np.log10(longest))
        metres = max(step * power for step in (1, 2, 5) if step * power <= longest)
        length = metres * self.scale
        text = f"{metres / 1000:g} km" if metres >= 1000 else f"{metres:g} m"
        arrow = np.array([[0, 0], [1.4, 5], [0, 3.8], [-1.4, 5], [0, 0]]) + np.array([width - 3.5, 5.0])
        return [
            Outline([box(0, 0, width, height)], "", "#bbbbbb"),
            Outline([box(3, height - 3, length, 0.9)], _INK, ""),
            Label(3 + length / 2, height - 3.8, text),
            Outline([arrow], _INK, ""),
            Label(width - 3.5, 4.2, "N"),
        ]


def overview_map(
    outlines: Sequence[Rings], names: Sequence[str], fills: Sequence[str], legend: Sequence[tuple[str, str]]
) -> Drawing | None:
    """None if no stand has an outline."""
    drawn = [row for row, rings in enumerate(outlines) if rings]
    if not drawn:
        return None
    frame = _Frame(np.concatenate([ring for row in drawn for ring in outlines[row]]), OVERVIEW)
    shapes: list[Outline | Dots | Label] = []
    labels: dict[tuple[float, ...], Label] = {}
    for row in drawn:
        rings = frame.rings(outlines[row])
        sizes = [np.ptp(ring, axis=0).max() for ring in rings]
        middle = rings[int(np.argmax(sizes))].mean(axis=0)
        if max(sizes) < _SMALLEST_STAND:
            places = np.array([ring.mean(axis=0) for ring in rings])
            shapes += [Dots(places, _SMALLEST_STAND + 0.4, _INK), Dots(places, _SMALLEST_STAND, fills[row])]
            middle[0] += _SMALLEST_STAND + 0.8 * len(names[row][:_LONGEST_LABEL])
        else:
            shapes.append(Outline(rings, _lighter(fills[row]), _INK))
        label = Label(middle[0], middle[1] + 1, names[row][:_LONGEST_LABEL])
        if _has_room(label, labels):
            labels[tuple(middle // _ROOM_FOR_A_LABEL)] = label
    caption = "The stands, by their main species."
    if len(labels) < len(drawn):
        caption += " Where they lie close together, only one is named."
    return Drawing(*OVERVIEW, [*shapes, *labels.values(), *frame.furniture()], caption, legend)


def tree_map(
    rings: Rings,
    xy: np.ndarray,
    species: np.ndarray,
    height: np.ndarray,
    colours: Mapping[str, str],
    size: tuple[float, float],
) -> Drawing:
    """Of the trees at `xy`, within the `rings` if there are any."""
    frame = _Frame(np.concatenate([*rings, xy]), size)
    places = frame.place(xy)
    caption = "Each dot is a tree that is visible from the air."
    diameter = float(np.clip(3 * frame.scale, _SMALLEST_DOT, _LARGEST_DOT))
    if len(xy) > _MOST_DOTS or frame.scale < _SMALLEST_DOT / 10:
        diameter = max(np.sqrt(np.prod(np.ptp(places, axis=0)) / _MOST_DOTS / (size[0] / STAND_MAP[0]) ** 2), 2.0)
        places, species = _leading_in_cells(places, species, np.nan_to_num(height, nan=1) ** 2, diameter)
        caption = "Each dot shows the species of most of the tall visible trees there."
    shapes: list[Outline | Dots | Label] = [Outline(frame.rings(rings), "#f6f6f2", _INK)] if rings else []
    shapes += [Dots(places[species == name], diameter, colours.get(name, GREY)) for name in np.unique(species).tolist()]
    return Drawing(*size, [*shapes, *frame.furniture()], caption)


def _leading_in_cells(
    places: np.ndarray, species: np.ndarray, weight: np.ndarray, side: float
) -> tuple[np.ndarray, np.ndarray]:
    cells, cell = np.unique(np.floor(places / side) @ [1, 1j], return_inverse=True)
    names, label = np.unique(species, return_inverse=True)
    sums = np.bincount(cell * len(names) + label, weight, len(cells) * len(names)).reshape(len(cells), -1)
    return (np.c_[cells.real, cells.imag] + 0.5) * side, names[sums.argmax(axis=1)]


def _has_room(label: Label, labels: Mapping[tuple[float, ...], Label]) -> bool:
    """The `labels` are by their squares."""
    column, row = np.array([label.x, label.y - 1]) // _ROOM_FOR_A_LABEL
    near = (labels.get((column + east, row + south)) for east in range(-2, 3) for south in (-1, 0, 1))
    return (column, row) not in labels and not any(
        abs(other.x - label.x) < 0.8 * (len(other.text) + len(label.text)) + 1 and abs(other.y - label.y) < 3
        for other in near
        if other
    )


def box(west: float, top: float, width: float, height: float) -> np.ndarray:
    return np.array([[0, 0], [width, 0], [width, height], [0, height], [0, 0]]) + np.array([west, top])


def _lighter(colour: str) -> str:
    """Names must be legible on it."""
    return f"{colour}b0"
