"""The mapspecies algorithm."""

from __future__ import annotations

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING
from urllib.parse import quote

import numpy as np
from qgis.core import (
    QgsProcessingParameterBoolean,
    QgsProcessingParameterFeatureSource,
)

from ..core.crowns.settings import SegmentationSettings
from ..core.crs import Crs
from ..core.errors import FileError, FwSpeciesError
from ..core.features.subsets import image_bands
from ..core.field.field_data import FieldData
from ..core.field.matching.settings import MatchSettings
from ..core.field.settings import FieldSettings
from ..core.formats.cloud_sets import waveform_files
from ..core.survey.sensors import Sensor
from ..core.text import listed
from .support import compat
from .support.algorithm import WAVEFORM_FILES, WHOLE_CHAIN, Algorithm
from .support.dialogs import TABLE_OPTIONS
from .support.parameters.engine_options import add_engine, start_engine
from .support.parameters.field_options import add_field_data
from .support.parameters.sensors import FURTHER_SENSORS, add_shift, add_wavelengths, wavelengths
from .support.parameters.size_options import (
    add_size_errors,
    add_volume,
    biomass_function,
    note_size_errors,
    volume_function,
)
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
from .support.reading.field_data import (
    field_settings,
    read_stems_and_plots,
)
from .support.reading.images import add_images, read_images
from .support.reading.polygons import read_area
from .support.reading.terrain_model import terrain_model
from .support.run import Run
from .support.writing.inventory import (
    StandLayer,
    add_plan_outputs,
    add_stands,
    open_stands,
    plan_line,
    stand_layer,
    sum_stands,
    title_of,
    write_plans,
    write_stands,
)
from .support.writing.layers import crown_geometries, write_layer
from .support.writing.provenance import settings_of, software
from .support.writing.rasters import raster_destination, write_raster
from .support.writing.reports import write_report
from .support.writing.table_limits import add_feature_choice, features_fit

if TYPE_CHECKING:
    from ..core.inventory.stands import Stands
    from ..core.survey.species_map import SpeciesMap

_FOR_SCRIPTS = """
TARGET_CRS TRAJECTORY_CRS ESTIMATE_SHIFT MAX_SHIFT STOOL_DISTANCE POOL_BELOW CHECK_CROWN_SIZE KEEP_CLASSES CLASSIFIER
BALANCE FORM_FACTOR BIOMASS_EXPRESSION ALL_COVERED WORK_FOLDER SCHEDULER STAND_REPORT TOTALS CHM CLOUD
"""
_PLANS = ("STAND_SUMMARY", "PLAN", "STAND_REPORT", "WORKBOOK", "TOTALS")


