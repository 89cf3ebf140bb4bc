"""The comparefeatures algorithm."""

from __future__ import annotations

from qgis.core import (
    QgsGeometry,
    QgsProcessingOutputString,
    QgsProcessingParameterEnum,
    QgsProcessingParameterFeatureSink,
    QgsProcessingParameterField,
    QgsProcessingParameterString,
)

from ..core.crs import Crs
from ..core.field.species_groups import read_groups
from ..core.species.settings import COMPARED_TITLES, ComparedClassifier, ComparisonSettings
from .support import compat
from .support.algorithm import TOOLS, Algorithm
from .support.parameters.training_options import add_groups
from .support.reading.crs import layer_crs
from .support.reading.field_data import field_settings
from .support.reading.tables import open_table
from .support.run import Run
from .support.writing.layers import write_layer
from .support.writing.reports import write_report

_VALIDATIONS = ("Repeated cross-validation by plot", "Repeated subsampling of plots (Korpela 2023)")


class CompareFeatures(Algorithm):
    """Compares sets of features by their accuracy, and says what the waveforms or a further wavelength add.

    All sets are tested on the same folds of whole plots, several times over, so each difference has an interval. The
    result has a row for each set, with its accuracy, kappa and recall by class.

    Part the sets by semicolons. The presets sources, wavelengths and papers group the features so. The presets
    reitberger, hollaus, litkey, amiri and korpela redo that paper's table, with its own classifier. A set of your own
    is written like shape = parab_*, radius_*.

    The input is the result of Match field stems, or any table of trees with their species.
    """

    TITLE, GROUP = "Compare feature sets", TOOLS

    def declare(self) -> None:
        usual = ComparisonSettings()
        self.add_table("INPUT", "Labelled trees")
        self.add(QgsProcessingParameterField("SPECIES_FIELD", "Species", None, "INPUT"))
        self.add_field("GROUP_FIELD", "Plot", "INPUT", "Without it, spatial blocks are held out.")
        hint = "Presets, or name = fields, parted by semicolons. By default sources; wavelengths."
        self.add(QgsProcessingParameterString("FEATURE_SETS", "Sets of features", optional=True), hint)
        self.add_choice("CLASSIFIER", "Classifier", COMPARED_TITLES, usual.classifier)
        hint = "By default cross-validation, and subsampling for the preset korpela."
        self.add(QgsProcessingParameterEnum("VALIDATION", "Validation", list(_VALIDATIONS), optional=True), hint, True)
        self.add_number("FOLDS", "Folds", usual.folds, (2, 20))
        self.add_number("REPEATS", "Repeats", usual.repeats, (1, 200), "Subsampling draws folds times repeats samples.")
        add_groups(self)
        self.add(QgsProcessingParameterFeatureSink("OUTPUT", "Accuracy of each set", compat.ANY_TABLE, optional=True))
        self.add_report()
        self.add_counts(
            SET_COUNT="Sets", ACCURACY="Accuracy of the best set", MAJORITY_RATE="Share of the most common class"
        )
        self.addOutput(QgsProcessingOutputString("BEST_SET", "The best set"))
        self.addOutput(QgsProcessingOutputString("ANSWER", "What the waveforms or a further wavelength added"))
        self.add_findings()

    def execute(self, run: Run) -> None:
        from ..core.maps.learning import compare_on_table
        from ..core.reports.comparison_report import comparison_sections

        table = open_table(run, "INPUT")
        settings = ComparisonSettings(
            feature_sets=run.string("FEATURE_SETS"),
            classifier=ComparedClassifier(run.value("Enum", "CLASSIFIER")),
            folds=run.value("Int", "FOLDS"),
            repeats=run.value("Int", "REPEATS"),
            subsampling=bool(run.value("Enum", "VALIDATION")) if run.is_set("VALIDATION") else None,
            groups=read_groups(open_table(run, "SPECIES_GROUPS")) if run.is_set("SPECIES_GROUPS") else (),
            pool_below=run.value("Int", "POOL_BELOW") if run.is_set("POOL_BELOW") else 0,
        )
        comparison = compare_on_table(table, field_settings(run, table.crs), settings, run.monitor.part(0, 0.97))
        run.notes.inherit(comparison.findings)
        no_shapes = (QgsGeometry() for _ in comparison.sets)
        write_layer(run, "OUTPUT", compat.NO_SHAPE, layer_crs(Crs()), no_shapes, comparison.columns)
        write_report(run, "Feature sets compared", table.title, lambda: comparison_sections(comparison))
        run.results.update(
            SET_COUNT=len(comparison.sets),
            ACCURACY=float(comparison.best.accuracy.overall[0]),
            MAJORITY_RATE=comparison.best.accuracy.majority,
            BEST_SET=comparison.best.name,
            ANSWER=comparison.answer,
        )
