"""The fields of a stand summary, and their aliases."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from ....core.arrays import ratio
from .table_outputs import class_fields

if TYPE_CHECKING:
    from ....core.inventory.stock import Stock
    from ....core.species.stands import Stands

# Figures with and without the hidden stems never share a name.
_TOTALS = {True: ("all_stems_ha", "basal_area_ha", "volume_ha"), False: ("", "seen_basal_ha", "seen_volume_ha")}
_BY_SPECIES = {True: ("n_ha_", "g_ha_", "v_ha_"), False: ("seen_n_", "seen_g_", "seen_v_")}
_BY_DIAMETER = {True: "dbh_", False: "seen_"}
_LIMITS, _DECIMALS = ("stems", "basal", "volume"), (1, 2, 1)
_WORDS = ("Stems per ha", "Basal area (m²/ha)", "Volume (m³/ha)")
_WHOSE = {True: "hidden stems included", False: "visible trees only"}


def stand_columns(found: Stands) -> dict[str, np.ndarray]:
    stock = found.stock
    columns = {
        "area_ha": found.hectares.round(4),
        "covered": found.covered.round(2),
        **(_totals(stock) if stock else {}),
        "stem_count": found.stem_count,
        "stems_ha": ratio(found.stem_count, found.hectares).round(1),
        "top_height": found.top_height.round(2),
        "mean_height": found.mean_height.round(2),
        **dict(zip(class_fields("share_", found.classes), found.shares.T)),
        "dead_share": found.dead_share,
        "no_species": found.unclassified,
        **dict(zip(class_fields("mix_", found.likely_classes), found.likely_shares.round(4).T)),
    }
    return columns | _parts(stock, found.likely_classes) if stock else columns


def _totals(stock: Stock) -> dict[str, np.ndarray]:
    columns = {}
    for place, name in enumerate(_TOTALS[stock.has_hidden]):
        if name:
            columns[name] = stock.total[:, place].round(_DECIMALS[place])
        if stock.has_hidden:
            columns[f"{_LIMITS[place]}_low"] = stock.low[:, place].round(_DECIMALS[place])
            columns[f"{_LIMITS[place]}_high"] = stock.high[:, place].round(_DECIMALS[place])
    return columns | {"size_doubt": stock.outside.round(2)}


def _parts(stock: Stock, classes: Sequence[str]) -> dict[str, np.ndarray]:
    from ....core.inventory.diameter_classes import CLASS_STARTS

    columns: dict[str, np.ndarray] = {}
    for place, prefix in enumerate(_BY_SPECIES[stock.has_hidden]):
        columns.update(zip(class_fields(prefix, classes), stock.by_species[:, :, place].round(_DECIMALS[place]).T))
    for start, end, stems in zip(CLASS_STARTS, (*CLASS_STARTS[1:], "up"), stock.by_diameter.T):
        columns[f"{_BY_DIAMETER[stock.has_hidden]}{start}_{end}"] = stems.round(1)
    return columns


def stand_aliases(names: Sequence[str]) -> dict[str, str]:
    """For the estimates among the fields of a stand summary."""
    whole = {
        "covered": "Share that the survey covers",
        "size_doubt": "Share of basal area outside what the size model saw",
    }
    prefixes = {"mix_": "Share of visible trees by probability:"}
    for has_hidden, whose in _WHOSE.items():
        whole |= {name: f"{words}, {whose}" for name, words in zip(_TOTALS[has_hidden], _WORDS)}
        prefixes |= {prefix: f"{words}, {whose}:" for prefix, words in zip(_BY_SPECIES[has_hidden], _WORDS)}
    for name, words in zip(_LIMITS, _WORDS):
        whole |= {f"{name}_low": f"{words}, lower 95 % limit", f"{name}_high": f"{words}, upper 95 % limit"}
    aliases = {name: whole[name] for name in names if name in whole}
    for prefix, words in prefixes.items():
        aliases |= {name: f"{words} {name[len(prefix) :]}" for name in names if name.startswith(prefix)}
    for has_hidden, prefix in _BY_DIAMETER.items():
        for found in filter(None, (re.fullmatch(rf"{prefix}(\d+)_(\d+|up)", name) for name in names)):
            span = f"from {found[1]} cm" if found[2] == "up" else f"of {found[1]} to {found[2]} cm"
            aliases[found[0]] = f"Stems per ha {span}, {_WHOSE[has_hidden]}"
    return aliases
