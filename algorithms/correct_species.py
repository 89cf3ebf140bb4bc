"""The correctspecies algorithm."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from qgis.core import (
    QgsProcessingContext,
    QgsProcessingFeedback,
    QgsProcessingParameterString,
    QgsProcessingParameterVectorLayer,
)

from ..core.reports.page import section
from .support import compat
from .support.algorithm import TOOLS, Algorithm
from .support.parameters.training_options import add_accuracy, add_model_output, note_accuracy
from .support.reading.tables import open_table
from .support.run import Run
from .support.writing.reports import write_report
from .support.writing.table_outputs import own_fields, write_extended

if TYPE_CHECKING:
    pass


class CorrectSpecies(Algorithm):
    """Learns from the trees that you have corrected on a map, and maps all trees again. It needs no cloud.

    Select wrong or doubtful trees, open this, and type their species. To correct several species at once, write them
    into the field corrected, or change the field species, and leave the species here empty. A species that the map
    lacks becomes a new class. Corrections add up from run to run, and the input is not changed.

    Corrected trees teach the model, but never test it, since they are no random sample. So there is an accuracy only if
    the map has field stems. The map must hold its features.
    """

    TITLE, GROUP = "Correct species", TOOLS
    _selected: tuple[object, ...] = ()

    def declare(self) -> None:
        self.add(
            QgsProcessingParameterVectorLayer("INPUT", "Map of trees", [compat.ANY_TABLE]),
            "From Map species or Classify species.",
        )
        self.add(
            QgsProcessingParameterString("SPECIES", "Species of the selected trees", optional=True),
            "As the map's legend spells it.",
        )
        self.add_layer_output("OUTPUT", "Corrected trees", compat.ANY_TABLE)
        add_model_output(self, "OUTPUT_MODEL", optional=True)
        self.add_report()
        add_accuracy(self)
        self.add_counts(TREE_COUNT="Trees", CORRECTED_COUNT="Corrected trees", CHANGED_COUNT="Other trees that changed")
        self.add_verdict("Whether the map that was corrected, and the new model, passed all checks")
        self.add_findings()

    def prepareAlgorithm(
        self, parameters: dict[str, Any], context: QgsProcessingContext, feedback: QgsProcessingFeedback
    ) -> bool:
        """A layer's selection may be read only on the main thread."""
        layer = self.parameterAsVectorLayer(parameters, "INPUT", context)
        if layer is not None and "tree_id" in layer.fields().names():
            self._selected = tuple(tree["tree_id"] for tree in layer.getSelectedFeatures())
        return True

    def execute(self, run: Run) -> None:
        from ..core.maps.correcting import correct_table
        from ..core.model.model_file import save_model
        from ..core.reports.sections import species_section
        from ..core.reports.training_sections import training_sections

        table = open_table(run, "INPUT")
        correction = correct_table(table, run.string("SPECIES"), self._selected, run.monitor.part(0, 0.7))
        fields = correction.fields
        training = correction.training
        run.notes.inherit(fields.findings)
        write_extended(run, table, own_fields(table, fields.columns, fields.replaced), fields.columns)
        model_path = run.output_path("OUTPUT_MODEL")
        if model_path:
            save_model(training.model, model_path)

        def sections() -> list[str]:
            corrections = section("Corrections", correction.notes)
            return [corrections, *training_sections(training), species_section(correction.species)]

        write_report(run, "Corrected species", table.title, sections)
        note_accuracy(run, training.accuracy)
        run.results.update(
            TREE_COUNT=len(correction.species.probabilities),
            CORRECTED_COUNT=correction.corrected,
            CHANGED_COUNT=correction.changed,
        )
