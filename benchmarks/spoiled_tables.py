"""Ways to spoil a tally. A column that is added has a heading that means nothing."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from fw_species.core.field.measures import basal_area_of
from fw_species.core.geometry import centroid, polygon_area, rings_as_wkt, rings_from_wkt
from fw_species.core.units import HECTARE

Tally = dict[str, np.ndarray]
"""A row for each stem, with the columns plot, plot_wkt, species, dbh and height."""

Spoiling = Callable[[Tally, np.random.Generator], Tally]


def rows(tally: Tally, chosen: np.ndarray) -> Tally:
    return {name: values[chosen] for name, values in tally.items()}


def without_heights(tally: Tally) -> Tally:
    return {name: values for name, values in tally.items() if name != "height"}


def hectares_of(tally: Tally) -> np.ndarray:
    area = {text: polygon_area(rings_from_wkt(text)) / HECTARE for text in set(tally["plot_wkt"])}
    return np.array([area[text] for text in tally["plot_wkt"]])


def some_plots(tally: Tally, rng: np.random.Generator, share: float) -> np.ndarray:
    names = np.unique(tally["plot"])
    return np.isin(tally["plot"], rng.choice(names, max(round(share * len(names)), 1), replace=False))


def scaled_diameters(tally: Tally, _: np.random.Generator, factor: float, has_heights: bool) -> Tally:
    scaled = tally | {"dbh": (tally["dbh"] * factor).round(1)}
    return scaled if has_heights else without_heights(scaled)


def doubled_rows(tally: Tally, rng: np.random.Generator, share: float) -> Tally:
    return rows(tally, np.repeat(np.arange(len(tally["dbh"])), 1 + some_plots(tally, rng, share)))


def two_visits(tally: Tally, rng: np.random.Generator, labels: tuple[str, str] | None, has_numbers: bool) -> Tally:
    """Between them, each stem grows by up to 8 %, and one in twenty is new."""
    later = tally | ({"tree": np.arange(len(tally["dbh"]))} if has_numbers else {})
    earlier = rows(later, rng.random(len(later["dbh"])) > 0.05)
    earlier["dbh"] = (earlier["dbh"] * rng.uniform(0.92, 1, len(earlier["dbh"]))).round(1)
    both = {name: np.r_[earlier[name], later[name]] for name in later}
    return both | ({"k1": np.repeat(labels, [len(earlier["dbh"]), len(later["dbh"])])} if labels else {})


def concentric(tally: Tally, rng: np.random.Generator, per_area: float | None) -> Tally:
    """The thinner half of the diameters is measured on a quarter of the plot."""
    part = np.where(tally["dbh"] < np.round(np.nanmedian(tally["dbh"])), 0.25, 1)
    weights = {"k2": (per_area / (part * hectares_of(tally))).round(2)} if per_area else {}
    return rows(tally | weights, rng.random(len(part)) < part)


def angle_count(tally: Tally, rng: np.random.Generator) -> Tally:
    """With a factor large enough that nearly every tree's limiting circle lies within its plot."""
    basal_area, hectares = basal_area_of(tally["dbh"]), hectares_of(tally)
    factor = np.ceil(np.nanquantile(basal_area / hectares, 0.95))
    weight = np.maximum(factor / basal_area, 1 / hectares)
    return rows(tally | {"k2": weight.round(2)}, rng.random(len(weight)) < 1 / (weight * hectares))


def diameter_classes(tally: Tally, _: np.random.Generator) -> Tally:
    tally = without_heights(rows(tally, tally["dbh"] > 0))
    tally["dbh"] = 5 * np.floor(tally["dbh"] / 5) + 2.5
    keys = np.column_stack([tally[name].astype(str) for name in ("plot", "species", "dbh")])
    _, first, count = np.unique(keys, axis=0, return_index=True, return_counts=True)
    return rows(tally, first) | {"k3": count}


def stated_area(tally: Tally, _: np.random.Generator, factor: float) -> Tally:
    outlines = {}
    for text in set(tally["plot_wkt"]):
        rings = rings_from_wkt(text)
        outlines[text] = rings_as_wkt(tuple(centroid(rings) + (ring - centroid(rings)) * factor**0.5 for ring in rings))
    return tally | {"plot_wkt": np.array([outlines[text] for text in tally["plot_wkt"]])}


def one_diameter(tally: Tally, rng: np.random.Generator, value: float) -> Tally:
    dbh = tally["dbh"].copy()
    dbh[rng.integers(len(dbh))] = value
    return tally | {"dbh": dbh}


def sorted_heights(tally: Tally, _: np.random.Generator) -> Tally:
    return tally | {"height": np.sort(tally["height"])}


def swapped_plots(tally: Tally, rng: np.random.Generator) -> Tally:
    outlines, plot = np.unique(tally["plot_wkt"], return_inverse=True)
    return tally | {"plot_wkt": rng.permutation(outlines)[plot]}


def felled_plots(tally: Tally, rng: np.random.Generator) -> Tally:
    """In a sixth of the plots, only the thinnest third of the forest's stems is left, and at least one."""
    is_first = np.isin(np.arange(len(tally["dbh"])), np.unique(tally["plot"], return_index=True)[1])
    limit = np.nanquantile(tally["dbh"], 1 / 3)
    is_felled = some_plots(tally, rng, 1 / 6) & (tally["dbh"] > limit)
    left = tally | {
        "dbh": np.where(is_felled, limit, tally["dbh"]),
        "height": np.where(is_felled, np.nan, tally["height"]),
    }
    return rows(left, ~is_felled | is_first)


_UNITS = {"inches": 1 / 2.54, "millimetres": 10, "girths": np.pi, "radii": 1 / 2}

FAULTS: dict[str, Spoiling] = {
    **{f"{name}, with heights": partial(scaled_diameters, factor=f, has_heights=True) for name, f in _UNITS.items()},
    **{f"{name}, no heights": partial(scaled_diameters, factor=f, has_heights=False) for name, f in _UNITS.items()},
    "all rows doubled": partial(doubled_rows, share=1),
    "a quarter of the plots doubled": partial(doubled_rows, share=0.25),
    "two visits, by dates": partial(two_visits, labels=("2016-06-15", "2021-07-02"), has_numbers=False),
    "two visits, by codes": partial(two_visits, labels=("b", "a"), has_numbers=False),
    "two visits, by tree numbers alone": partial(two_visits, labels=None, has_numbers=True),
    "two visits, by nothing": partial(two_visits, labels=None, has_numbers=False),
    "concentric, weights per hectare": partial(concentric, per_area=1),
    "concentric, weights per acre": partial(concentric, per_area=0.40468564),
    "concentric, no weights": partial(concentric, per_area=None),
    "angle count, weights": angle_count,
    "diameter classes with counts": diameter_classes,
    **{f"stated area times {factor:g}": partial(stated_area, factor=factor) for factor in (0.1, 0.25, 0.5, 2, 4)},
    "one diameter of 9999": partial(one_diameter, value=9999),
    "one diameter of 450": partial(one_diameter, value=450),
    "heights sorted alone": sorted_heights,
    "plots swapped": swapped_plots,
    "a sixth of the plots felled": felled_plots,
}
