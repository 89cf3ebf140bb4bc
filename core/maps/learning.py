"""Trains a model on a table of trees: species from its labels or from plots, and sizes from field diameters."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..crowns.tree_table import TreeTable
from ..errors import FileError
from ..field.column_names import DIAMETER_NAMES, PLOT_NAMES, STATUS_NAMES
from ..field.field_data import FieldData
from ..field.plot_places import cannot_be_linked
from ..field.reader import read_field_data
from ..field.settings import FieldSettings, Layout
from ..field.status import DEAD, GONE, status_meanings
from ..field.stem_rows import read_diameters, read_labels
from ..inventory.learning import learn_diameters
from ..inventory.size_model import SizeModel
from ..inventory.sizes import estimate_sizes
from ..monitor import Monitor
from ..species.settings import ComparisonSettings, TrainingSettings
from ..stored_findings import SPECIES, TREES
from ..tables.headings import find_heading
from ..tables.labels import is_dead
from ..tables.positions import read_positions
from ..tables.table import Table
from ..training.comparison import Comparison, compare_features, planned_sets
from ..training.from_shares import SoftTraining
from ..training.from_stems import Training
from ..training.train import train_model
from ..training.training_labels import Knowledge
from .stored_features import (
    catalogue_name,
    chosen_features,
    default_features,
    note_odd_features,
    read_features,
    with_features,
)
from .stored_species import species_places
from .stored_trees import read_trees, with_crowns


@dataclass(frozen=True)
class FieldTables:
    """A table of field data that is yet to be read, with its table of `plots`."""

    table: Table
    settings: FieldSettings
    plots: Table | None = None


def train_on_table(
    table: Table,
    label_settings: FieldSettings,
    composition: FieldTables | None,
    features: Sequence[str],
    settings: TrainingSettings,
    explain: bool,
    monitor: Monitor,
) -> Training | SoftTraining:
    """`label_settings` say how the table's own field columns are read. Without `features`, ours are learned from."""
    positions = read_positions(table)
    species_column, plot_column = _label_columns(table, label_settings, bool(composition), bool(positions))
    trees = read_trees(table, positions, table.find("height"))
    field_data = (
        _read_plots(composition, table, trees, bool(positions), plot_column is not None) if composition else None
    )
    barred = (species_column, plot_column)
    names = chosen_features(table, features, barred) or default_features(table, barred)
    trees = with_features(trees, table, names, monitor.part(0, 0.05))
    plots = None if plot_column is None else table.labels(plot_column)
    with table.named_in_errors():
        species = None if species_column is None else _read_species(table, species_column, label_settings)
        known = Knowledge(species, plots, field_data)
        are_estimates = species_column in species_places(table)
        inherited = (*table.notes.findings, *(trees.findings_of(SPECIES) if are_estimates else ()))
        training = train_model(trees, known, settings, monitor.part(0.05, 0.95), inherited=inherited, explain=explain)
    sizes = _learn_sizes(table, trees, plots, field_data, label_settings, monitor.part(0.95, 1))
    return replace(training, model=replace(training.model, sizes=sizes))


def compare_on_table(
    table: Table, label_settings: FieldSettings, settings: ComparisonSettings, monitor: Monitor
) -> Comparison:
    positions = read_positions(table)
    species_column, plot_column = _label_columns(table, label_settings, False, bool(positions))
    trees = read_trees(table, positions, table.find("height"))
    names = [catalogue_name(name) for at, name in enumerate(table.names) if at not in (species_column, plot_column)]
    with table.named_in_errors():
        needed = dict.fromkeys(name for one in planned_sets(names, settings) for name in one.features)
        note_odd_features(table, list(needed))
        features = read_features(table, needed, monitor.part(0, 0.05))
        species = _read_species(table, table.require(label_settings.species_field), label_settings)
        plots = None if plot_column is None else table.labels(plot_column)
        comparison = compare_features(
            features, species, settings, plots=plots, xy=trees.top, monitor=monitor.part(0.05, 1)
        )
    comparison.notes.inherit(trees.findings_of(TREES))
    return comparison


