"""Gives the trees of a table their sizes, by a model or from field data."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..crowns.crown_rule import check_crown_rules
from ..crowns.tree_table import TreeTable
from ..errors import FileError
from ..field.field_data import FieldData
from ..field.matching.match import match_reference
from ..field.matching.settings import MatchSettings
from ..field.species_groups import Groups
from ..inventory.sizes import Sizes, estimate_sizes
from ..inventory.volume import VolumeFunction
from ..model.model import Model
from ..monitor import Monitor
from ..tables.positions import require_positions
from ..tables.table import Table
from ..text import listed
from .stored_species import read_mixture, with_held_out
from .stored_trees import TREE_HEIGHT_NAMES, read_trees, size_places, with_crowns
from .tree_fields import NewFields, new_fields


def read_crowns(table: Table, height_field: str = "", area_field: str = "") -> TreeTable:
    """All that sizes are estimated from."""
    positions = require_positions(table)
    height = table.choose(height_field, TREE_HEIGHT_NAMES)
    trees = read_trees(table, positions, height)
    if trees.count and height is not None and not table.notes.findings and np.isnan(trees.height).all():
        raise FileError(table.name, f"has only empty values in {table.names[height]}", "fill in the trees' heights")
    if trees.count and not np.isfinite(trees.height).any():
        raise FileError(table.name, "has no tree heights", f"choose their field among {listed(table.names, 20)}")
    if table.find("ref_offset") is not None:
        seen = "These are only the trees that found a stem."
        table.notes.warn(seen, "Sizes rest on neighbours too, so give all.", code="matched_trees_only")
    place = table.find("species")
    species = table.labels(place)
    mixture = None if place is None else read_mixture(table, place, species)
    return with_held_out(replace(with_crowns(trees, table, area_field), species=species, mixture=mixture), table)


def size_table(
    table: Table,
    trees: TreeTable,
    *,
    model: Model | None,
    reference: FieldData | None,
    composition: FieldData | None,
    match_settings: MatchSettings,
    volume: VolumeFunction | None,
    biomass: VolumeFunction | None,
    groups: Groups,
    monitor: Monitor,
) -> tuple[Sizes, NewFields]:
    """`trees` are the table's, from `read_crowns`."""
    if reference and not reference.has_diameters:
        raise FileError(reference.name, "has no diameters", "choose DIAMETER_FIELD, or leave the reference out")
    if composition and not reference and not composition.has_diameters:
        raise FileError(composition.name, "has no diameters", "give a tally with the diameter of each tree")
    if model:
        check_crown_rules(model.crown_rule, trees.crown_rules, table.notes)
    matching = match_reference(trees, reference, match_settings, monitor.part(0, 0.4)) if reference else None
    sizes = estimate_sizes(
        trees,
        model=model.sizes if model else None,
        matching=matching,
        composition=composition,
        volume=volume,
        biomass=biomass,
        groups=groups,
        monitor=monitor.part(0.4, 1),
    )
    if trees.count and not np.isfinite(sizes.dbh).any():
        remedy = "give crown polygons, choose CROWN_AREA_FIELD, or give field diameters"
        raise FileError(table.name, "has no tree with both a crown area and a height over 1.3 m", remedy)
    return sizes, new_fields(table, sizes.added_to(trees), sizes.columns, size_places(table))
