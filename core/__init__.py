"""The science of FW Species, in metres and nanoseconds. Nothing here imports QGIS.

The whole public interface is one import away:

    from fw_species.core import map_species

    result = map_species("survey.laz")
    print(result.segmentation.trees.height, result.species.names)
"""

from __future__ import annotations

from importlib import import_module
from typing import Any

_NAMES_BY_MODULE = {
    "calibration.reference": "ReferenceArea",
    "calibration.settings": "CalibrationSettings",
    "crowns.settings": "EchoRaster SegmentationMethod SegmentationSettings",
    "crowns.trees": "Trees",
    "errors": "CancelledError ClusterError DamagedFileError FileError FwSpeciesError SurveyError UnwritableError",
    "features.catalogue": "Feature describe",
    "features.settings": "CrownBase FeatureGroup FeatureSettings TreeSource",
    "features.spectra": "Images",
    "features.table": "FeatureTable",
    "formats.crs": "Crs crs_from_wkt",
    "formats.trajectory": "Trajectory read_trajectory",
    "inventory.crowns": "Crowns",
    "inventory.sizes": "Sizes estimate_sizes",
    "monitor": "Monitor",
    "notes": "Notes",
    "reference.composition": "Composition CompositionKind",
    "reference.matching": "match_reference",
    "reference.outcome": "Matching",
    "reference.records": "MappedTrees Reference",
    "reference.settings": "MatchRule MatchSettings",
    "simulation.settings": "FlightSettings ForestSettings",
    "simulation.simulate": "Simulation simulate_forest",
    "species.accuracy": "Accuracy assess_accuracy",
    "species.clustering": "cluster_by_features cluster_species",
    "species.estimates": "Species",
    "species.fuzzy": "apply_fuzzy_rules",
    "species.flights": "point_density",
    "species.kinds": "estimate_kinds",
    "species.lessons": "Knowledge",
    "species.soft_training": "SoftTraining",
    "species.model": "Model apply_model",
    "species.model_file": "load_model save_model",
    "species.settings": "Balance Classifier FuzzyRules TrainingSettings",
    "species.stands": "Stands summarize_stands",
    "species.training": "Training",
    "survey.area": "Area",
    "survey.calibrate": "CalibrationSummary calibrate_intensity",
    "survey.chain": "SpeciesMap map_species",
    "survey.decompose": "DecompositionSummary decompose_waveforms",
    "survey.features": "FeatureSummary compute_features",
    "survey.heights": "HeightSummary normalize_heights",
    "survey.segment": "Segmentation StemMap detect_stems segment_crowns",
    "survey.sensors": "Sensor",
    "survey.settings": "EngineSettings",
    "survey.training": "train_classifier train_from_knowledge",
    "survey.tree_clouds": "CrownPolygons",
    "terrain.heights": "TerrainModel",
    "waveforms.settings": "DecompositionMethod DecompositionSettings",
}
_MODULE_OF = {name: module for module, names in _NAMES_BY_MODULE.items() for name in names.split()}
__all__ = sorted(_MODULE_OF)


def __getattr__(name: str) -> Any:
    """A name is imported when it is first used, so that QGIS can load the plugin and say which packages it lacks."""
    if name not in _MODULE_OF:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f".{_MODULE_OF[name]}", __name__), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
