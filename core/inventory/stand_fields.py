"""The fields of a stand summary, and their aliases."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from ..arrays import ratio
from ..stored_findings import findings_column
from ..tables.headings import class_fields
from .diameter_classes import CLASS_STARTS
from .quantities import QUANTITIES, STEMS, Quantity
from .stock import Stock

if TYPE_CHECKING:
    from .stands import Stands


def stand_columns(stands: Stands) -> dict[str, np.ndarray]:
    stock = stands.stock
    return {
        "area_ha": stands.hectares.round(4),
        "covered": stands.covered.round(2),
        **(_totals(stock) if stock else {}),
        "stem_count": stands.stem_count,
        "stems_ha": ratio(stands.stem_count, stands.hectares).round(1),
        "top_height": stands.top_height.round(2),
        "mean_height": stands.mean_height.round(2),
        **dict(zip(class_fields("share_", stands.classes), stands.shares.T)),
        "dead_share": stands.dead_share,
        "no_species": stands.unclassified,
        **dict(zip(class_fields("mix_", stands.likely_classes), stands.likely_shares.round(4).T)),
        **(_by_species(stock, stands.likely_classes) if stock else {}),
        **(_by_diameter(stock) if stock else {}),
        **findings_column(stands.findings, len(stands.hectares)),
    }


def stand_aliases(stands: Stands) -> dict[str, str]:
    """For the estimates among the fields."""
    classes = stands.likely_classes
    aliases = {
        "covered": "Share that the survey covers",
        "size_doubt": "Share of basal area outside what the size model saw",
        **_class_aliases("mix_", classes, "Share of visible trees by probability"),
    }
    stock = stands.stock
    if not stock:
        return aliases
    whose = "hidden stems included" if stock.has_hidden else "visible trees only"
    for quantity in QUANTITIES:
        aliases[_total_field(stock, quantity)] = f"{quantity.title}, {whose}"
        aliases[f"{quantity.limits_prefix}_low"] = f"{quantity.title}, lower 95 % limit"
        aliases[f"{quantity.limits_prefix}_high"] = f"{quantity.title}, upper 95 % limit"
        aliases |= _class_aliases(_species_prefix(stock, quantity), classes, f"{quantity.title}, {whose}")
    for name, start, end in zip(_by_diameter(stock), CLASS_STARTS, (*CLASS_STARTS[1:], None)):
        span = f"of {start} to {end} cm" if end else f"from {start} cm"
        aliases[name] = f"{STEMS.title} {span}, {whose}"
    return aliases


def _total_field(stock: Stock, quantity: Quantity) -> str:
    return quantity.stand_field if stock.has_hidden else quantity.visible_field


def _species_prefix(stock: Stock, quantity: Quantity) -> str:
    return quantity.species_prefix if stock.has_hidden else quantity.visible_prefix


def _class_aliases(prefix: str, classes: Sequence[str], words: str) -> dict[str, str]:
    return {name: f"{words}: {name.removeprefix(prefix)}" for name in class_fields(prefix, classes)}


def _totals(stock: Stock) -> dict[str, np.ndarray]:
    columns = {}
    for quantity in QUANTITIES:
        total, low, high = stock.estimate(quantity)
        if _total_field(stock, quantity):
            columns[_total_field(stock, quantity)] = total.round(quantity.decimals)
        if stock.has_hidden:
            columns[f"{quantity.limits_prefix}_low"] = low.round(quantity.decimals)
            columns[f"{quantity.limits_prefix}_high"] = high.round(quantity.decimals)
    return columns | {"size_doubt": stock.outside.round(2)}


def _by_species(stock: Stock, classes: Sequence[str]) -> dict[str, np.ndarray]:
    columns: dict[str, np.ndarray] = {}
    for quantity in QUANTITIES:
        names = class_fields(_species_prefix(stock, quantity), classes)
        columns.update(zip(names, stock.of_species(quantity).round(quantity.decimals).T))
    return columns


def _by_diameter(stock: Stock) -> dict[str, np.ndarray]:
    prefix = "dbh_" if stock.has_hidden else "seen_"
    names = [f"{prefix}{start}_{end}" for start, end in zip(CLASS_STARTS, (*CLASS_STARTS[1:], "up"))]
    return dict(zip(names, stock.by_diameter.round(1).T))
