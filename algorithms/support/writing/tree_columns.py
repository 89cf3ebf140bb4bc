"""The fields of the tree layers."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
from qgis.core import QgsGeometry

from ....core.crowns.crown_rule import RULE_FIELD
from ....core.formats.crs import Crs
from .layers import polygon_geometries
from .table_outputs import class_fields

if TYPE_CHECKING:
    from ....core.species.estimates import Species
    from ....core.survey.features import FeatureSummary
    from ....core.survey.segment import Segmentation


def crown_geometries(segmentation: Segmentation) -> Iterator[QgsGeometry]:
    for corners, starts in segmentation.outlines.in_blocks():
        yield from polygon_geometries(np.split(corners, starts[1:]), segmentation.crs)


def tree_columns(segmentation: Segmentation) -> dict[str, np.ndarray]:
    trees = segmentation.trees
    return {
        "tree_id": trees.tree_id,
        "height": trees.height.astype(float).round(3),
        "layer": segmentation.layer,
        "crown_area": trees.crown_area.round(2),
        "points": trees.point_count,
        **_top_columns(trees.top, segmentation.crs),
    }


def feature_columns(features: FeatureSummary) -> dict[str, np.ndarray]:
    table = features.table
    about = {"tree_id": table.tree_id, "points": table.point_count, **_top_columns(table.top, features.crs)}
    return about | rule_column(features) | table.columns


def rule_column(features: FeatureSummary) -> dict[str, np.ndarray]:
    """On every row, since that alone survives all formats, filters and merges."""
    rule = features.crown_rule
    return {RULE_FIELD: np.broadcast_to(np.array(rule), len(features.table.tree_id))} if rule else {}


def species_columns(species: Species) -> dict[str, np.ndarray]:
    columns = {"species": species.names, "probability": species.probabilities.max(axis=1)}
    columns |= dict(zip(class_fields("p_", species.classes), species.probabilities.T))
    if species.novelty is not None:
        columns |= {"unusual": species.unusual.astype(np.int64), "novelty": species.novelty.round(2)}
    if species.held_out is not None:
        columns["held_out"] = species.held_out
    return columns


def _top_columns(top: np.ndarray, crs: Crs) -> dict[str, np.ndarray]:
    """A crown's outline does not show its top, and a CSV has no shapes at all."""
    return dict(zip(("top_x", "top_y", "top_z"), (top / crs.to_metres).round(3).T))
