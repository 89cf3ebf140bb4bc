"""The two sides of a match. Both are in metres of one CRS, with NaN or empty text for what is unknown."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..geometry import Rings
from ..notes import Notes
from .polar import Sightings
from .status import DEAD, GONE


@dataclass(frozen=True)
class Reference:
    """Field stems, or labelled polygons with their centres. `name` is the file's, for messages.

    `diameter` is at breast height, in centimetres. `plot`, `tree` and `status` are None if the table has no such
    column. Rows with one `tree` number, and stems of one species within `stool_distance`, are one tree. `sightings`
    are the distances and azimuths that `xy` came from, and `notes` say how the table was read.
    """

    name: str
    xy: np.ndarray
    species: np.ndarray
    height: np.ndarray
    diameter: np.ndarray
    plot: np.ndarray | None = None
    polygons: tuple[Rings, ...] | None = None
    file_rows: np.ndarray | None = None
    tree: np.ndarray | None = None
    status: np.ndarray | None = None
    stool_distance: float = 0.4
    sightings: Sightings | None = None
    notes: Notes | None = None

    @property
    def is_dead(self) -> np.ndarray:
        return np.zeros(len(self.xy), bool) if self.status is None else self.status == DEAD

    @property
    def is_gone(self) -> np.ndarray:
        """Felled or fallen."""
        return np.zeros(len(self.xy), bool) if self.status is None else self.status == GONE

    @property
    def row(self) -> np.ndarray:
        """The number by which the user finds each stem in the file."""
        return np.arange(1, len(self.xy) + 1, dtype=np.int64) if self.file_rows is None else self.file_rows


@dataclass(frozen=True)
class MappedTrees:
    """`centre` and `area` are of the crown's outline; for a tree without one they are its top and NaN."""

    top: np.ndarray
    height: np.ndarray
    centre: np.ndarray
    area: np.ndarray
