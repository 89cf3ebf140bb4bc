"""The trainclassifier algorithm."""

from __future__ import annotations

from typing import TYPE_CHECKING

from qgis.core import QgsProcessingParameterFeatureSink

from ..core.maps.tree_fields import validation_columns
from ..core.species.settings import TrainingSettings
from .support import compat
from .support.algorithm import STEPS, Algorithm
from .support.dialogs import TABLE_OPTIONS
from .support.parameters.field_options import (
    add_composition,
    add_diameter_unit,
    add_height_unit,
    add_status,
    add_unknown_species,
)
from .support.parameters.training_options import (
    add_accuracy,
    add_classifier,
    add_features,
    add_groups,
    add_model_output,
    add_share_error,
    feature_entries,
    note_accuracy,
    note_share_error,
    training_settings,
)
from .support.reading.field_data import field_settings, open_composition
from .support.reading.tables import InputTable, open_table
from .support.run import Run
from .support.writing.layers import fields_for, rows_of
from .support.writing.reports import write_report
from .support.writing.table_outputs import joined_fields, write_like

if TYPE_CHECKING:
    from ..core.training.from_shares import SoftTraining
    from ..core.training.from_stems import Training


class TrainClassifier(Algorithm):
    """Learns species from labelled trees, and says how well the model does on trees that it has not seen.

    The accuracy comes from holding out whole plots, or else spatial blocks, with all selection and tuning repeated
    without them. The default classifier tries five kinds and weighs them by that validation.

    The input is the result of Match field stems, or any table with a species column. Its features are the columns
    of Compute features unless you choose others. Dead trees are a class like any other, and a status column can
    mark them. Trees whose species is unknown take no part.

    Without stem positions, give all trees, and plot tallies or a stand register. The report then has the error of the
    shares in held-out plots. Field diameters teach the model the trees' sizes too.

    With stems, the model's probabilities are calibrated. Next, give it to Classify species or Map species.
    """

    TITLE, GROUP = "6 Train classifier", STEPS
    # The others say how the labels of INPUT are read.
    HIDDEN = TABLE_OPTIONS - {"GROUP_FIELD", "UNKNOWN_SPECIES", "STATUS_FIELD", "DEAD_VALUES", "DEAD_TREES"}

    def declare(self) -> None:
        usual = TrainingSettings()
        self.add_table("INPUT", "Labelled trees")
        self.add_field("SPECIES_FIELD", "Species", "INPUT", "Needed unless there are tallies or a register.")
        self.add_field("GROUP_FIELD", "Plot", "INPUT", "Without it, spatial blocks are held out.")
        add_composition(self, "Plot tallies or stand register", "For trees that have no species of their own.")
        add_groups(self)
        add_features(self, "By default the columns of Compute features.")
        add_classifier(self, advanced=False)
        self.add_number("FOLDS", "Folds of the validation", usual.folds, (2, 10))
        hint = "For the Gaussian mixture, the elastic net and QDA. By default 10 for QDA, and else found by validation."
        self.add_count("SELECTED_FEATURES", "Features to select", 100, hint)
        self.add_count("NEIGHBOURS", "Nearest neighbours", 100, "By default found by validation.")
        self.add_number("REPEATS", "QDA: repeats of the subsampling", usual.repeats, (0, 1000))
        add_unknown_species(self)
        add_height_unit(self)
        add_diameter_unit(self)
        add_status(self, "INPUT", "Not needed after Match field stems, which labels dead trees itself.")
        add_model_output(self, "MODEL", optional=False)
        self.add(
            QgsProcessingParameterFeatureSink(
                "VALIDATION", "Held-out predictions", compat.ANY_TABLE, optional=True, createByDefault=False
            )
        )
        self.add_report()
        add_accuracy(self)
        add_share_error(self)
        self.add_verdict("Whether the trees and field data passed all checks, and the model is better than guessing")
        self.add_counts(TREE_COUNT="Training trees", FEATURE_COUNT="Features that the model needs")
        self.add_findings()

    def execute(self, run: Run) -> None:
        from ..core.maps.learning import train_on_table
        from ..core.model.model_file import save_model
        from ..core.reports.training_sections import training_sections

        table = open_table(run, "INPUT")
        label_settings = field_settings(run, table.crs)
        training = train_on_table(
            table,
            label_settings=label_settings,
            composition=open_composition(run, label_settings, table) if run.is_set("COMPOSITION") else None,
            features=feature_entries(run),
            settings=training_settings(run),
            explain=run.is_set("REPORT"),
            monitor=run.monitor.part(0, 0.95),
        )
        run.notes.inherit(training.findings)
        save_model(training.model, run.required_output("MODEL"))
        if run.is_set("VALIDATION"):
            _write_held_out(run, table, training)
        write_report(run, "Species model", table.title, lambda: training_sections(training))
        note_accuracy(run, training.accuracy)
        note_share_error(run, training.shares)
        run.results.update(TREE_COUNT=len(training.examples.rows), FEATURE_COUNT=len(training.model.features))


def _write_held_out(run: Run, table: InputTable, training: Training | SoftTraining) -> None:
    columns = validation_columns(training)
    used = set(training.examples.rows.tolist())
    kept = [place for place in [table.find("tree_id")] if place is not None]
    trees = (row for number, row in enumerate(table.rows()) if number in used)
    rows = ((shape, [*(values[at] for at in kept), *more]) for (shape, values), more in zip(trees, rows_of(columns)))
    write_like(run, "VALIDATION", table, joined_fields(map(table.fields.at, kept), fields_for(columns)), rows)
