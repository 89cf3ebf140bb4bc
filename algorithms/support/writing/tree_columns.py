"""The fields of the tree layers."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
from qgis.core import QgsGeometry

from ....core.crowns.crown_rule import RULE_FIELD
from ....core.crowns.settings import EXTRAPOLATED_FIELD
from ....core.crs import Crs
from ..styles.fields import FIRST_FIELDS
from .layers import polygon_geometries
from .table_outputs import class_fields

if TYPE_CHECKING:
    from ....core.model.model import Model
    from ....core.species.estimates import Species
    from ....core.survey.chain import SpeciesMap
    from ....core.survey.features import FeatureSummary
    from ....core.survey.stages.crowns import Segmentation
    from ....core.training.from_shares import SoftTraining
    from ....core.training.from_stems import Training

_DIGITS = 4


def crown_geometries(segmentation: Segmentation) -> Iterator[QgsGeometry]:
    for corners, starts in segmentation.outlines.in_blocks():
        yield from polygon_geometries(np.split(corners, starts[1:]), segmentation.crs)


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
    return columns


def feature_columns(features: FeatureSummary) -> dict[str, np.ndarray]:
    table = features.table
    about = {"tree_id": table.tree_id, "points": table.point_count, **_top_columns(table.top, features.crs)}
    return about | rule_column(features) | table.columns


def rule_column(features: FeatureSummary) -> dict[str, np.ndarray]:
    """On every row, since that alone survives all formats, filters and merges."""
    rule = features.crown_rule
    return {RULE_FIELD: np.broadcast_to(np.array(rule), len(features.table.tree_id))} if rule else {}


def species_columns(species: Species) -> dict[str, np.ndarray]:
    chances, rows = species.probabilities.round(_DIGITS), np.arange(len(species.probabilities))
    # The likeliest class takes what rounding leaves, so that they still add up to 1.
    chances[rows, np.nan_to_num(species.probabilities).argmax(axis=1)] += 1 - chances.sum(axis=1)
    chances = chances.round(_DIGITS)
    columns = {"species": species.names, "probability": chances.max(axis=1)}
    columns |= dict(zip(class_fields("p_", species.classes), chances.T))
    if species.novelty is not None:
        columns |= {"unusual": species.unusual.astype(np.int64), "novelty": species.novelty.round(2)}
    if species.held_out is not None:
        columns["held_out"] = species.held_out
    return columns


def trained_columns(species: Species, training: Training | SoftTraining) -> dict[str, np.ndarray]:
    """Of the trees that have just taught the model."""
    columns = species_columns(species)
    # The model does not recognise trees whose features are the same.
    columns["held_out"][training.examples.rows] = training.held_out_names
    return columns | {"taught_by": np.broadcast_to(np.array(training.taught_by), len(species.probabilities))}


def map_columns(result: SpeciesMap, model: Model | None) -> dict[str, np.ndarray]:
    """All but the features, with the few that matter first. `model` is the one that was trained or given."""
    species = trained_columns(result.species, result.training) if result.training else species_columns(result.species)
    trees, sizes = tree_columns(result.segmentation), result.sizes.columns if result.sizes else {}
    columns = {"corrected": np.broadcast_to(np.array(""), len(trees["tree_id"]))} | species | trees | sizes
    if result.matching:
        from ....core.training.groups import grouped

        reference = result.matching.reference
        columns["ref_species"] = result.matching.for_trees(grouped(reference.species, model.groups if model else ()))
        if reference.plot is not None:
            columns["ref_plot"] = result.matching.for_trees(reference.plot)
    return {name: columns[name] for name in FIRST_FIELDS if name in columns} | columns | rule_column(result.features)


def _top_columns(top: np.ndarray, crs: Crs) -> dict[str, np.ndarray]:
    """A crown's outline does not show its top, and a CSV has no shapes at all."""
    return dict(zip(("top_x", "top_y", "top_z"), (top / crs.to_metres).round(3).T))
