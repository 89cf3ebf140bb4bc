"""The fields of the layers of crowns and features."""

from __future__ import annotations

import numpy as np

from ..crowns.crown_rule import RULE_FIELD
from ..crowns.field_names import COVER_FIELD
from ..crowns.growing_space import space_columns
from ..crowns.settings import EXTRAPOLATED_FIELD
from ..crs import Crs
from ..stored_findings import findings_column
from .features import FeatureSummary
from .stages.crowns import Segmentation


def tree_columns(segmentation: Segmentation) -> dict[str, np.ndarray]:
    trees = segmentation.trees
    columns = {
        "tree_id": trees.tree_id,
        "height": trees.height.astype(float).round(3),
        "layer": segmentation.layer,
        "crown_area": trees.crown_area.round(2),
        "points": trees.point_count,
        **_top_columns(trees.top, segmentation.crs),
    }
    if trees.is_extrapolated is not None:
        columns[EXTRAPOLATED_FIELD] = trees.is_extrapolated.astype(np.int64)
    if trees.growing_space is not None:
        columns |= space_columns(trees.growing_space)
    if segmentation.cover:
        columns[COVER_FIELD] = segmentation.cover.column(trees.top[:, :2].round(3))
    return columns | findings_column(segmentation.findings, len(trees.tree_id))


def feature_columns(features: FeatureSummary) -> dict[str, np.ndarray]:
    table = features.table
    return {
        "tree_id": table.tree_id,
        "points": table.point_count,
        **_top_columns(table.top, features.crs),
        **rule_column(features),
        **findings_column(features.findings, len(table.tree_id)),
        **table.columns,
    }


def rule_column(features: FeatureSummary) -> dict[str, np.ndarray]:
    """On every row, since that alone survives all formats, filters and merges."""
    rule = features.crown_rule
    return {RULE_FIELD: np.broadcast_to(np.array(rule), len(features.table.tree_id))} if rule else {}


def _top_columns(top: np.ndarray, crs: Crs) -> dict[str, np.ndarray]:
    """A crown's outline does not show its top, and a CSV has no shapes at all."""
    return dict(zip(("top_x", "top_y", "top_z"), (top / crs.to_metres).round(3).T))
