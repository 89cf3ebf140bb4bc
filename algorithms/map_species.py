"""The mapspecies algorithm."""

from __future__ import annotations

import numpy as np
from qgis.core import (
    QgsProcessingParameterBoolean,
    QgsProcessingParameterFeatureSink,
    QgsProcessingParameterFeatureSource,
)

from ..core.crowns.settings import SegmentationSettings
from ..core.crs import Crs
from ..core.errors import FileError, FwSpeciesError
from ..core.features.subsets import image_bands
from ..core.field.column_names import SPECIES_NAMES
from ..core.field.field_data import FieldData
from ..core.field.matching.settings import MatchSettings
from ..core.field.settings import FieldSettings
from ..core.formats.cloud_sets import waveform_files
from ..core.survey.sensors import Sensor
from ..core.text import listed
from .support import compat
from .support.algorithm import WAVEFORM_FILES, WHOLE_CHAIN, Algorithm
from .support.parameters.engine_options import add_engine, start_engine
from .support.parameters.field_options import add_composition, add_field_design, add_reference
from .support.parameters.sensors import FURTHER_SENSORS, add_shift, add_wavelengths, wavelengths
from .support.parameters.size_options import add_size_errors, add_volume, note_size_errors, volume_function
from .support.parameters.survey_parameter import SurveyParameter
from .support.parameters.training_options import (
    add_accuracy,
    add_classifier,
    add_groups,
    add_model_output,
    add_share_error,
    add_species_choice,
    keeps_shares,
    note_accuracy,
    note_share_error,
    training_settings,
)
from .support.parameters.tree_points import add_building_choice, add_class_choices, add_crown_scale, with_chosen_points
from .support.reading.calibration_inputs import projected_trajectory
from .support.reading.crs import layer_crs, survey_crs
from .support.reading.field_data import field_settings, open_reference, read_composition, read_reference
from .support.reading.images import add_images, read_images
from .support.reading.polygons import read_area
from .support.reading.terrain_model import terrain_model
from .support.run import Run
from .support.writing.layers import crown_geometries, write_layer
from .support.writing.provenance import settings_of, software
from .support.writing.rasters import raster_destination, write_raster
from .support.writing.reports import write_report
from .support.writing.stand_summary import add_stand_pages, add_stands, read_stands, write_stands
from .support.writing.table_limits import add_feature_choice, features_fit


