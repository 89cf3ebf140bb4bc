"""The trainclassifier algorithm."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from qgis.core import QgsProcessingParameterFeatureSink

from ..core.errors import FileError, FwSpeciesError
from ..core.field.column_names import PLOT_NAMES
from ..core.field.status import GONE
from ..core.notes import Notes
from ..core.species.settings import TrainingSettings
from ..core.tables.headings import find_heading
from .support import compat
from .support.algorithm import STEPS, Algorithm
from .support.parameters.feature_choice import (
    add_features,
    catalogue_name,
    chosen_features,
    default_features,
    read_density,
    read_features,
)
from .support.parameters.training_options import (
    add_accuracy,
    add_classifier,
    add_groups,
    add_model_output,
    add_share_error,
    note_accuracy,
    note_share_error,
    training_settings,
)
from .support.reading.composition import add_composition, read_composition
from .support.reading.crown_rules import commonest_crown_rule
from .support.reading.earlier_map import earlier_result
from .support.reading.field_labels import add_status, add_unknown_species, note_unused_status, read_labels
from .support.reading.field_sizes import learned_sizes
from .support.reading.measures import add_diameter_unit, add_height_unit
from .support.reading.positions import read_positions
from .support.reading.tables import Table, open_table
from .support.run import Run
from .support.writing.layers import fields_for, rows_of
from .support.writing.reports import write_report
from .support.writing.table_outputs import class_fields, joined_fields, write_like

if TYPE_CHECKING:
    from ..core.training.from_shares import SoftTraining
    from ..core.training.from_stems import Training


class TrainClassifier(Algorithm):
    """Learns species from labelled trees, and says how well the model does on trees that it has not seen.

    The accuracy comes from holding out whole plots, or else spatial blocks, with all selection and tuning repeated
    without them. The default classifier tries five kinds and weighs them by that validation.

    The input is the result of Match field reference, or any table with a species column. Its features are the columns
    of Compute features unless you choose others. Dead trees are a class like any other, and a status column can
    mark them. Trees whose species is unknown take no part.

    Without stem positions, give all trees, and plot tallies or a stand register. The report then has the error of the
    shares in held-out plots. Field diameters teach the model the trees' sizes too.

    With stems, the model's probabilities are calibrated. Next, give it to Classify species or Map species.
    """

    TITLE, GROUP = "6 Train classifier", STEPS

    def initAlgorithm(self, configuration: object = None) -> None:
        usual = TrainingSettings()
        self.add_table("INPUT", "Labelled trees")
        self.add_field("SPECIES_FIELD", "Species", "INPUT", "Needed unless there are tallies or a register.")
        self.add_field("GROUP_FIELD", "Plot", "INPUT", "Without it, spatial blocks are held out.")
        add_composition(self)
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
        add_status(self, "INPUT", "Not needed after Match field reference, which labels dead trees itself.")
        add_model_output(self, "MODEL", optional=False)
        self.add(
            QgsProcessingParameterFeatureSink(
                "VALIDATION", "Held-out predictions", compat.ANY_TABLE, optional=True, createByDefault=False
            )
        )
        self.add_report()
        add_accuracy(self)
        add_share_error(self)
        self.add_verdict("Whether the model is clearly better than guessing")
        self.add_counts(TREE_COUNT="Training trees", FEATURE_COUNT="Features that the model needs")

    def execute(self, run: Run) -> None:
        from ..core.model.model_file import save_model
        from ..core.training.train import train_classifier, train_from_knowledge
        from ..core.training.training_labels import Knowledge

        table, report, settings = open_table(run, "INPUT"), run.output_path("REPORT"), training_settings(run)
        positions = read_positions(table)
        species, plot = _label_fields(run, table, has_positions=positions is not None)
        crs = positions.metric_crs() if positions else None
        xy = positions.in_metres(run, positions.top, crs) if positions and crs else None
        composition = read_composition(run, crs, table, plot is not None) if run.is_set("COMPOSITION") else None
        names = chosen_features(run, table, (species, plot)) or default_features(table, (species, plot))
        features = read_features(table, [*map(catalogue_name, names)], run.monitor.part(0, 0.05))
        height = read_features(table, ["height"], run.monitor.part(0, 0)).get("height")
        density, rule = read_density(table, run.monitor.part(0, 0)), commonest_crown_rule(run, table)
        plots, monitor = None if plot is None else table.texts(plot), run.monitor.part(0.05, 0.9)
        training: Training | SoftTraining
        try:
            labels = None if species is None else _read_species(run, table, species)
            if composition or labels is None:
                known = Knowledge(labels, plots, composition)
                training = train_from_knowledge(
                    features, known, settings, xy=xy, height=height, density=density, crown_rule=rule, monitor=monitor
                )
            else:
                training = train_classifier(
                    features,
                    labels,
                    settings,
                    plots=plots,
                    xy=xy,
                    height=height,
                    density=density,
                    crown_rule=rule,
                    explain=report is not None,
                    monitor=monitor,
                )
        except FwSpeciesError as error:
            raise table.blamed_for(error) from None
        sizes = learned_sizes(run, table, positions, height, plots, composition)
        save_model(replace(training.model, sizes=sizes), run.required_output("MODEL"))
        if run.is_set("VALIDATION"):
            _write_held_out(run, table, training)
        if report:
            from ..core.reports.training_sections import training_sections

            write_report(run, "Species model", table.title, lambda: training_sections(training))
        note_accuracy(run, training.accuracy)
        note_share_error(run, training.shares)
        run.results.update(TREE_COUNT=len(training.examples.rows), FEATURE_COUNT=len(training.model.features))
        run.results["SUPPORTED"] = not training.model.doubts


def _label_fields(run: Run, table: Table, has_positions: bool) -> tuple[int | None, int | None]:
    """Those of the species and the plot. Beside a composition, the two names may be of its columns alone."""
    species_name, plot_name = (run.value("String", name).strip() for name in ("SPECIES_FIELD", "GROUP_FIELD"))
    if run.is_set("COMPOSITION"):
        species, plot = table.find(species_name), table.find(plot_name)
        if species is not None and species in earlier_result(table):
            run.monitor.info("The trees' own species are an earlier estimate, and are not learned from.")
            species = None
    elif species_name:
        species, plot = table.require(species_name), table.chosen(run, "GROUP_FIELD")
    else:
        raise FileError(table.name, "is given no species to learn", "choose SPECIES_FIELD, or give COMPOSITION")
    if species is not None and plot == species:
        raise FileError(table.name, "is given one field for both species and plot", "choose another plot field")
    if species is not None and table.names[species] == "species" and "probability" in table.names:
        run.monitor.warn("The field species holds an earlier estimate; field data are usually in ref_species.")
    if plot is None and (not has_positions or (species is None and not plot_name)):
        plot = find_heading(table.names, PLOT_NAMES)
        if plot is not None and not has_positions:
            run.monitor.info(f"The trees have no positions, so the plots of {table.names[plot]} are held out.")
    if plot is not None:
        table.fill_down(plot)
    return species, plot


def _read_species(run: Run, table: Table, place: int) -> np.ndarray:
    notes, status_field = Notes(run.monitor), table.chosen(run, "STATUS_FIELD")
    species, status = read_labels(run, table, place, status_field, notes)
    if status is None:
        note_unused_status(table, species, notes)
        return species
    return np.where(status == GONE, "", species)


def _write_held_out(run: Run, table: Table, training: Training | SoftTraining) -> None:
    classes, chances, used = training.model.classes, training.held_out, set(training.examples.rows.tolist())
    columns = {
        "ref_species": np.array((*classes, ""))[training.true],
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
