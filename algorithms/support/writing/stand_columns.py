"""The fields of a stand summary."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from ....core.arrays import ratio
from ..stand_fields import BY_DIAMETER, BY_SPECIES, LIMITS, TOTALS
from .table_outputs import class_fields

if TYPE_CHECKING:
    from ....core.inventory.stands import Stands
    from ....core.inventory.stock import Stock

_DECIMALS = (1, 2, 1)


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
    for place, name in enumerate(TOTALS[stock.has_hidden]):
        if name:
            columns[name] = stock.total[:, place].round(_DECIMALS[place])
        if stock.has_hidden:
            columns[f"{LIMITS[place]}_low"] = stock.low[:, place].round(_DECIMALS[place])
            columns[f"{LIMITS[place]}_high"] = stock.high[:, place].round(_DECIMALS[place])
    return columns | {"size_doubt": stock.outside.round(2)}


def _parts(stock: Stock, classes: Sequence[str]) -> dict[str, np.ndarray]:
    from ....core.inventory.diameter_classes import CLASS_STARTS

    columns: dict[str, np.ndarray] = {}
    for place, prefix in enumerate(BY_SPECIES[stock.has_hidden]):
        columns.update(zip(class_fields(prefix, classes), stock.by_species[:, :, place].round(_DECIMALS[place]).T))
    for start, end, stems in zip(CLASS_STARTS, (*CLASS_STARTS[1:], "up"), stock.by_diameter.T):
        columns[f"{BY_DIAMETER[stock.has_hidden]}{start}_{end}"] = stems.round(1)
    return columns
