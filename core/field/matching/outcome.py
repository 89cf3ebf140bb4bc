"""What matching found: each stem's tree or the reason why it has none, and the false trees."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree

from ...arrays import NOT_GIVEN
from ...crowns.tree_table import TreeTable
from ...notes import NotedResult, Notes
from ..field_data import FieldData, Stems
from ..released_types import Reference

NO_POSITION = "no position"
OUTSIDE = "outside the mapped trees"
NO_TREE = "no tree near enough"
TAKEN = "its tree fits another stem better"
NOT_UPPER = "not in the upper layer"
REPEAT = "repeats the place and species of another row"
SAME_TREE = "a further stem or measurement of another row's tree"
NOT_STANDING = "no longer standing"
OF_EARLIER_VISIT = "of an earlier visit to its plot"
AT_CENTRE = "shares its place with many others, so that is a plot's centre"
# Such rows are no missed trees. The first kinds point to a fault in the table, and have a finding's code.
SUSPECT = {
    NO_POSITION: "stems_without_position",
    OUTSIDE: "stems_outside_survey",
    REPEAT: "repeated_stems",
    AT_CENTRE: "stems_at_plot_centre",
}
UNUSABLE = (*SUSPECT, SAME_TREE, NOT_STANDING, OF_EARLIER_VISIT)


@dataclass(frozen=True)
class Plot:
    """`shift` was added to the positions in these `rows` of the reference; None if no position fitted clearly best."""

    name: str
    rows: np.ndarray
    shift: np.ndarray | None


@dataclass(frozen=True)
class Matching(NotedResult):
    """The arrays that start with `stem_` have the reference's rows, and the others the trees'.

    `stem_partner` is a stem's tree, or -1. `stem_fault` says why it labels none, and is else empty. `stem_xy` includes
    the shift. `is_false` marks the trees without a stem that stand within a plot's outer stems.
    `found_held_out` is that of a `CrownSize`, if this reference has corrected the size of the crowns.
    `reference` is the `field_data` in the form of earlier releases.
    """

    reference: Reference
    trees: TreeTable
    stem_partner: np.ndarray
    stem_fault: np.ndarray
    stem_xy: np.ndarray
    stem_layer: np.ndarray
    layer: np.ndarray
    is_false: np.ndarray
    plots: tuple[Plot, ...]
    notes: Notes
    found_held_out: np.ndarray | None = None
    field_data: FieldData = NOT_GIVEN

    def __post_init__(self) -> None:
        if self.field_data is None:
            object.__setattr__(self, "field_data", self.reference.as_field_data())

    @property
    def stems(self) -> Stems:
        return self.field_data.stems

    @property
    def plot_of_trees(self) -> np.ndarray | None:
        """The name of the plot of each tree's stem; None if the field data name no plots."""
        names = self.field_data.plot_of_stems
        return None if names is None else self.for_trees(names)

    @property
    def cluster_of_trees(self) -> np.ndarray | None:
        """The same for their clusters, which are held out whole."""
        names = self.field_data.cluster_of_stems
        return None if names is None else self.for_trees(names)

    @property
    def stem_tree(self) -> np.ndarray:
        """The tree that each stem labels, or -1."""
        return np.where(self.stem_fault == "", self.stem_partner, -1)

    @property
    def stem(self) -> np.ndarray:
        """Each tree's row in the reference, or -1."""
        stem, matched = np.full(len(self.layer), -1), np.flatnonzero(self.stem_tree >= 0)
        stem[self.stem_tree[matched]] = matched
        return stem

    @property
    def detected(self) -> np.ndarray:
        return self.stem_partner >= 0

    @property
    def found(self) -> np.ndarray:
        """As `detected`, but no stem is counted at a crown size that it helped to choose."""
        if self.found_held_out is None:
            return self.detected
        return np.where(np.isnan(self.found_held_out), self.detected, self.found_held_out == 1) & self.findable

    @property
    def findable(self) -> np.ndarray:
        return ~np.isin(self.stem_fault, UNUSABLE)

    @property
    def detection_rate(self) -> float:
        return float(self.found.sum() / max(self.findable.sum(), 1))

    @property
    def false_rate(self) -> float:
        return float(self.is_false.sum() / max(self.is_false.sum() + self.detected.sum(), 1))

    @property
    def nearest_species(self) -> np.ndarray:
        """For each tree, that of its own stem, or of the nearest one for a false tree."""
        stem, rows = np.full(len(self.layer), -1), np.flatnonzero(self.findable)
        stem[self.is_false] = rows[cKDTree(self.stem_xy[rows]).query(self.trees.top[self.is_false])[1]]
        stem[self.stem_partner[self.detected]] = np.flatnonzero(self.detected)
        return np.append(self.stems.species, "")[stem]

    @property
    def height_pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """The heights of the matched stems that were measured, and those of their trees."""
        field = self.stems.height[self.detected]
        lidar = self.trees.height[self.stem_partner[self.detected]]
        known = (field > 0) & np.isfinite(lidar)
        return field[known], lidar[known]

    @property
    def height_summary(self) -> str:
        field, lidar = self.height_pairs
        bias = float(np.mean(lidar - field))
        side = "over" if bias > 0 else "under"
        return (
            f"For {len(field):,} matched stems, the LiDAR height is {abs(bias):.1f} m {side} "
            f"the field's on average, and off by {np.sqrt(np.mean((lidar - field) ** 2)):.1f} m (RMSE)."
        )

    def for_trees(self, stem_values: np.ndarray) -> np.ndarray:
        """A text column of the reference on the trees' rows; empty for an unmatched tree."""
        return np.append(stem_values, "")[self.stem]
