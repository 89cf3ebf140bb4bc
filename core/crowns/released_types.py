"""The two forms in which earlier releases took trees. Each converts to a `TreeTable`, and nothing else reads them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .tree_table import TreeTable


@dataclass(frozen=True)
class MappedTrees:
    """In metres. `centre` and `area` are of the crown's outline; for a tree without one they are its top and NaN."""

    top: np.ndarray
    height: np.ndarray
    centre: np.ndarray
    area: np.ndarray

    def as_tree_table(self) -> TreeTable:
        return TreeTable(self.top, self.height, self.area, self.centre)


@dataclass(frozen=True)
class Crowns:
    """The tops' x and y, the heights and the crown areas, in metres, with NaN where unknown."""

    xy: np.ndarray
    height: np.ndarray
    area: np.ndarray

    @property
    def has_height(self) -> np.ndarray:
        return self.as_tree_table().has_height

    @property
    def has_area(self) -> np.ndarray:
        return self.as_tree_table().has_area

    @property
    def is_whole(self) -> np.ndarray:
        return self.as_tree_table().is_whole

    def as_tree_table(self) -> TreeTable:
        return TreeTable(self.xy, self.height, self.area)
