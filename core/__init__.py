"""The science of FW Species, in metres and nanoseconds. Nothing here imports QGIS.

The whole public interface is one import away:

    from fw_species.core import map_species

    result = map_species("survey.laz")
    print(result.trees.height, result.trees.species)
"""

from __future__ import annotations

from importlib import import_module
from typing import Any

from .released_paths import install_finder

install_finder()

_NAMES_BY_MODULE = {
    "calibration.reference": "ReferenceArea",
    "calibration.settings": "CalibrationSettings",
    "crowns.released_types": "Crowns MappedTrees",
    "crowns.settings": "EchoRaster SegmentationMethod SegmentationSettings",
    "crowns.survey_cover": "SurveyCover",
    "crowns.tree_table": "Mixture TreeTable",
    "crowns.trees": "Trees",
    "crs": "Crs crs_from_wkt",
    "errors": "CancelledError ClusterError DamagedFileError FileError FwSpeciesError SurveyError UnwritableError",
    "features.catalogue": "Feature describe",
    "features.settings": "CrownBase FeatureGroup FeatureSettings TreeSource",
    "features.spectra": "Images",
    "features.table": "FeatureTable",
    "field.field_data": "CompositionKind FieldData Plots Shares Stems",
    "field.matching.match": "match_reference",
    "field.matching.outcome": "Matching",
    "field.matching.settings": "MatchRule MatchSettings",
    "field.reader": "read_field_data",
    "field.released_types": "Composition Reference",
    "field.settings": "DeadTrees FieldSettings Layout",
    "findings": "Finding Severity",
    "formats.trajectory": "Trajectory read_trajectory",
    "inventory.basis": "Basis",
    "inventory.quantities": "Quantity",
    "inventory.size_model": "SizeModel",
    "inventory.sizes": "Sizes estimate_sizes",
    "inventory.stands": "Stands estimate_stands summarize_stands",
    "inventory.stock": "Stock",
    "inventory.stock_rasters": "StockRasters map_stock",
    "inventory.volume": "VolumeFunction by_form_factor",
    "model.applying": "apply_model",
    "model.model": "Model",
    "model.model_file": "load_model save_model",
    "monitor": "Monitor",
    "notes": "Notes",
    "reports.plan.writing": "write_plan",
    "simulation.settings": "FlightSettings ForestSettings",
    "simulation.simulate": "Simulation simulate_forest",
    "species.clustering": "cluster_by_features cluster_species",
    "species.estimates": "Species",
    "species.flights": "point_density",
    "species.fuzzy": "apply_fuzzy_rules",
    "species.leaf_types": "LeafTypeRule estimate_kinds",
    "species.settings": "Balance Classifier ComparedClassifier ComparisonSettings FuzzyRules TrainingSettings",
    "survey.area": "Area",
    "survey.calibrate": "CalibrationSummary calibrate_intensity",
    "survey.chain": "map_species",
    "survey.decompose": "DecompositionSummary decompose_waveforms",
    "survey.features": "FeatureSummary compute_features",
    "survey.heights": "HeightSummary normalize_heights",
    "survey.pulses": "Samples Waveforms read_waveforms",
    "survey.segment": "Segmentation StemMap detect_stems segment_crowns",
    "survey.sensors": "Sensor",
    "survey.settings": "EngineSettings",
    "survey.species_map": "SpeciesMap",
    "survey.stages.structure": "CanopyStructure",
    "survey.structure": "canopy_structure",
    "survey.tree_clouds": "CrownPolygons",
    "terrain.heights": "TerrainModel",
    "training.comparison": "Comparison SetResult compare_features",
    "training.from_shares": "SoftTraining",
    "training.from_stems": "Training",
    "training.share_errors": "ShareErrors",
    "training.train": "train_classifier train_from_knowledge",
    "training.training_labels": "Knowledge",
    "validation.accuracy": "Accuracy assess_accuracy",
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
