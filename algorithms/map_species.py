"""The mapspecies algorithm."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from qgis.core import QgsProcessingParameterBoolean, QgsProcessingParameterFeatureSource

from ..core.crowns.settings import SegmentationSettings
from ..core.errors import FwSpeciesError
from ..core.formats.cloud_sets import waveform_files
from ..core.formats.crs import Crs
from ..core.reference.settings import MatchSettings
from ..core.survey.sensors import Sensor
from .support import compat
from .support.algorithm import WAVEFORM_FILES, WHOLE_CHAIN, Algorithm
from .support.parameters.engine_options import add_engine, start_engine
from .support.parameters.sensors import FURTHER_SENSORS, add_shift, add_wavelengths, wavelengths
from .support.parameters.survey_parameter import SurveyParameter
from .support.parameters.training_options import (
    add_accuracy,
    add_classifier,
    add_model_output,
    note_accuracy,
    training_settings,
)
from .support.parameters.tree_points import add_building_choice, add_class_choices, add_crown_scale, with_chosen_points
from .support.reading.calibration_inputs import projected_trajectory
from .support.reading.crs import layer_crs, shared_crs
from .support.reading.field_reference import add_reference, read_reference
from .support.reading.images import add_images, read_images
from .support.reading.polygons import read_area
from .support.reading.terrain_model import terrain_model
from .support.run import Run
from .support.writing.layers import write_layer
from .support.writing.provenance import settings_of, software
from .support.writing.rasters import raster_destination, write_raster
from .support.writing.table_limits import features_fit
from .support.writing.tree_columns import crown_geometries, rule_column, species_columns, tree_columns

if TYPE_CHECKING:
    from ..core.survey.chain import SpeciesMap


class MapSpecies(Algorithm):
    """Makes a map of single trees with their species, from waveforms or an ordinary point cloud.

    It decomposes the waveforms, calibrates intensity, segments crowns, computes features and classifies, each with its
    default settings. An ordinary cloud starts at calibration. The result has one crown polygon for each tree, with its
    height, canopy layer, species and features.

    With a field reference, it checks the size of the crowns, learns the species from the stems, and reports the
    accuracy on plots held out. With a model, it makes trees as the model's own were made, and a reference then tests
    it. With neither, clustering estimates conifer or broadleaf. Read the report's warnings before you rely on the map.

    For a whole survey, give a folder or a virtual point cloud, and polygons if you want only a part of it. A stopped
    run goes on when it is started again. A second and third sensor add their wavelengths to what a model learns from.

    To change a step, run the steps one by one, or open the chain in the graphical modeler from Plugins, FW Species.
    """

    TITLE, GROUP = "Map species", WHOLE_CHAIN

    def initAlgorithm(self, configuration: object = None) -> None:
        self.add_input("Waveforms or point cloud", WAVEFORM_FILES)
        self.add_crs()
        add_reference(self, "Field reference", optional=True)
        self.add_model_input("From an earlier run on a survey like this one.")
        self.add(
            QgsProcessingParameterFeatureSource("AREA", "Map only within", [compat.POLYGONS], optional=True),
            "A tree counts if its top lies inside. Files that lie elsewhere are not read.",
        )
        add_images(self)
        add_building_choice(self, optional=True)
        for number, word in FURTHER_SENSORS.items():
            label = f"{word} sensor's waveforms or cloud"
            self.add(SurveyParameter(f"INPUT_{number}", label, WAVEFORM_FILES, optional=True), advanced=True)
        add_wavelengths(self, advanced=True)
        add_shift(self, optional=True)
        add_crown_scale(self, None)
        self.add(
            QgsProcessingParameterBoolean("CHECK_CROWN_SIZE", "Correct the crown size by the reference", True, True),
            "Only when a model is trained, without a factor above, and if it also helps on plots held out.",
            advanced=True,
        )
        add_class_choices(self)
        add_classifier(self, advanced=True)
        self.add_terrain_model(advanced=True)
        self.add_trajectory(advanced=True)
        add_engine(self)
        self.add_layer_output("OUTPUT", "Trees", compat.POLYGONS)
        self.add_report()
        add_model_output(self, "OUTPUT_MODEL", optional=True)
        self.add_raster_output("CHM", "Canopy height model", by_default=False)
        self.add_cloud_output("Segmented cloud", "CLOUD")
        self.add_counts(TREE_COUNT="Trees", MATCHED_COUNT="Trees that found a stem of the reference")
        add_accuracy(self)
        self.add_verdict("Whether the trees passed all checks, and the data suit the method or model")

    def execute(self, run: Run) -> None:
        from ..core.formats.sources import is_simulated
        from ..core.reports.page import write_page
        from ..core.reports.sections import chain_sections, settings_section
        from ..core.species.model_file import load_model, save_model
        from ..core.survey.chain import map_species

        if run.is_set("OUTPUT_MODEL") and (run.is_set("MODEL") or not run.is_set("REFERENCE")):
            raise FwSpeciesError("A model is trained only from a field reference without a model; skip that output.")
        if run.is_set("SPECIES_FIELD") and not run.is_set("REFERENCE"):
            raise FwSpeciesError("A species field is chosen, but no field reference; give the table that holds it.")
        source, canopy_path, report = run.input_path(), raster_destination(run, "CHM"), run.output_path("REPORT")
        files = waveform_files(source)
        crs = shared_crs(run, files)
        scale = run.number("CROWN_SCALE") if run.is_set("CROWN_SCALE") else SegmentationSettings.crown_scale
        result = map_species(
            source,
            run.output_path("CLOUD"),
            reference=read_reference(run, crs, needs_species=True).records if run.is_set("REFERENCE") else None,
            model=load_model(run.input_path("MODEL")) if run.is_set("MODEL") else None,
            area=read_area(run, crs),
            images=read_images(run, crs),
            further_sensors=_further_sensors(run, crs),
            wavelengths=wavelengths(run),
            estimate_shift=run.value("Boolean", "ESTIMATE_SHIFT"),
            match_settings=MatchSettings(max_shift=run.number("MAX_SHIFT")),
            training_settings=training_settings(run),
            explain=report is not None,
            segmentation_settings=with_chosen_points(run, SegmentationSettings(crown_scale=scale)),
            check_crown_size=run.value("Boolean", "CHECK_CROWN_SIZE") and not run.is_set("CROWN_SCALE"),
            trajectory=projected_trajectory(run, crs),
            terrain_model=terrain_model(run, crs),
            crs=crs,
            engine=start_engine(run),
            monitor=run.monitor.part(0, 0.9),
        )
        columns = _columns(run, result)
        write_layer(run, "OUTPUT", compat.POLYGON, layer_crs(crs), crown_geometries(result.segmentation), columns)
        write_raster(run, canopy_path, result.segmentation.canopy_height, crs)
        if result.training and (model_path := run.output_path("OUTPUT_MODEL")):
            save_model(result.training.model, model_path)
        if report:
            write_page(
                report,
                "Tree species map",
                source.name + ", a simulated forest" * is_simulated(files),
                [*chain_sections(result), settings_section(settings_of(run), software())],
            )
        if result.matching and result.accuracy:
            note_accuracy(run, result.accuracy)
            run.results["MATCHED_COUNT"] = int(np.sum(result.matching.stem_tree >= 0))
        run.results.update(TREE_COUNT=len(columns["tree_id"]), SUPPORTED=result.species.supported)


def _further_sensors(run: Run, crs: Crs) -> list[Sensor]:
    paths = (run.input_path(f"INPUT_{number}") for number in FURTHER_SENSORS if run.is_set(f"INPUT_{number}"))
    return [Sensor(path, crs=shared_crs(run, waveform_files(path), crs)) for path in paths]


def _columns(run: Run, result: SpeciesMap) -> dict[str, np.ndarray]:
    columns = tree_columns(result.segmentation) | species_columns(result.species)
    if result.matching:
        columns["ref_species"] = result.matching.for_trees(result.matching.reference.species)
    if result.training:
        # The model does not recognise trees whose features are the same.
        columns["held_out"][result.training.examples.rows] = result.training.held_out_names
    columns |= rule_column(result.features)
    features = {name: values for name, values in result.features.table.columns.items() if name not in columns}
    return columns | features if features_fit(run, len(features), len(columns)) else columns
