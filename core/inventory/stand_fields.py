"""The fields of a stand summary, and their aliases."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from ..arrays import ratio
from ..stored_findings import findings_column
from ..tables.headings import class_fields
from .diameter_classes import class_spans
from .quantities import BASAL_AREA, BIOMASS, QUANTITIES, STEMS, VOLUME, Quantity
from .rounding import figure
from .stock import Stock
from .volume import CARBON_FRACTION

if TYPE_CHECKING:
    from .stands import Stands

LABEL_FIELD = "map_label"

_LIMITS = (("low", "lo", "lower"), ("high", "hi", "upper"))
_TOTAL_TITLES = {
    "stems": "Stems in all",
    "basal": "Basal area in all (m²)",
    "volume": "Volume in all (m³)",
    "biomass": "Biomass in all (t)",
    "carbon": "Carbon above ground in all (t)",
}


def stand_columns(stands: Stands) -> dict[str, np.ndarray]:
    """A stand that the survey does not cover has no figures, and not zeros."""
    stock = stands.stock
    is_covered = stands.covered > 0

    def counts(values: np.ndarray) -> np.ndarray:
        return np.ma.masked_array(values, ~is_covered & (stands.stem_count == 0))

    return {
        "area_ha": stands.hectares.round(4),
        "covered": stands.covered.round(2),
        **(_totals(stands, stock) if stock else {}),
        "stem_count": counts(stands.stem_count),
        "stems_ha": ratio(stands.stem_count, stands.covered_hectares).round(1),
        "top_height": stands.top_height.round(2),
        "mean_height": stands.mean_height.round(2),
        **dict(zip(class_fields("share_", stands.classes), stands.shares.T)),
        "dead_share": stands.dead_share,
        "no_species": counts(stands.unclassified),
        **dict(zip(class_fields("mix_", stands.likely_classes), stands.likely_shares.round(4).T)),
        **(_by_species(stock) if stock else {}),
        **(_by_diameter(stock) if stock else {}),
        LABEL_FIELD: np.array([_label(stands, row) for row in range(len(stands.hectares))], object),
        **findings_column(stands.findings, len(stands.hectares)),
    }


def total_columns(totals: Stands) -> dict[str, np.ndarray]:
    """For the whole forest and its strata: the fields of a stand, and the sums over the covered hectares."""
    columns = {"stratum": np.array(totals.names, str), **stand_columns(totals)}
    del columns[LABEL_FIELD]
    sums = {"covered_ha": totals.covered_hectares.round(4)}
    if totals.stock:
        prefix = "" if totals.stock.has_hidden else "seen_"
        for name, per_hectare in _with_carbon(totals.stock).items():
            for ending, values in zip(("total", "total_low", "total_high"), per_hectare):
                sums[f"{prefix}{name}_{ending}"] = (values * totals.covered_hectares).round(1)
    first = {name: columns[name] for name in ("stratum", "area_ha", "covered")}
    return first | sums | columns


def stand_aliases(stands: Stands) -> dict[str, str]:
    """For the estimates among the fields, and for those that are named after a class."""
    aliases = {
        "covered": "Share that the survey covers",
        "covered_ha": "Area that the survey covers (ha)",
        "size_doubt": "Share of basal area outside what the size model saw",
        "main_species": "Main species, by basal area",
        "dominant_height": "Dominant height (m)",
        "estimator": "Estimator of the intervals",
        "plot_count": "Field plots in it",
        LABEL_FIELD: "Label on the map",
        **_class_aliases("share_", stands.classes, "Share of visible trees"),
        **_class_aliases("mix_", stands.likely_classes, "Share of visible trees by probability"),
    }
    stock = stands.stock
    if not stock:
        return aliases
    whose = "hidden stems included" if stock.has_hidden else "visible trees only"
    prefix = "" if stock.has_hidden else "seen_"
    aliases[f"{prefix}carbon_ha"] = f"Carbon above ground (t/ha), {whose}"
    aliases[f"{prefix}mean_dbh"] = f"Quadratic mean diameter (cm), {whose}"
    for quantity in QUANTITIES:
        aliases[_total_field(stock, quantity)] = f"{quantity.title}, {whose}"
        aliases |= _class_aliases(_species_prefix(stock, quantity), stock.classes, f"{quantity.title}, {whose}")
        for ending, short, word in _LIMITS:
            limit = f"{quantity.title}, {word} 95 % limit"
            aliases[f"{quantity.limits_prefix}_{ending}"] = limit
            aliases |= _class_aliases(_limit_prefix(quantity, short), stock.classes, limit)
    for name, title in _TOTAL_TITLES.items():
        aliases[f"{prefix}{name}_total"] = f"{title}, {whose}"
        aliases |= {f"{prefix}{name}_total_{ending}": f"{title}, {word} 95 % limit" for ending, _, word in _LIMITS}
    for name, span in zip(_by_diameter(stock), class_spans(stock.class_starts)):
        aliases[name] = f"{STEMS.title} of {span} cm, {whose}".replace("and more cm", "cm and more")
    return aliases


def _label(stands: Stands, row: int) -> str:
    """With the figures of the stand's page."""
    lines = [stands.names[row]] if stands.names else []
    stock = stands.stock
    if not stands.covered[row] > 0:
        lines.append("not surveyed")
    elif stock:
        for quantity, unit in ((BASAL_AREA, "m²/ha"), (VOLUME, "m³/ha")):
            lines.append(f"{figure(*(values[row] for values in stock.estimate(quantity)))} {unit}")
    else:
        lines.append(f"{figure(stands.stem_count[row] / stands.covered_hectares[row])} visible trees/ha")
    return ", ".join(lines)