def _label_columns(
    table: Table, settings: FieldSettings, has_composition: bool, has_positions: bool
) -> tuple[int | None, int | None]:
    """Those of the species and the plot. Beside a composition, the two names may be of its columns alone."""
    notes = table.notes
    if has_composition:
        species = table.find(settings.species_field)
        plot = table.find(settings.group_field)
        if species is not None and species in species_places(table):
            notes.say("The trees' own species are an earlier estimate, and are not learned from.")
            species = None
    elif settings.species_field:
        species = table.require(settings.species_field)
        plot = table.choose(settings.group_field)
    else:
        raise FileError(table.name, "is given no species to learn", "choose SPECIES_FIELD, or give COMPOSITION")
    if species is not None and plot == species:
        raise FileError(table.name, "is given one field for both species and plot", "choose another plot field")
    if species is not None and table.names[species] == "species" and "probability" in table.names:
        seen = "The field species holds an earlier estimate; field data are usually in ref_species."
        notes.warn(seen, code="estimates_as_labels")
    if plot is None and (not has_positions or (species is None and not settings.group_field)):
        plot = find_heading(table.names, PLOT_NAMES)
        if plot is not None and not has_positions:
            notes.say(f"The trees have no positions, so the plots of {table.names[plot]} are held out.")
    if plot is not None:
        table.fill_down(plot)
    return species, plot


def _read_plots(
    composition: FieldTables, table: Table, trees: TreeTable, by_position: bool, by_name: bool
) -> FieldData:
    """The trees may be linked to them in either way."""
    if not (by_position or by_name):
        raise cannot_be_linked(composition.table.name)
    layout = Layout.PLOTS_OR_NAMES if by_position and by_name else Layout.PLOTS if by_position else Layout.NAMES
    settings = replace(composition.settings, layout=layout)
    return read_field_data(
        composition.table, trees.crs, settings, plots=composition.plots, trees=with_crowns(trees, table)
    )


def _read_species(table: Table, species_column: int, settings: FieldSettings) -> np.ndarray:
    status_column = table.choose(settings.status_field)
    species, status = read_labels(table, species_column, status_column, settings)
    if status_column is None:
        _note_unused_status(table, species)
    return np.where(status == GONE, "", species)


def _note_unused_status(table: Table, species: np.ndarray) -> None:
    """The labels may have passed through the matching, where the user has already decided about dead trees."""
    place = find_heading(table.names, STATUS_NAMES)
    if place is None:
        return
    heading = table.names[place]
    values = table.labels(place).tolist()
    meaning = status_meanings(heading, values)
    labels_of_dead = [name for name, value in zip(species.tolist(), values) if name and meaning[value] == DEAD]
    as_live = sum(not is_dead(name) for name in labels_of_dead)
    if as_live:
        table.notes.warn(
            f"{as_live:,} trees are dead by {heading}, but are learned as their species.",
            "Choose it as STATUS_FIELD to make them a class, or to leave them out.",
            code="dead_learned_as_live",
            subject=heading,
        )


def _learn_sizes(
    table: Table,
    trees: TreeTable,
    plots: np.ndarray | None,
    field_data: FieldData | None,
    settings: FieldSettings,
    monitor: Monitor,
) -> SizeModel | None:
    """From a tally, or else from the table's own field diameters. None if there are neither."""
    if not trees.has_height.any():
        return None
    if field_data and field_data.plots.are_placed and field_data.has_diameters:
        return estimate_sizes(with_crowns(trees, table), composition=field_data, monitor=monitor).model
    # The diameters of a map are estimates.
    place = None if "size_basis" in table.names else find_heading(table.names, DIAMETER_NAMES)
    if place is None:
        return None
    dbh = read_diameters(table, place, trees.height, settings)
    return learn_diameters(table.title, with_crowns(trees, table), dbh, plots, monitor)
