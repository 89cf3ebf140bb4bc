"""The fields of the tree layers."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
from qgis.core import QgsGeometry

from ...core.arrays import run_starts
from .layers import polygon_geometries

if TYPE_CHECKING:
    from ...core.features.table import FeatureTable
    from ...core.species.clustering import Species
    from ...core.survey.segment import Segmentation


def crown_geometries(segmentation: Segmentation) -> Iterator[QgsGeometry]:
    outlines = segmentation.outlines
    return polygon_geometries(np.split(outlines.xy, np.flatnonzero(run_starts(outlines.tree)))[1:], segmentation.crs)


def tree_columns(segmentation: Segmentation) -> dict[str, np.ndarray]:
    trees = segmentation.trees
    return {
        "tree_id": trees.tree_id,
        "height": trees.height.astype(float).round(3),
        "layer": segmentation.layer,
        "crown_area": trees.crown_area.round(2),
        "points": trees.point_count,
    }


def feature_columns(table: FeatureTable) -> dict[str, np.ndarray]:
    return {"tree_id": table.tree_id, "points": table.point_count, **table.columns}


def species_columns(species: Species) -> dict[str, np.ndarray]:
    by_class = {f"p_{name}": column for name, column in zip(species.classes, species.probabilities.T)}
    return {"species": species.names, "probability": species.probabilities.max(axis=1), **by_class}