def _with_carbon(stock: Stock) -> dict[str, tuple[np.ndarray, ...]]:
    estimates: dict[str, tuple[np.ndarray, ...]] = {one.limits_prefix: stock.estimate(one) for one in QUANTITIES}
    return estimates | {"carbon": tuple(CARBON_FRACTION * values for values in stock.estimate(BIOMASS))}


def _limit_prefix(quantity: Quantity, limit: str) -> str:
    """Such as g_lo_, which is short enough for a shapefile."""
    return quantity.species_prefix.replace("_ha_", f"_{limit}_")


def _total_field(stock: Stock, quantity: Quantity) -> str:
    return quantity.stand_field if stock.has_hidden else quantity.visible_field


def _species_prefix(stock: Stock, quantity: Quantity) -> str:
    return quantity.species_prefix if stock.has_hidden else quantity.visible_prefix


def _class_aliases(prefix: str, classes: Sequence[str], words: str) -> dict[str, str]:
    return {field: f"{words}: {name}" for field, name in zip(class_fields(prefix, classes), classes)}


def _totals(stands: Stands, stock: Stock) -> dict[str, np.ndarray]:
    columns = {}
    for quantity in QUANTITIES:
        total, low, high = stock.estimate(quantity)
        if _total_field(stock, quantity):
            columns[_total_field(stock, quantity)] = total.round(quantity.decimals)
        if stock.has_hidden:
            columns[f"{quantity.limits_prefix}_low"] = low.round(quantity.decimals)
            columns[f"{quantity.limits_prefix}_high"] = high.round(quantity.decimals)
    prefix = "" if stock.has_hidden else "seen_"
    return columns | {
        f"{prefix}carbon_ha": (CARBON_FRACTION * stock.estimate(BIOMASS)[0]).round(1),
        f"{prefix}volume_total": (stock.estimate(VOLUME)[0] * stands.covered_hectares).round(1),
        "main_species": stock.main_species,
        f"{prefix}mean_dbh": stock.mean_dbh.round(1),
        "dominant_height": stands.dominant_height.round(2),
        "estimator": stock.estimator,
        "plot_count": np.array([len(plots) for plots in stock.plots], np.int64),
        "size_doubt": stock.outside.round(2),
    }


def _by_species(stock: Stock) -> dict[str, np.ndarray]:
    columns: dict[str, np.ndarray] = {}
    for quantity in QUANTITIES:
        names = class_fields(_species_prefix(stock, quantity), stock.classes)
        columns.update(zip(names, stock.of_species(quantity).round(quantity.decimals).T))
    for quantity in (STEMS, BASAL_AREA, VOLUME) if np.isfinite(stock.species_low).any() else ():
        for (_, short, _), limits in zip(_LIMITS, stock.species_limits(quantity)):
            names = class_fields(_limit_prefix(quantity, short), stock.classes)
            columns.update(zip(names, limits.round(quantity.decimals).T))
    return columns


def _by_diameter(stock: Stock) -> dict[str, np.ndarray]:
    prefix = "dbh_" if stock.has_hidden else "seen_"
    edges = [f"{start:g}".replace(".", "p") for start in stock.class_starts]
    names = [f"{prefix}{start}_{end}" for start, end in zip(edges, (*edges[1:], "up"))]
    return dict(zip(names, stock.by_diameter.round(1).T))
