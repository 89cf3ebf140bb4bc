"""Readable names for the fields of our layers."""

from __future__ import annotations

from collections.abc import Sequence

from ....core.crowns.field_names import COVER_FIELD, SPACE_FIELDS
from ....core.features.catalogue import describe
from ....core.field.plot_figures import PLOT_ALIASES
from ....core.inventory.quantities import size_aliases

_SHAPEFILE_LETTERS = 10

_SIZES = size_aliases()
# By the fields that show a layer to be ours: a user's own dbh or layer may mean something else.
_ALIASES = {
    "tree_id": {
        "tree_id": "Tree number",
        "layer": "Canopy layer",
        "crown_area": "Crown area (m²)",
        "points": "Number of points",
        "top_x": "Tree top, x",
        "top_y": "Tree top, y",
        "top_z": "Tree top, elevation",
        "extrapolated": "Ground is extrapolated (1 = yes)",
        "findings": "Why not to rely on it",
        "crown_rule": "How the tree was segmented",
        COVER_FIELD: "The surveyed ground nearby, in code",
        **SPACE_FIELDS,
    },
    "probability": {
        "species": "Species",
        "probability": "Probability",
        "unusual": "Unlike the training trees (1 = yes)",
        "novelty": "Novelty (over 1 is unusual)",
        "held_out": "Species in cross-validation",
        "taught_by": "What the model learned from",
        "ref_species": "Species in the field",
        "ref_plot": "Plot in the field",
        "ref_cluster": "Cluster of plots in the field",
    },
    "tree_id dbh volume": _SIZES,
    "dbh volume stems basal_area": _SIZES,
    "species corrected": {"species": "Species", "corrected": "Species set by the user"},
    "ref_offset": {
        "species": "Species in the field",
        "ref_species": "Species in the field",
        "ref_row": "Row in the reference",
        "ref_offset": "Distance from stem to top (m)",
    },
    "row_or_id": {
        "kind": "Field stem or mapped tree",
        "row_or_id": "Row in the reference, or tree number",
        "species": "Species in the field",
        "layer": "Canopy layer",
        "reason": "Why it is unmatched",
    },
    "area_m2 left_out": {"plot": "Plot", "cluster": "Cluster", "year": "Year of the visit", **PLOT_ALIASES},
    "trunk_hits": {
        "stem_id": "Stem number",
        "elevation": "Elevation of the foot (m)",
        "lean": "Lean from the vertical (°)",
        "trunk_hits": "Trunk echoes",
    },
    "stems_ha": {
        "area_ha": "Area (ha)",
        "findings": "Why not to rely on it",
        "stem_count": "Visible trees",
        "stems_ha": "Visible trees per hectare",
        "top_height": "Top height of visible trees (m)",
        "mean_height": "Mean height of visible trees (m)",
        "dead_share": "Share of visible trees that are dead",
        "no_species": "Visible trees without a species",
    },
    "true_id": {
        "true_id": "Number of the simulated tree",
        "species": "Species",
        "leaf_type": "Conifer or broadleaf",
        "radius": "Crown radius (m)",
        "dbh": "Stem diameter (m)",
        "storey": "Storey",
    },
    "reflectance": {"reflectance": "Reflectance (1 = white)"},
}
_CLASS_FIELDS = (
    ("probability", "p_", "Probability of"),
    ("size_basis", "n_of_", "Share of its stems:"),
    ("size_basis", "g_of_", "Share of its basal area:"),
    ("stems_ha", "share_", "Share of visible trees:"),
)


def aliases_for(names: Sequence[str]) -> dict[str, str]:
    """For those of a layer's fields that are ours, also where a shapefile has cut their names short."""
    features = {name: describe(name) for name in names}
    aliases = {name: feature.label for name, feature in features.items() if feature}
    for markers, labels in _ALIASES.items():
        if all(stored_name(marker, names) for marker in markers.split()):
            found = {stored_name(name, names): label for name, label in labels.items()}
            aliases = {stored: label for stored, label in found.items() if stored} | aliases
    for marker, prefix, words in _CLASS_FIELDS:
        if stored_name(marker, names):
            aliases |= {name: f"{words} {name[len(prefix) :]}" for name in names if name.startswith(prefix)}
    return aliases


def stored_name(name: str, names: Sequence[str]) -> str:
    """What one of our fields is called among `names`; empty if it is not there."""
    return next((spelling for spelling in (name, name[:_SHAPEFILE_LETTERS]) if spelling in names), "")
