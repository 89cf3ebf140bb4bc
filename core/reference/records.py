"""The two sides of a match. Both are in metres of one CRS, with NaN or empty text for what is unknown."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..polygons import Rings


@dataclass(frozen=True)
class Reference:
    """Field stems, or labelled polygons with their centres. `name` is the file's, for messages.

    `plot` is None if the table names no plots. `diameter` may be in any unit.
    """

    name: str
    xy: np.ndarray
    species: np.ndarray
    height: np.ndarray
    diameter: np.ndarray
    plot: np.ndarray | None = None
    polygons: tuple[Rings, ...] | None = None
    file_rows: np.ndarray | None = None

    @property
    def row(self) -> np.ndarray:
        """The number by which the user finds each stem in the file."""
        return np.arange(1, len(self.xy) + 1) if self.file_rows is None else self.file_rows


@dataclass(frozen=True)
class MappedTrees:
    """`centre` and `area` are of the crown's outline; for a tree without one they are its top and NaN."""

    top: np.ndarray
    height: np.ndarray
    centre: np.ndarray
    area: np.ndarray
