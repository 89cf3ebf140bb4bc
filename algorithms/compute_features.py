"""The computefeatures algorithm."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from qgis.core import (
    QgsProcessingParameterBoolean,
    QgsProcessingParameterEnum,
    QgsProcessingParameterFeatureSource,
    QgsProcessingParameterField,
    QgsProcessingParameterString,
)

from ..core.crs import Crs
from ..core.features.settings import (
    PAPER_BIN_COUNTS,
    PAPER_RADII,
    CrownBase,
    FeatureGroup,
    FeatureSettings,
    TreeSource,
)
from ..core.formats.cloud_sets import cloud_files, waveform_files
from .support import compat
from .support.algorithm import CLOUD_FILES, STEPS, WAVEFORM_FILES, Algorithm
from .support.parameters.engine_options import add_engine, start_engine
from .support.parameters.options import typed_numbers
from .support.parameters.sensors import FURTHER_SENSORS, add_shift, add_wavelengths, wavelengths
from .support.parameters.survey_parameter import SurveyParameter
from .support.reading.crown_layer import CrownLayer
from .support.reading.crs import layer_crs, projected_for, shared_crs
from .support.reading.images import add_images, read_images
from .support.reading.sources import open_source
from .support.reading.terrain_model import terrain_model
from .support.run import Run
from .support.writing.layers import point_geometries, write_joined, write_layer
from .support.writing.reserved_names import note_reserved_names
from .support.writing.table_limits import check_fields_fit, check_names_fit

if TYPE_CHECKING:
    from ..core.survey.features import FeatureSummary
    from ..core.survey.sensors import Sensor

GROUP_TITLES = (
    "Reitberger 2006: crown shape and layers",
    "Hollaus 2009: echo width and cross-section",
    "Litkey 2007: top shape and structure",
    "Amiri 2019: returns, histograms and bag of words",
    "Korpela 2023: crown envelope and raw waveforms",
    "Further: top, relative shape, brightness and branches",
    "In the canopy: local brightness, echo gaps, penetration, Deviation and colour",
)


class ComputeFeatures(Algorithm):
    """Measures the shape, inner structure, brightness and waveforms of each tree.

    By default it computes every group of features that the input supports. What cannot be computed for a tree is NULL.
    Give the waveform file that the cloud came from to add the features of the raw waveforms. Images add each crown's
    spectrum.

    The input is a cloud from Segment crowns, or a folder of such clouds. Crown polygons or a tree number from another
    program can stand in for that step. Each tree is written at its top, or as its crown if crowns are given.

    Further wavelengths are the clouds and waveforms of a second and third sensor, or the scanner channels of one file.
    Next, run Classify species.
    """

    TITLE, GROUP = "4 Compute features", STEPS

    def declare(self) -> None:
        usual = FeatureSettings()
        self.add_input(
            "Segmented cloud",
            CLOUD_FILES,
            "One file, a loaded layer, or a folder or virtual point cloud whose files share one numbering.",
        )
        self.add(SurveyParameter("WAVEFORMS", "Waveforms", WAVEFORM_FILES, optional=True))
        self.add(
            QgsProcessingParameterFeatureSource("CROWNS", "Crowns", [compat.POLYGONS], optional=True),
            "Those of Segment crowns, or another program's. Their fields are kept.",
        )
        self.add(
            QgsProcessingParameterEnum(
                "GROUPS", "Only these feature groups", GROUP_TITLES, allowMultiple=True, optional=True
            ),
            "By default all that the input supports.",
        )
        add_images(self)
        add_wavelengths(self)
        self.add_crs()
        for number, word in FURTHER_SENSORS.items():
            for name, what, files in (("INPUT", "cloud", CLOUD_FILES), ("WAVEFORMS", "waveforms", WAVEFORM_FILES)):
                label = f"{word} sensor's {what}"
                self.add(
                    SurveyParameter(f"{name}_{number}", label, files, optional=True),
                    advanced=True,
                )
        add_shift(self)
        sources = ("Automatic", "The cloud's tree numbers", "The crown polygons")
        self.add_choice("TREES_FROM", "What defines a tree", sources, usual.tree_source, advanced=True)
        self.add(
            QgsProcessingParameterString("TREE_ATTRIBUTE", "Attribute that numbers the trees", optional=True),
            "By default tree_id, treeID, crown_id, segment_id or ClusterID.",
            advanced=True,
        )
        self.add(
            QgsProcessingParameterField(
                "CROWN_ID_FIELD", "Field that numbers the crowns", None, "CROWNS", optional=True
            ),
            "By default one with such a name, or else the crowns' order.",
            advanced=True,
        )
        hint = "By default 2 m for another program's trees, and no limit for tree_id."
        self.add_number("MIN_HEIGHT", "Lowest tree point (m)", None, (0, 100), hint)
        self.add_terrain_model("For a cloud without HeightAboveGround; else the ground is found.", advanced=True)
        hint = "Another number than 10 adds Reitberger's layer features for that many."
        self.add_number("LAYERS", "Height layers", usual.layers, (1, 100), hint)
        bases = ("40 % of the height below the top", "Estimated for each tree")
        self.add_choice("CROWN_BASE", "Base of the crown envelope", bases, usual.crown_base, advanced=True)
        for name, label, values in (
            ("RADII", "radii (m)", usual.radii),
            ("BIN_COUNTS", "bin counts", usual.bin_counts),
        ):
            default = "; ".join(f"{value:g}" for value in values)
            self.add(QgsProcessingParameterString(name, f"Bag of words: {label}", default), advanced=True)
        self.add(
            QgsProcessingParameterBoolean("FULL_GRID", "Bag of words: the paper's full grid", False),
            "15 radii and 2 to 14 bins make 12,480 fields, which need FlatGeobuf (.fgb) as the format.",
            advanced=True,
        )
        add_engine(self)
        self.add_layer_output("OUTPUT", "Tree features", compat.ANY_GEOMETRY)
        self.add_counts(TREE_COUNT="Trees", FEATURE_COUNT="Features")
        self.add_verdict("Whether the trees passed all checks")
        self.add_findings()

    def execute(self, run: Run) -> None:
        from ..core.survey.features import compute_features

        source, settings = run.input_path(), _settings(run)
        polygons = open_source(run, "CROWNS") if run.is_set("CROWNS") else None
        crs = shared_crs(run, cloud_files(source))
        if run.is_set("WAVEFORMS"):
            crs = projected_for(run, waveform_files(run.input_path("WAVEFORMS")), crs)
        crowns = CrownLayer(run, polygons, run.value("String", "CROWN_ID_FIELD")) if polygons is not None else None

        def check_names(names: Sequence[str]) -> None:
            kept = crowns.kept_fields(names, by_polygons=False).values() if crowns else ()
            check_fields_fit(run, "OUTPUT", len(names) + len(kept) + 7)
            check_names_fit(run, "OUTPUT", names)

        result = compute_features(
            source,
            settings,
            waveforms=_given(run, "WAVEFORMS"),
            further_sensors=_further_sensors(run, crs),
            crowns=crowns.polygons(crs) if crowns else None,
            images=read_images(run, crs),
            terrain_model=terrain_model(run, crs),
            check_names=check_names,
            crs=crs,
            engine=start_engine(run),
            monitor=run.monitor.part(0.02, 0.85),
        )
        run.notes.inherit(result.findings)
        _write(run, result, crowns)
        run.results.update(TREE_COUNT=len(result.table.tree_id), FEATURE_COUNT=len(result.table.names))


def _settings(run: Run) -> FeatureSettings:
    full = run.value("Boolean", "FULL_GRID")
    return FeatureSettings(
        groups=tuple(map(FeatureGroup, run.value("Enums", "GROUPS"))) if run.is_set("GROUPS") else (),
        layers=run.value("Int", "LAYERS"),
        radii=PAPER_RADII if full else typed_numbers(run, "RADII", "0.5; 1; 1.5"),
        bin_counts=PAPER_BIN_COUNTS if full else tuple(map(int, typed_numbers(run, "BIN_COUNTS", "3; 5", whole=True))),
        crown_base=CrownBase(run.value("Enum", "CROWN_BASE")),
        wavelengths=wavelengths(run),
        estimate_shift=run.value("Boolean", "ESTIMATE_SHIFT"),
        tree_source=TreeSource(run.value("Enum", "TREES_FROM")),
        tree_attribute=run.value("String", "TREE_ATTRIBUTE").strip(),
        min_height=run.number("MIN_HEIGHT") if run.is_set("MIN_HEIGHT") else None,
    )


def _given(run: Run, name: str) -> Path | None:
    return run.input_path(name) if run.is_set(name) else None


def _further_sensors(run: Run, crs: Crs) -> list[Sensor]:
    from ..core.survey.sensors import Sensor

    files = ((_given(run, f"INPUT_{number}"), _given(run, f"WAVEFORMS_{number}")) for number in FURTHER_SENSORS)
    return [
        Sensor(cloud, waveforms, shared_crs(run, (cloud_files if cloud else waveform_files)(either), crs))
        for cloud, waveforms in files
        if (either := cloud or waveforms)
    ]


def _write(run: Run, result: FeatureSummary, crowns: CrownLayer | None) -> None:
    from ..core.survey.layer_fields import feature_columns

    columns = feature_columns(result)
    if not crowns:
        tops = point_geometries(result.table.top, result.crs)
        write_layer(run, "OUTPUT", compat.POINT, layer_crs(result.crs), tops, columns)
        return
    kept = crowns.kept_fields(columns, result.by_polygons)
    names = crowns.source.fields().names()
    note_reserved_names(((names[place], field.name()) for place, field in kept.items()), run.notes)
    rows = crowns.rows(result.polygon, kept)
    write_joined(run, "OUTPUT", crowns.shape_type, crowns.source.sourceCrs(), columns, kept.values(), rows)
