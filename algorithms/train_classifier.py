"""The trainclassifier algorithm."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from qgis.core import QgsProcessingParameterFeatureSink

from ..core.errors import FileError, FwSpeciesError
from ..core.notes import Notes
from ..core.reference.headings import PLOT_NAMES, find_heading
from ..core.reference.status import GONE
from ..core.species.settings import TrainingSettings
from .support import compat
from .support.algorithm import STEPS, Algorithm
from .support.parameters.feature_choice import (
    add_features,
    catalogue_name,
    chosen_features,
    default_features,
    read_features,
)
from .support.parameters.training_options import (
    add_accuracy,
    add_classifier,
    add_model_output,
    note_accuracy,
    training_settings,
)
from .support.reading.crown_rules import read_crown_rules
from .support.reading.field_labels import add_status, add_unknown_species, note_unused_status, read_labels
from .support.reading.positions import read_positions
from .support.reading.tables import Table, open_table
from .support.run import Run
from .support.writing.layers import fields_for, rows_of
from .support.writing.table_outputs import class_fields, joined_fields, write_like

if TYPE_CHECKING:
    from ..core.species.training import Training


class TrainClassifier(Algorithm):
    """Learns species from labelled trees, and says how well the model does on trees that it has not seen.

    The accuracy comes from holding out whole plots, or else spatial blocks, with all selection and tuning repeated
    without them. The default classifier tries five kinds and weighs them by that validation.

    The input is the result of Match field reference, or any table with a species column. Its features are the columns
    of Compute features unless you choose others. Dead trees are a class like any other, and a status column can
    mark them. Trees whose species is unknown take no part.

    The model's probabilities are calibrated. Next, give it to Classify species or Map species.
    """

    TITLE, GROUP = "6 Train classifier", STEPS

    def initAlgorithm(self, configuration: object = None) -> None:
        usual = TrainingSettings()
        self.add_table("INPUT", "Labelled trees")
        self.add_field("SPECIES_FIELD", "Species", "INPUT", optional=False)
        self.add_field("GROUP_FIELD", "Plot", "INPUT", "Without it, spatial blocks are held out.")
        add_features(self, "By default the columns of Compute features.")
        add_classifier(self, advanced=False)
        self.add_number("FOLDS", "Folds of the validation", usual.folds, (2, 10))
        hint = "For the Gaussian mixture, the elastic net and QDA. By default 10 for QDA, and else found by validation."
        self.add_count("SELECTED_FEATURES", "Features to select", 100, hint)
        self.add_count("NEIGHBOURS", "Nearest neighbours", 100, "By default found by validation.")
        self.add_number("REPEATS", "QDA: repeats of the subsampling", usual.repeats, (0, 1000))
        add_unknown_species(self)
        add_status(self, "INPUT", "Not needed after Match field reference, which labels dead trees itself.")
        add_model_output(self, "MODEL", optional=False)
        self.add(
            QgsProcessingParameterFeatureSink(
                "VALIDATION", "Held-out predictions", compat.ANY_TABLE, optional=True, createByDefault=False
            )
        )
        self.add_report()
        add_accuracy(self)
        self.add_counts(TREE_COUNT="Training trees", FEATURE_COUNT="Features that the model needs")

    def execute(self, run: Run) -> None:
        from ..core.species.model_file import save_model
        from ..core.survey.training import train_classifier

        table, report = open_table(run, "INPUT"), run.output_path("REPORT")
        species, plot = table.require(run.value("String", "SPECIES_FIELD")), table.chosen(run, "GROUP_FIELD")
        if plot == species:
            raise FileError(table.name, "is given one field for both species and plot", "choose another plot field")
        if table.names[species] == "species" and "probability" in table.names:
            run.monitor.warn("The field species holds an earlier estimate; field data are usually in ref_species.")
        positions = read_positions(table)
        if plot is None and positions is None:
            plot = find_heading(table.names, PLOT_NAMES)
            if plot is not None:
                run.monitor.info(f"The trees have no positions, so the plots of {table.names[plot]} are held out.")
        if plot is not None:
            table.fill_down(plot)
        names = chosen_features(run, table, (species, plot)) or default_features(table, (species, plot))
        features = read_features(table, [*map(catalogue_name, names)], run.monitor.part(0, 0.05))
        try:
            training = train_classifier(
                features,
                _read_species(run, table, species),
                training_settings(run),
                plots=None if plot is None else table.texts(plot),
                xy=positions.in_metres(run, positions.top, positions.metric_crs()) if positions else None,
                height=read_features(table, ["height"], run.monitor.part(0, 0)).get("height"),
                crown_rule=_crown_rule(run, table),
                explain=report is not None,
                monitor=run.monitor.part(0.05, 0.9),
            )
        except FwSpeciesError as error:
            raise table.blamed_for(error) from None
        save_model(training.model, run.required_output("MODEL"))
        if run.is_set("VALIDATION"):
            _write_held_out(run, table, training)
        if report:
            from ..core.reports.page import write_page
            from ..core.reports.training_sections import training_sections

            write_page(report, "Species model", table.title, training_sections(training))
        note_accuracy(run, training.accuracy)
        run.results.update(TREE_COUNT=len(training.examples.rows), FEATURE_COUNT=len(training.model.features))


def _crown_rule(run: Run, table: Table) -> str:
    rules = read_crown_rules(table)
    if len(rules) > 1:
        run.monitor.warn(f"The trees were segmented in {len(rules)} ways; the model keeps the commonest, '{rules[0]}'.")
    return rules[0] if rules else ""


def _read_species(run: Run, table: Table, place: int) -> np.ndarray:
    notes, status_field = Notes(run.monitor), table.chosen(run, "STATUS_FIELD")
    species, status = read_labels(run, table, place, status_field, notes)
    if status is None:
        note_unused_status(table, species, notes)
        return species
    return np.where(status == GONE, "", species)


def _write_held_out(run: Run, table: Table, training: Training) -> None:
    classes, chances, used = training.model.classes, training.validated.held_out, set(training.examples.rows.tolist())
    columns = {
        "ref_species": np.array(classes)[training.examples.label],
        "species": training.held_out_names,
        "probability": chances.max(axis=1),
        **dict(zip(class_fields("p_", classes), chances.T)),
        "fold": training.folds.fold + 1,
        "block": training.folds.group + 1,
    }
    kept = [] if (place := table.find("tree_id")) is None else [place]
    trees = (row for number, row in enumerate(table.rows()) if number in used)
    rows = ((shape, [*(own[at] for at in kept), *more]) for (shape, own), more in zip(trees, rows_of(columns)))
    write_like(run, "VALIDATION", table, joined_fields(map(table.fields.at, kept), fields_for(columns)), rows)
