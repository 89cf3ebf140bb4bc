"""The result of the whole chain."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import NOT_GIVEN, plain_values
from ..crowns.tree_table import TreeTable
from ..field.field_data import FieldData
from ..field.matching.outcome import Matching
from ..field.species_groups import grouped
from ..findings import Finding, Result
from ..inventory.sizes import Sizes
from ..maps.tree_fields import FIRST_FIELDS, cluster_column, species_columns, trained_columns
from ..model.model import Model
from ..species.estimates import Species
from ..species.flights import point_density
from ..stored_findings import TREES, findings_column
from ..training.from_shares import SoftTraining
from ..training.from_stems import Training
from ..training.share_errors import ShareErrors
from ..validation.accuracy import Accuracy
from .decompose import DecompositionSummary
from .features import FeatureSummary
from .layer_fields import rule_column, tree_columns
from .stages.calibration import CalibrationSummary
from .stages.crowns import Segmentation


@dataclass(frozen=True)
class SpeciesMap(Result):
    """`trees` has all that was mapped. The other parts tell how, and have the same rows where they are of trees.

    `decomposition` is None for an ordinary cloud. With a reference there is a `matching` and an `accuracy`, which is
    the `training`'s unless a model was given. With a composition there are `shares`. `model` is the one that was
    trained or given; a trained one has the `sizes` that the field diameters taught.
    """

    decomposition: DecompositionSummary | None
    calibration: CalibrationSummary
    segmentation: Segmentation
    features: FeatureSummary
    species: Species
    matching: Matching | None = None
    training: Training | SoftTraining | None = None
    accuracy: Accuracy | None = None
    shares: ShareErrors | None = None
    sizes: Sizes | None = None
    model: Model | None = None
    trees: TreeTable = NOT_GIVEN
    field_data: tuple[FieldData, ...] = ()

    def __post_init__(self) -> None:
        if self.trees is None:
            trees = self.species.added_to(measured_trees(self.segmentation, self.features))
            object.__setattr__(self, "trees", self.sizes.added_to(trees) if self.sizes else trees)

    @property
    def findings(self) -> tuple[Finding, ...]:
        return self.trees.findings

    @property
    def columns(self) -> dict[str, np.ndarray]:
        """The fields of the map, all but the features, with the few that matter first."""
        count = self.trees.count
        columns = {"corrected": np.broadcast_to(np.array(""), count)}
        columns |= trained_columns(self.species, self.training) if self.training else species_columns(self.species)
        columns |= tree_columns(self.segmentation)
        columns |= self.trees.sizes
        columns |= findings_column(self.findings, count)
        if self.matching:
            classes = grouped(self.matching.stems.species, self.model.groups if self.model else ())
            columns["ref_species"] = self.matching.for_trees(classes)
            plots = self.matching.plot_of_trees
            if plots is not None:
                columns["ref_plot"] = plots
            columns |= cluster_column(self.matching)
        first = {name: columns[name] for name in FIRST_FIELDS if name in columns}
        return first | columns | rule_column(self.features)

    @property
    def feature_columns(self) -> dict[str, np.ndarray]:
        """Those that follow the `columns`."""
        taken_names = tree_columns(self.segmentation)
        return {name: values for name, values in self.features.table.columns.items() if name not in taken_names}

    @property
    def __geo_interface__(self) -> dict[str, Any]:
        """The crowns with the plugin's fields, in the cloud's CRS, as GeoPandas and Shapely take them."""
        columns = self.columns | self.feature_columns
        rows = zip(*map(plain_values, columns.values()))
        features = [
            {"type": "Feature", "geometry": polygon, "properties": dict(zip(columns, row))}
            for polygon, row in zip(self._polygons(), rows)
        ]
        return {"type": "FeatureCollection", "features": features}

    def _polygons(self) -> Iterator[dict[str, Any]]:
        for corners, starts in self.segmentation.outlines.in_blocks():
            for ring in np.split(corners / self.segmentation.crs.horizontal_unit, starts[1:]):
                yield {"type": "Polygon", "coordinates": [np.r_[ring, ring[:1]].tolist()]}


def measured_trees(segmentation: Segmentation, features: FeatureSummary) -> TreeTable:
    """Before they have species. They are rounded as a layer holds them, so that the single steps give the same map."""
    table = features.table
    columns = table.columns | {"points": table.point_count}
    centres = [np.empty((0, 2))]
    for corners, starts in segmentation.outlines.in_blocks():
        corner_counts = np.diff(np.r_[starts, len(corners)])
        centres.append(np.add.reduceat(corners, starts) / corner_counts[:, None])
    growing_space = segmentation.trees.growing_space
    trees = TreeTable(
        top=table.top[:, :2].round(3),
        height=segmentation.trees.height.astype(float).round(3),
        crown_area=segmentation.trees.crown_area.round(2),
        centre=np.concatenate(centres),
        tree_id=table.tree_id,
        outlines=segmentation.outlines,
        features=columns,
        point_density=point_density(columns),
        crown_rules=(segmentation.crown_rule,),
        crs=segmentation.crs,
        growing_space=None if growing_space is None else growing_space.round(2),
        cover=segmentation.cover,
    )
    return trees.with_findings(TREES, (*segmentation.findings, *features.findings))
