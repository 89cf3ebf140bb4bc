"""The correctspecies algorithm."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from qgis.core import (
    QgsProcessingContext,
    QgsProcessingFeedback,
    QgsProcessingParameterString,
    QgsProcessingParameterVectorLayer,
)

from ..core.errors import FileError, FwSpeciesError
from ..core.notes import Notes
from ..core.species.settings import TrainingSettings
from ..core.tables.labels import clean_labels, label_key
from .support import compat
from .support.algorithm import TOOLS, Algorithm
from .support.parameters.feature_choice import catalogue_name, default_features, read_density, read_features
from .support.parameters.training_options import add_accuracy, add_model_output, note_accuracy
from .support.reading.crown_rules import commonest_crown_rule
from .support.reading.earlier_map import earlier_result
from .support.reading.positions import read_positions
from .support.reading.tables import Table, open_table
from .support.reading.tree_sizes import TIE, read_mixture
from .support.run import Run
from .support.writing.reports import write_report
from .support.writing.table_outputs import own_fields, write_extended
from .support.writing.tree_columns import trained_columns

if TYPE_CHECKING:
    from ..core.species.estimates import Species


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

    def initAlgorithm(self, configuration: object = None) -> None:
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

    def prepareAlgorithm(
        self, parameters: dict[str, Any], context: QgsProcessingContext, feedback: QgsProcessingFeedback
    ) -> bool:
        """A layer's selection may be read only on the main thread."""
        layer = self.parameterAsVectorLayer(parameters, "INPUT", context)
        if layer is not None and "tree_id" in layer.fields().names():
            self._selected = tuple(tree["tree_id"] for tree in layer.getSelectedFeatures())
        return True

    def execute(self, run: Run) -> None:
        from ..core.model.model import apply_model
        from ..core.model.model_file import save_model
        from ..core.training.corrections import knowledge_of_map, with_corrections
        from ..core.training.train import train_from_knowledge
        from ..core.training.training_labels import BY_STEMS

        table, notes = open_table(run, "INPUT"), Notes(run.monitor)
        earlier, corrected = _map_and_corrections(run, table, self._selected, notes)
        field, plots, held_out, taught_by = (
            _names(table, name, len(corrected)) for name in ("ref_species", "ref_plot", "held_out", "taught_by")
        )
        has_seen_stems = ((field != "") & (held_out != "")).any()
        taught = next(filter(None, taught_by.tolist()), BY_STEMS if has_seen_stems else "")
        known = knowledge_of_map(earlier, corrected, field, plots if (plots != "").any() else None, taught, notes)
        names = [*map(catalogue_name, default_features(table, ()))]
        features, positions = read_features(table, names, run.monitor.part(0, 0.2)), read_positions(table)
        try:
            training = train_from_knowledge(
                features,
                known,
                TrainingSettings(),
                xy=positions.in_metres(run, positions.top, positions.metric_crs()) if positions else None,
                density=read_density(table, run.monitor.part(0, 0)),
                crown_rule=commonest_crown_rule(run, table),
                monitor=run.monitor.part(0.2, 0.6),
            )
        except FwSpeciesError as error:
            raise table.blamed_for(error) from None
        mapped = apply_model(training.model, features, run.monitor.part(0.6, 0.7), is_training_survey=True)
        species = with_corrections(mapped, corrected)
        changed = int(np.count_nonzero((species.names != earlier.names) & (corrected == "")))
        notes.say(f"{changed:,} other trees have changed their species.")
        _note_stale_volumes(table, notes)
        added = trained_columns(species, training) | {"corrected": corrected}
        if known.earlier and taught not in added["taught_by"][0]:
            added["taught_by"] = np.char.add(added["taught_by"], f", {taught}")
        dropped = [*earlier_result(table), *filter(None, [table.find("corrected")])]
        write_extended(run, table, own_fields(table, added, dropped), added)
        model_path, report = run.output_path("OUTPUT_MODEL"), run.output_path("REPORT")
        if model_path:
            save_model(training.model, model_path)
        if report:
            from ..core.reports.page import section
            from ..core.reports.sections import species_section
            from ..core.reports.training_sections import training_sections

            write_report(
                run,
                "Corrected species",
                table.title,
                lambda: [section("Corrections", notes), *training_sections(training), species_section(species)],
            )
        note_accuracy(run, training.accuracy)
        count = int(np.count_nonzero(corrected != ""))
        run.results.update(TREE_COUNT=len(corrected), CORRECTED_COUNT=count, CHANGED_COUNT=changed)


def _map_and_corrections(
    run: Run, table: Table, selected: tuple[object, ...], notes: Notes
) -> tuple[Species, np.ndarray]:
    """The map by its own probabilities, and each tree's species by the user, or empty text."""
    from ..core.species.estimates import Species

    fields = earlier_result(table)
    written = clean_labels(table.texts(fields[0])) if fields else np.empty(0, str)
    mixture = read_mixture(run, table, fields[0], written) if fields else None
    if not mixture:
        remedy = "choose the trees from Map species or Classify species"
        raise FileError(table.name, "has no species with their probabilities", remedy)
    places = [place for place, name in enumerate(table.names) if name.startswith("p_")]
    earlier = Species(mixture.classes[: len(places)], np.array(table.numbers(places).T), True, notes)
    own = (earlier.probabilities * (written[:, None] == np.array(earlier.classes))).sum(axis=1)
    is_edited = (written != "") & ~(own >= earlier.probabilities.max(axis=1) - TIE)
    corrected = np.where(is_edited, written, _names(table, "corrected", len(written))).astype(object)
    typed = run.value("String", "SPECIES").strip()
    if typed:
        if not selected:
            raise FileError(table.name, f"has no selected trees to call {typed}", "select them on the map first")
        corrected[np.isin(clean_labels(table.texts(table.require("tree_id"))), clean_labels(selected))] = typed
    names = clean_labels(corrected, notes.say, earlier.classes)
    if not (names != "").any():
        remedy = "select some and give their SPECIES, or write it into the field corrected"
        raise FileError(table.name, "has no corrected trees", remedy)
    for name in sorted(set(names.tolist()) - {""}):
        if label_key(name) not in map(label_key, earlier.classes):
            notes.warn(
                f"The map has no class {name}, so it becomes a new one. Its classes: {', '.join(earlier.classes)}."
            )
    return earlier, names


def _note_stale_volumes(table: Table, notes: Notes) -> None:
    place = table.find("size_basis")
    if place is not None and any("species" in str(basis) for (basis,) in table.cells([place])):
        notes.warn("The volumes are by a function of the species as they were. Run Estimate sizes on the new map.")


def _names(table: Table, field: str, size: int) -> np.ndarray:
    place = table.find(field)
    return np.full(size, "") if place is None else clean_labels(table.texts(place))
