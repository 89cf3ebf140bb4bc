"""What an inventory sums: one entry for each of stems, basal area, volume and biomass. A further one needs no more."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from ..field.measures import basal_area_of


class LearnedTotal(IntEnum):
    """What a size model learns of all the stems that a crown stands for. Stored models and maps hold just these."""

    STEMS = 0
    BASAL_AREA = 1
    CYLINDER_VOLUME = 2
    """Basal area times height."""


@dataclass(frozen=True)
class OwnStems:
    """The stem of each visible crown: `dbh` in centimetres, `height` in metres, `volume` in m³ and `biomass` in kg."""

    dbh: np.ndarray
    height: np.ndarray
    volume: np.ndarray
    species: np.ndarray
    biomass: np.ndarray

    def measure(self, total: LearnedTotal) -> np.ndarray:
        basal_area = basal_area_of(self.dbh)
        return (np.ones(len(self.dbh)), basal_area, basal_area * self.height)[total]


@dataclass(frozen=True)
class Quantity:
    """Figures with and without the hidden stems never share a field's name.

    Attributes:
        name: As it is called in a sentence.
        title: With its unit per hectare, for tables and aliases.
        of_stem: Its value for single stems.
        follows: The hidden stems add to it in proportion to this total, whose errors its intervals take too.
        tree_field: For all stems that a crown stands for, with the `tree_alias` and so many `tree_decimals`.
        stand_field: Per hectare, with the hidden stems. `visible_field` is without them, if there is one.
        species_prefix: Of the fields for each species. `visible_prefix` is without the hidden stems.
        limits_prefix: Of the fields with the limits of its interval.
        decimals: In a stand's fields.
        stem_field: For a crown's own stem, with the `stem_alias`, if trees have such a field.
        stand_unit: How many of a tree's unit make one of a stand's, such as 1000 kg to the tonne.
    """

    name: str
    title: str
    of_stem: Callable[[OwnStems], np.ndarray]
    follows: LearnedTotal
    tree_field: str
    tree_alias: str
    tree_decimals: int
    stand_field: str
    visible_field: str
    species_prefix: str
    visible_prefix: str
    limits_prefix: str
    decimals: int
    stem_field: str = ""
    stem_alias: str = ""
    stand_unit: float = 1.0


STEMS = Quantity(
    name="stems",
    title="Stems per ha",
    of_stem=lambda stems: np.ones(len(stems.dbh)),
    follows=LearnedTotal.STEMS,
    tree_field="stems",
    tree_alias="Stems it stands for, hidden ones too",
    tree_decimals=3,
    stand_field="all_stems_ha",
    visible_field="",
    species_prefix="n_ha_",
    visible_prefix="seen_n_",
    limits_prefix="stems",
    decimals=1,
)
BASAL_AREA = Quantity(
    name="basal area",
    title="Basal area (m²/ha)",
    of_stem=lambda stems: basal_area_of(stems.dbh),
    follows=LearnedTotal.BASAL_AREA,
    tree_field="basal_area",
    tree_alias="Basal area, with hidden stems (m²)",
    tree_decimals=5,
    stand_field="basal_area_ha",
    visible_field="seen_basal_ha",
    species_prefix="g_ha_",
    visible_prefix="seen_g_",
    limits_prefix="basal",
    decimals=2,
)
VOLUME = Quantity(
    name="volume",
    title="Volume (m³/ha)",
    of_stem=lambda stems: stems.volume,
    follows=LearnedTotal.CYLINDER_VOLUME,
    tree_field="volume_all",
    tree_alias="Volume, with hidden stems (m³)",
    tree_decimals=4,
    stand_field="volume_ha",
    visible_field="seen_volume_ha",
    species_prefix="v_ha_",
    visible_prefix="seen_v_",
    limits_prefix="volume",
    decimals=1,
    stem_field="volume",
    stem_alias="Volume of its own stem (m³)",
)
BIOMASS = Quantity(
    name="biomass",
    title="Biomass (t/ha)",
    of_stem=lambda stems: stems.biomass,
    follows=LearnedTotal.CYLINDER_VOLUME,
    tree_field="biomass",
    tree_alias="Dry mass above ground, with hidden stems (kg)",
    tree_decimals=1,
    stand_field="biomass_ha",
    visible_field="seen_biomass_ha",
    species_prefix="b_ha_",
    visible_prefix="seen_b_",
    limits_prefix="biomass",
    decimals=1,
    stem_field="own_mass",
    stem_alias="Dry mass above ground of its own stem (kg)",
    stand_unit=1000,
)

PLOT_FIELD = "field_plot"
OTHER = "other"
"""The class of the stock for all species that the map lacks."""
SHARE_PREFIXES = {LearnedTotal.STEMS: "n_of_", LearnedTotal.BASAL_AREA: "g_of_"}
"""Of the trees' fields that part a crown's stems and basal area among the species."""

# The arrays of a `Stock` have this order, so a further one goes at the end.
QUANTITIES = [STEMS, BASAL_AREA, VOLUME, BIOMASS]


def size_aliases() -> dict[str, str]:
    """The fields that sizes add to a layer of trees, in their order."""
    return {
        "dbh": "Diameter of its own stem (cm)",
        **{quantity.stem_field: quantity.stem_alias for quantity in QUANTITIES if quantity.stem_field},
        **{quantity.tree_field: quantity.tree_alias for quantity in QUANTITIES},
        "size_doubt": "Outside what the size model saw (1 = yes)",
        "size_basis": "What the sizes rest on",
        PLOT_FIELD: "The field plot that it stands in",
    }


def is_share_field(name: str) -> bool:
    return name.startswith(tuple(SHARE_PREFIXES.values()))
