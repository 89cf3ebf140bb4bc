"""The mapped trees, with all that each step has added to them."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Protocol

import numpy as np

from ..arrays import NOT_GIVEN
from ..crs import Crs
from ..errors import FwSpeciesError
from ..findings import Finding, Result

if TYPE_CHECKING:
    from .outlines import Outlines
    from .survey_cover import SurveyCover

BREAST_HEIGHT = 1.3


@dataclass(frozen=True)
class Mixture:
    """`probabilities` has a row for each tree and a column for each class, and is NaN for a tree without a species.

    `held_out` is the same, but from cross-validation for the trees that taught the species.
    """

    classes: tuple[str, ...]
    probabilities: np.ndarray
    held_out: np.ndarray | None = None
    is_set_by_hand: np.ndarray | None = None


@dataclass(frozen=True)
class TreeTable(Result):
    """One row for each tree, in metres of the `crs`, with NaN or empty text for what is unknown.

    Attributes:
        top: The x and y of its highest point.
        height: Of that point, above the ground.
        crown_area: In m².
        centre: The x and y of its crown's middle; by default its top.
        tree_id: By default the rows count from 1.
        outlines: Those of the crowns, if the trees were segmented in this run.
        features: Columns by name.
        point_density: Its crown's points per m².
        species: Its most likely one, and in the `mixture` the probability of each.
        sizes: The fields that `estimate_sizes` gives, by name.
        crown_rules: How the trees were made, the commonest way first.
        findings: Of all steps so far. Each names the step that it belongs to.
        growing_space: The canopy around it, with a column for each of `SPACE_FIELDS`.
        cover: The ground that the survey covers, open land too.
        is_selection: Whether a filter has left out some trees of their layer.
    """

    top: np.ndarray
    height: np.ndarray
    crown_area: np.ndarray = NOT_GIVEN
    centre: np.ndarray = NOT_GIVEN
    tree_id: np.ndarray = NOT_GIVEN
    outlines: Outlines | None = None
    features: Mapping[str, np.ndarray] = field(default_factory=dict)
    point_density: np.ndarray | None = None
    species: np.ndarray = NOT_GIVEN
    mixture: Mixture | None = None
    sizes: Mapping[str, np.ndarray] = field(default_factory=dict)
    crown_rules: tuple[str, ...] = ()
    crs: Crs = field(default_factory=Crs)
    findings: tuple[Finding, ...] = ()
    growing_space: np.ndarray | None = None
    cover: SurveyCover | None = None
    is_selection: bool = False

    def __post_init__(self) -> None:
        if np.ndim(self.top) != 2 or self.top.shape[1] != 2:
            raise FwSpeciesError("The trees' tops must be rows of x and y.")
        defaults = {
            "crown_area": np.full(self.count, np.nan),
            "centre": self.top,
            "tree_id": np.arange(1, self.count + 1, dtype=np.int64),
            "species": np.full(self.count, ""),
        }
        for name, default in defaults.items():
            if getattr(self, name) is None:
                object.__setattr__(self, name, default)
        columns = {name: getattr(self, name) for name in ("height", *defaults)} | {**self.features, **self.sizes}
        if self.mixture:
            columns["probabilities"] = self.mixture.probabilities
        for name, values in columns.items():
            if len(values) != self.count:
                raise FwSpeciesError(f"There are {self.count:,} trees, but {name} has {len(values):,} rows.")

    @property
    def count(self) -> int:
        return len(self.top)

    @property
    def area(self) -> np.ndarray:
        """The name that `crown_area` had in earlier releases."""
        return self.crown_area

    @property
    def is_placed(self) -> np.ndarray:
        return np.isfinite(self.top).all(axis=1)

    @property
    def has_height(self) -> np.ndarray:
        """A lower plant has no diameter at breast height."""
        return np.isfinite(self.height) & (self.height > BREAST_HEIGHT)

    @property
    def has_area(self) -> np.ndarray:
        return self.has_height & np.isfinite(self.crown_area) & (self.crown_area >= 0)

    @property
    def is_whole(self) -> np.ndarray:
        """Whether it has a height, a crown area and a position."""
        return self.has_area & self.is_placed

    @property
    def crown_rule(self) -> str:
        return self.crown_rules[0] if self.crown_rules else ""

    def findings_of(self, step: str) -> tuple[Finding, ...]:
        return tuple(finding for finding in self.findings if finding.step == step)

    def findings_except(self, step: str) -> tuple[Finding, ...]:
        """A step that is run again replaces those of its earlier run, and keeps these."""
        return tuple(finding for finding in self.findings if finding.step != step)

    def with_findings(self, step: str, findings: Iterable[Finding]) -> TreeTable:
        """From the result of a step on these trees. What that has inherited from other steps stays theirs."""
        added = [replace(finding, step=step) for finding in findings if finding.step in ("", step)]
        return replace(self, findings=(*self.findings_except(step), *dict.fromkeys(added)))

    def crowns_only(self, rows: np.ndarray) -> TreeTable:
        """The positions, heights and areas of some trees."""
        measures = self.top[rows], self.height[rows], self.crown_area[rows], self.centre[rows]
        return TreeTable(*measures, cover=self.cover)

    def as_tree_table(self) -> TreeTable:
        return self


class AnyTrees(Protocol):
    """A `TreeTable`, or the `MappedTrees` or `Crowns` of earlier releases."""

    def as_tree_table(self) -> TreeTable: ...


def unplaced(count: int) -> np.ndarray:
    """The tops of trees that have no positions."""
    return np.full((count, 2), np.nan)