class MapSpecies(Algorithm):
    """Makes a map of single trees with their species and sizes, from waveforms or an ordinary point cloud.

    It decomposes the waveforms, calibrates intensity, segments crowns, computes features and classifies, each with its
    default settings. An ordinary cloud starts at calibration. The result has one crown polygon for each tree. With
    stands, it also gives their stems, basal area and volume per hectare.

    It learns species and diameters from a field reference, from plot tallies or a stand register, or from both, and
    tests them by cross-validation. With a model, it makes trees as the model's own were made and corrects the flight's
    gain; field data then test the model, or update it. With neither, a rule estimates conifer or broadleaf. Read the
    top of the report before you rely on the map.

    For a whole survey, give a folder or a virtual point cloud, and polygons if you want only a part of it. A stopped
    run goes on when it is started again. A second and third sensor add their wavelengths to what a model learns from.

    To change a step, run the steps one by one, or open the chain in the graphical modeler from Plugins, FW Species.
    """

    TITLE, GROUP = "Map species", WHOLE_CHAIN

    def initAlgorithm(self, configuration: object = None) -> None:
        self.add_input("Waveforms or point cloud", WAVEFORM_FILES)
        self.add_crs()
        self.add_target_crs()
        add_reference(self, "Field reference", optional=True)
        add_composition(self)
        add_groups(self)
        self.add_model_input("From an earlier run on a survey like this one.")
        self.add(
            QgsProcessingParameterBoolean("UPDATE_MODEL", "Update the model with the field data", False, True),
            "Otherwise they test it. A few dozen new stems are enough.",
        )
        add_stands(self, optional=True)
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
            "Only when a model is trained, without a factor above, and if it also helps in cross-validation.",
            advanced=True,
        )
        add_class_choices(self)
        add_classifier(self, advanced=True)
        add_species_choice(self)
        add_field_design(self)
        add_volume(self)
        add_feature_choice(self)
        self.add_terrain_model(advanced=True)
        self.add_trajectory(advanced=True)
        add_engine(self)
        self.add_layer_output("OUTPUT", "Trees", compat.POLYGONS)
        self.add_report()
        self.add(
            QgsProcessingParameterFeatureSink("STAND_SUMMARY", "Stand summary", compat.POLYGONS, None, True, False)
        )
        add_stand_pages(self, "STAND_REPORT", by_default=False)
        add_model_output(self, "OUTPUT_MODEL", optional=True)
        self.add_raster_output("CHM", "Canopy height model", by_default=False)
        self.add_cloud_output("Segmented cloud", "CLOUD")
        self.add_counts(TREE_COUNT="Trees", MATCHED_COUNT="Trees that found a stem of the reference")
        add_accuracy(self)
        add_share_error(self)
        add_size_errors(self)
        self.add_verdict("Whether the trees passed all checks, and the data suit the method or model")
        self.add_findings()

    def execute(self, run: Run) -> None:
        from ..core.formats.sources import flight_year, is_simulated
        from ..core.model.model_file import load_model, save_model
        from ..core.reports.sections import chain_sections, settings_section
        from ..core.survey.chain import map_species

        _check_field_data(run)
        source, canopy_path, report = run.input_path(), raster_destination(run, "CHM"), run.output_path("REPORT")
        files = waveform_files(source)
        crs = survey_crs(run, files)
        scale = run.number("CROWN_SCALE") if run.is_set("CROWN_SCALE") else SegmentationSettings.crown_scale
        stands, model = read_stands(run, crs), load_model(run.input_path("MODEL")) if run.is_set("MODEL") else None
        settings = field_settings(run, flight_year=flight_year(files))
        result = map_species(
            source,
            run.cloud_path("CLOUD") if run.is_set("CLOUD") else None,
            reference=_read_reference(run, crs, settings) if run.is_set("REFERENCE") else None,
            composition=read_composition(run, crs, settings),
            model=model,
            update_model=run.value("Boolean", "UPDATE_MODEL"),
            area=read_area(run, crs),
            images=read_images(run, crs, set(map(image_bands, model.features if model else ()))),
            further_sensors=_further_sensors(run, crs),
            wavelengths=wavelengths(run),
            estimate_shift=run.value("Boolean", "ESTIMATE_SHIFT"),
            match_settings=MatchSettings(max_shift=run.number("MAX_SHIFT")),
            training_settings=training_settings(run),
            explain=report is not None,
            keep_shares=keeps_shares(run),
            segmentation_settings=with_chosen_points(run, SegmentationSettings(crown_scale=scale)),
            check_crown_size=run.value("Boolean", "CHECK_CROWN_SIZE") and not run.is_set("CROWN_SCALE"),
            volume=volume_function(run),
            trajectory=projected_trajectory(run, crs),
            terrain_model=terrain_model(run, crs),
            crs=crs,
            engine=start_engine(run),
            monitor=run.monitor.part(0, 0.9),
        )
        run.notes.inherit(result.findings)
        columns = result.columns
        features = result.feature_columns
        if features_fit(run, len(features), len(columns)):
            columns |= features
        write_layer(run, "OUTPUT", compat.POLYGON, layer_crs(crs), crown_geometries(result.segmentation), columns)
        write_raster(run, canopy_path, result.segmentation.canopy_height, crs)
        if result.training and (model_path := run.output_path("OUTPUT_MODEL")):
            save_model(result.training.model, model_path)
        if stands:
            are_estimates = result.model is None
            cautions = ["The species are estimates: no field data trained them."] if are_estimates else []
            write_stands(run, stands, result.trees, ("STAND_SUMMARY", "STAND_REPORT"), source.name, cautions)
        if report:
            subject = source.name + ", a simulated forest" * is_simulated(files)
            appendix = settings_section(settings_of(run), software())
            write_report(run, "Tree species map", subject, lambda: chain_sections(result, appendix), has_verdict=True)
        if result.matching or result.shares:
            note_accuracy(run, result.accuracy)
            note_share_error(run, result.shares)
        note_size_errors(run, result.sizes.model if result.sizes else None)
        if result.matching:
            run.results["MATCHED_COUNT"] = int(np.sum(result.matching.stem_tree >= 0))
        run.results["TREE_COUNT"] = result.trees.count


def _read_reference(run: Run, crs: Crs, settings: FieldSettings) -> FieldData:
    table = open_reference(run)
    if table.choose(run.string("SPECIES_FIELD"), SPECIES_NAMES) is None:
        raise FileError(table.name, "has no field named like species", f"choose it among {listed(table.names, 20)}")
    return read_reference(run, table, crs, settings)


def _further_sensors(run: Run, crs: Crs) -> list[Sensor]:
    paths = (run.input_path(f"INPUT_{number}") for number in FURTHER_SENSORS if run.is_set(f"INPUT_{number}"))
    return [Sensor(path, crs=survey_crs(run, waveform_files(path), crs)) for path in paths]


def _check_field_data(run: Run) -> None:
    has_field_data = run.is_set("REFERENCE") or run.is_set("COMPOSITION")
    is_only_tested = run.is_set("MODEL") and not run.value("Boolean", "UPDATE_MODEL")
    if run.is_set("OUTPUT_MODEL") and (is_only_tested or not has_field_data):
        raise FwSpeciesError(
            "A model is trained only from a field reference or a composition, and beside a model only with "
            "UPDATE_MODEL; give those, or skip that output."
        )
    if run.is_set("SPECIES_FIELD") and not has_field_data:
        raise FwSpeciesError("A species field is chosen, but no field reference; give the table that holds it.")
