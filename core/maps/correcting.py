"""Learns from the trees that the user has corrected on a map, and maps all trees again."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..errors import FileError
from ..inventory.quantities import is_share_field
from ..model.applying import apply_model
from ..monitor import Monitor
from ..notes import Notes
from ..species.estimates import Species
from ..species.settings import TrainingSettings
from ..stored_findings import SPECIES
from ..tables.labels import clean_labels, label_key
from ..tables.positions import read_positions
from ..tables.table import Table
from ..training.corrections import knowledge_of_map, with_corrections
from ..training.from_shares import SoftTraining
from ..training.from_stems import Training
from ..training.train import train_model
from ..training.training_labels import BY_STEMS
from .stored_features import default_features, with_features
from .stored_species import is_changed_by_hand, probability_places, read_mixture, species_places
from .stored_trees import read_trees
from .tree_fields import NewFields, new_fields, trained_columns


@dataclass(frozen=True)
class Correction:
    """`corrected` trees have their species by the user. So many others have `changed` theirs."""

    species: Species
    training: Training | SoftTraining
    fields: NewFields
    corrected: int
    changed: int
    notes: Notes


def correct_table(table: Table, typed: str, selected_ids: Sequence[object], monitor: Monitor) -> Correction:
    """The selected trees are of the `typed` species. Further corrections are in the table itself."""
    notes = Notes(monitor)
    earlier, written = _earlier_map(table, notes)
    corrected = _corrections(table, earlier, written, typed, selected_ids, notes)
    field_species = table.labels(table.find("ref_species"))
    plots = table.labels(table.find("ref_cluster", "ref_plot"))
    taught_by = _taught_by(table, field_species)
    known = knowledge_of_map(
        earlier, corrected, field_species, plots if (plots != "").any() else None, taught_by, notes
    )

    trees = read_trees(table, read_positions(table), table.find("height"))
    trees = with_features(trees, table, default_features(table, ()), monitor.part(0, 0.3))
    # Probabilities that are learned from pass their doubts on. Field stems are tested anew.
    inherited = trees.findings_of(SPECIES) if known.earlier else ()
    with table.named_in_errors():
        training = train_model(trees, known, TrainingSettings(), monitor.part(0.3, 0.85), inherited=inherited)
    mapped = apply_model(training.model, trees.features, monitor.part(0.85, 1), is_training_survey=True, xy=trees.top)
    species = with_corrections(mapped, corrected)
    changed = np.count_nonzero((species.names != earlier.names) & (corrected == ""))
    notes.say(f"{changed:,} other trees have changed their species.")
    _note_stale_volumes(table, notes)

    columns = trained_columns(species, training) | {"corrected": corrected}
    if known.earlier and taught_by not in training.taught_by:
        columns["taught_by"] = np.char.add(columns["taught_by"], f", {taught_by}")
    replaced = [place for place in (*species_places(table), table.find("corrected")) if place is not None]
    fields = new_fields(table, species.added_to(trees), columns, replaced)
    return Correction(species, training, fields, int(np.count_nonzero(corrected != "")), int(changed), notes)


def _earlier_map(table: Table, notes: Notes) -> tuple[Species, np.ndarray]:
    """The map by its own probabilities, and the names in its field species."""
    places = species_places(table)
    written = table.labels(places[0]) if places else np.empty(0, str)
    mixture = read_mixture(table, places[0], written) if places else None
    if not mixture:
        remedy = "choose the trees from Map species or Classify species"
        raise FileError(table.name, "has no species with their probabilities", remedy)
    probabilities = np.array(table.numbers(probability_places(table)).T)
    return Species(mixture.classes[: probabilities.shape[1]], probabilities, notes=notes), written


def _corrections(
    table: Table, earlier: Species, written: np.ndarray, typed: str, selected_ids: Sequence[object], notes: Notes
) -> np.ndarray:
    """Each tree's species by the user, or empty text."""
    is_named = written[:, None] == np.array(earlier.classes)
    is_edited = (written != "") & is_changed_by_hand(table, earlier.probabilities, is_named)
    corrected = np.where(is_edited, written, table.labels(table.find("corrected"))).astype(object)
    if typed:
        if not selected_ids:
            raise FileError(table.name, f"has no selected trees to call {typed}", "select them on the map first")
        corrected[np.isin(table.labels(table.require("tree_id")), clean_labels(selected_ids))] = typed
    names = clean_labels(corrected, notes.say, earlier.classes)
    if not (names != "").any():
        remedy = "select some and give their SPECIES, or write it into the field corrected"
        raise FileError(table.name, "has no corrected trees", remedy)
    for name in sorted(set(names.tolist()) - {""}):
        if label_key(name) not in map(label_key, earlier.classes):
            seen = f"The map has no class {name}, so it becomes a new one. Its classes: {', '.join(earlier.classes)}."
            notes.warn(seen, code="new_class", subject=name)
    return names


def _taught_by(table: Table, field_species: np.ndarray) -> str:
    """What the map has learned from. Without that field, stems that have a species in held_out show it."""
    stated = next(filter(None, table.labels(table.find("taught_by")).tolist()), "")
    has_learned_stems = ((field_species != "") & (table.labels(table.find("held_out")) != "")).any()
    return stated or (BY_STEMS if has_learned_stems else "")


def _note_stale_volumes(table: Table, notes: Notes) -> None:
    place = table.find("size_basis")
    by_species = place is not None and any("species" in basis for basis in table.distinct(place))
    if by_species or any(map(is_share_field, table.names)):
        seen = "The volumes and the species' shares of the stock were learned from the species as they were."
        notes.warn(seen, "Run Estimate sizes on the new map.", code="stale_volumes")
