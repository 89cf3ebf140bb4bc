"""Gives the trees of a feature table their species: by a model, or else by the best method that the table allows."""

from __future__ import annotations

import numpy as np

from ..crowns.tree_table import TreeTable, unplaced
from ..errors import FileError
from ..inventory.quantities import size_aliases
from ..inventory.sizes import estimate_sizes
from ..model.applying import apply_model
from ..model.model import Model
from ..monitor import Monitor
from ..notes import Notes
from ..species.clustering import NEEDED_FEATURES, USED_COLUMNS, cluster_by_features, cluster_species
from ..species.estimates import LEAF_TYPES, Species
from ..species.flights import DENSITY_COLUMNS
from ..species.leaf_types import BRIGHTNESS, estimate_kinds, shipped_rule
from ..species.settings import ClassifyMethod, ClassifySettings
from ..tables.positions import read_positions
from ..tables.table import Table
from .fuzzy_rules import by_fuzzy_rules
from .stored_features import chosen_features, feature_places, read_features
from .stored_species import species_places
from .stored_trees import read_crown_rules, read_findings, read_trees, size_places, with_crowns
from .tree_fields import NewFields, new_fields, species_columns


def classify_table(
    table: Table, model: Model | None, settings: ClassifySettings, monitor: Monitor
) -> tuple[Species, NewFields]:
    """A model that has learned sizes adds those too."""
    species: Species
    with table.named_in_errors():
        if model:
            species = _by_model(table, model, settings.keep_shares, monitor)
        elif settings.method == ClassifyMethod.FUZZY_RULES:
            species = by_fuzzy_rules(table, settings, monitor)
        else:
            species = _without_field_data(table, settings, monitor)
    columns = species_columns(species)
    replaced = species_places(table)
    if replaced:
        table.notes.say("The input's earlier species and probabilities are replaced in the output.")

    crowns = _crowns_to_size(table) if model and model.sizes else None
    count = len(species.probabilities)
    trees = species.added_to(
        crowns or TreeTable(unplaced(count), np.full(count, np.nan), findings=read_findings(table))
    )
    if model and crowns:
        sizes = estimate_sizes(trees, model=model.sizes, monitor=monitor.part(1, 1))
        trees = sizes.added_to(trees)
        columns |= sizes.columns
        replaced += size_places(table)
    return species, new_fields(table, trees, columns, replaced)


def _by_model(table: Table, model: Model, keep_shares: bool, monitor: Monitor) -> Species:
    model.check_features(feature_places(table, model.features), table.name)
    features = read_features(table, [*model.features, *DENSITY_COLUMNS], monitor.part(0, 0.6))
    tops = read_trees(table, read_positions(table), None).top if model.blend.neighbourhoods else None
    return apply_model(
        model, features, monitor.part(0.6, 1), crown_rules=read_crown_rules(table), xy=tops, keep_shares=keep_shares
    )


def _without_field_data(table: Table, settings: ClassifySettings, monitor: Monitor) -> Species:
    notes = Notes(monitor)
    chosen = chosen_features(table, settings.features)
    if chosen:
        return cluster_by_features(read_features(table, chosen, monitor), notes, settings.clusters)
    if settings.method == ClassifyMethod.BEST and settings.clusters == len(LEAF_TYPES):
        needed = shipped_rule().features
        if len(feature_places(table, needed)) == len(needed):
            return estimate_kinds(
                read_features(table, [*dict.fromkeys((*needed, *BRIGHTNESS, *USED_COLUMNS))], monitor), notes
            )
        notes.say("The table lacks the further and the canopy features, so it is clustered. They do better.")
    features = read_features(table, USED_COLUMNS, monitor)
    missing = [name for name in NEEDED_FEATURES if name not in features]
    if missing:
        remedy = "choose a table from Compute features with the Reitberger group, or the features to cluster by"
        raise FileError(table.name, f"lacks the features {', '.join(missing)}", remedy)
    return cluster_species(features, notes, settings.clusters)


def _crowns_to_size(table: Table) -> TreeTable | None:
    """None if the table has sizes of its own, which keep their names, or too little to estimate any."""
    positions = read_positions(table)
    height_column = table.find("height")
    has_field_sizes = table.find(*size_aliases()) is not None and "size_basis" not in table.names
    if positions is None or height_column is None or has_field_sizes:
        table.notes.say("The table has sizes of its own, or no heights and positions, so the model adds none.")
        return None
    return with_crowns(read_trees(table, positions, height_column), table)