class MapSpecies(Algorithm):
    """Makes a map of single trees with their species and sizes, and a stand inventory with a plan to print.

    Give waveforms or an ordinary point cloud: one file, a folder or a virtual point cloud. Give field data too: plot
    tallies, stems with their positions, or a stand register. They teach the species and the sizes, and test both by
    cross-validation. Without them, a rule estimates conifer or broadleaf, and sizes are rough.

    With stands, each gets its stems, basal area, volume and biomass per hectare, and a page in the plan. Without them,
    the plan is of all surveyed ground. Read the top of the report before you rely on the result.

    A model from an earlier run can take the place of the field data, which then test or update it. A stopped run goes
    on when it is started again.

    If a field table is misread, run Prepare field data on it first. To change a step, or to keep the cloud or the
    canopy model, run the steps one by one, or open a chain from Plugins, FW Species.
    """

    TITLE, GROUP = "Map species", WHOLE_CHAIN
    IN_VIEW = ("INPUT", "CRS", "REFERENCE", "PLOTS", "STANDS", "MODEL")
    HIDDEN = TABLE_OPTIONS.union(_FOR_SCRIPTS.split())

    def declare(self) -> None:
        self.add_input("Waveforms or point cloud", WAVEFORM_FILES)
        self.add_crs()
        self.add_target_crs()
        add_field_data(self)
        add_groups(self)
        add_stands(self)
        self.add_model_input("From an earlier run on a survey like this one.")
        self.add(
            QgsProcessingParameterBoolean("UPDATE_MODEL", "Update the model with the field data", False, True),
            "Otherwise they test it. A few dozen new stems are enough.",
        )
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
        add_volume(self)
        add_feature_choice(self)
        self.add_terrain_model(advanced=True)
        self.add_trajectory(advanced=True)
        add_engine(self)
        self.add_layer_output("OUTPUT", "Trees", compat.POLYGONS)
        self.add_report()
        self.add_layer_output("STAND_SUMMARY", "Stand summary", compat.POLYGONS)
        add_plan_outputs(self, "STAND_REPORT", with_page=False)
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
        from ..core.reports.summary import summary_of_run
        from ..core.survey.chain import map_species

        _check_field_data(run)
        source, canopy_path, report = run.input_path(), raster_destination(run, "CHM"), run.output_path("REPORT")
        files = waveform_files(source)
        crs = survey_crs(run, files)
        scale = run.number("CROWN_SCALE") if run.is_set("CROWN_SCALE") else SegmentationSettings.crown_scale
        stand_polygons = stand_layer(run, open_stands(run), crs)
        model = load_model(run.input_path("MODEL")) if run.is_set("MODEL") else None
        year = flight_year(files)
        reference, composition = _field_data(run, crs, field_settings(run, flight_year=year))
        result = map_species(
            source,
            run.cloud_path("CLOUD") if run.is_set("CLOUD") else None,
            reference=reference,
            composition=composition,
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
            biomass=biomass_function(run),
            trajectory=projected_trajectory(run, crs),
            terrain_model=terrain_model(run, crs),
            crs=crs,
            engine=start_engine(run),
            monitor=run.monitor.part(0, 0.9).in_detail(),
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
        subject = source.name + ", a simulated forest" * is_simulated(files)
        survey = subject + (f", flown in {int(year)}" if year else "")
        stands = _write_inventory(run, stand_polygons, result, survey)
        summary = summary_of_run(result, stands, survey, run.findings)
        run.summary += [f"{label} {text}" for label, text in summary.lines] + plan_line(run)
        if report:
            appendix = settings_section(settings_of(run), software())
            sections = partial(chain_sections, result, appendix, summary, _links(run))
            write_report(run, "Tree species map", subject, sections, has_verdict=True)
        if result.matching or result.shares:
            note_accuracy(run, result.accuracy)
            note_share_error(run, result.shares)
        note_size_errors(run, result.sizes.model if result.sizes else None)
        if result.matching:
            run.results["MATCHED_COUNT"] = int(np.sum(result.matching.stem_tree >= 0))
        run.results["TREE_COUNT"] = result.trees.count


def _field_data(run: Run, crs: Crs, settings: FieldSettings) -> tuple[FieldData | None, FieldData | None]:
    from ..core.survey.species_step import is_stock_only

    reference, composition = read_stems_and_plots(run, crs, settings)
    if reference and "species" not in reference.columns and not reference.has_diameters:
        headings = listed(list(reference.uses), 20)
        raise FileError(reference.name, "has no field named like species", f"choose SPECIES_FIELD among {headings}")
    given = [one for one in (reference, composition) if one]
    if run.is_set("OUTPUT_MODEL") and not run.is_set("MODEL") and is_stock_only(given, training_settings(run)):
        raise FwSpeciesError(
            "A model needs from 2 to 100 species, and the field data have fewer or more. Give SPECIES_GROUPS, or skip "
            "OUTPUT_MODEL; the stock needs no species."
        )
    return reference, composition


def _write_inventory(run: Run, layer: StandLayer | None, result: SpeciesMap, survey: str) -> Stands:
    from ..core.reports.summary import remarks_for_plan

    is_wanted = layer is not None or any(map(run.is_set, _PLANS))
    # Otherwise the sums are only for the first lines of the report.
    stands = sum_stands(run, layer, result.trees, run.monitor.in_detail() if is_wanted else run.monitor.muted())
    if run.is_set("STAND_SUMMARY"):
        write_stands(run, "STAND_SUMMARY", layer, stands, result.trees)
    title = title_of(layer.table.title if layer else run.input_path().name)
    write_plans(run, "STAND_REPORT", stands, result.trees, title, remarks_for_plan(result, survey))
    return stands


def _links(run: Run) -> dict[str, str]:
    """From the report to the plans, by their labels. They stay right if the files are passed on together."""
    report, links = Path(run.results["REPORT"]), {}
    for name in ("PLAN", "STAND_REPORT", "WORKBOOK"):
        if name in run.results:
            path = Path(run.results[name]).absolute()
            is_beside = path.parent == report.absolute().parent
            links[run.algorithm.parameterDefinition(name).description()] = (
                quote(path.name) if is_beside else path.as_uri()
            )
    return links


def _further_sensors(run: Run, crs: Crs) -> list[Sensor]:
    paths = (run.input_path(f"INPUT_{number}") for number in FURTHER_SENSORS if run.is_set(f"INPUT_{number}"))
    return [Sensor(path, crs=survey_crs(run, waveform_files(path), crs)) for path in paths]


def _check_field_data(run: Run) -> None:
    has_field_data = run.is_set("REFERENCE") or run.is_set("COMPOSITION")
    is_only_tested = run.is_set("MODEL") and not run.value("Boolean", "UPDATE_MODEL")
    if run.is_set("OUTPUT_MODEL") and (is_only_tested or not has_field_data):
        raise FwSpeciesError(
            "A model is trained only from field data, and beside a model only with UPDATE_MODEL; give those, or skip "
            "OUTPUT_MODEL."
        )
    if run.is_set("SPECIES_FIELD") and not has_field_data:
        raise FwSpeciesError("A species field is chosen, but no field data; give the table that holds it.")
