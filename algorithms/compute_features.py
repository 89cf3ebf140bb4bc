"""The computefeatures algorithm."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
from qgis.core import QgsFeatureSource, QgsGeometry, QgsProcessingParameterFeatureSource

from ..core.errors import FileError
from .support import compat
from .support.algorithm import STEPS, Algorithm
from .support.crs import input_crs, layer_crs
from .support.layers import all_features, as_number, point_geometries, write_layer
from .support.run import Run
from .support.tree_columns import feature_columns

_MATCHING_CROWNS = "choose the crowns that Segment crowns wrote with this cloud"


class ComputeFeatures(Algorithm):
    """Measures the shape, inner structure and brightness of each tree.

    The features are those of Reitberger et al. (2006): crown base height, a paraboloid on the crown's hull and the
    radius of ten layers; height percentiles and the share of points in each layer; and intensity by layer and overall.
    What cannot be computed for a tree is NULL.

    The input is a cloud from Segment crowns. Each tree is written at its top, or as its crown if the crowns are
    given. Next, run Classify species.
    """

    TITLE, GROUP = "4 Compute features", STEPS

    def initAlgorithm(self, configuration: object = None) -> None:
        self.add_input("Segmented cloud")
        crowns = QgsProcessingParameterFeatureSource("CROWNS", "Crowns", [compat.POLYGONS], optional=True)
        self.add(crowns, "Polygons with the same tree_id as the cloud.")
        self.add_crs()
        self.add_layer_output("OUTPUT", "Tree features", compat.ANY_GEOMETRY)
        self.add_counts(TREE_COUNT="Trees")

    def execute(self, run: Run) -> None:
        from ..core.survey.features import compute_features

        source, crowns = run.input_path(), run.value("Source", "CROWNS")
        crs = input_crs(run, source)
        if crowns is not None and crowns.fields().lookupField("tree_id") < 0:
            raise FileError(
                crowns.sourceName(),
                "has no field tree_id",
                _MATCHING_CROWNS,
            )
        table = compute_features(source, crs=crs, monitor=run.monitor.part(0, 0.9)).table
        if crowns is None:
            write_layer(
                run, "OUTPUT", compat.POINT, layer_crs(crs), point_geometries(table.top, crs), feature_columns(table)
            )
        else:
            geometries = _crowns_of(table.tree_id, crowns, run)
            if crowns.sourceCrs() == layer_crs(crs) or not crs.is_known:
                _require_over_tops(geometries, point_geometries(table.top, crs), crowns.sourceName())
            write_layer(run, "OUTPUT", crowns.wkbType(), crowns.sourceCrs(), geometries, feature_columns(table))
        run.results["TREE_COUNT"] = len(table.tree_id)


def _crowns_of(tree_id: np.ndarray, crowns: QgsFeatureSource, run: Run) -> list[QgsGeometry]:
    field, by_id = crowns.fields().lookupField("tree_id"), {}
    for crown in all_features(crowns, run.monitor.part(0.9, 0.95)):
        by_id[as_number(crown[field])] = crown.geometry()
    wanted = tree_id.tolist()
    if missing := sum(tree not in by_id for tree in wanted):
        run.monitor.warn(f"{missing:,} trees have no crown in {crowns.sourceName()} and are written without a shape.")
    if unused := len(by_id.keys() - set(wanted)):
        run.monitor.warn(f"Skipped {unused:,} crowns that have no points in the cloud.")
    return [by_id.get(tree, QgsGeometry()) for tree in wanted]


def _require_over_tops(crowns: list[QgsGeometry], tops: Iterable[QgsGeometry], name: str) -> None:
    over = [crown.boundingBox().intersects(top.boundingBox()) for crown, top in zip(crowns, tops) if not crown.isNull()]
    if 2 * sum(over) < len(over):
        raise FileError(name, "has its crowns elsewhere than the trees with the same tree_id", _MATCHING_CROWNS)
