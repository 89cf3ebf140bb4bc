"""What a table of trees holds for an inventory: crowns, species probabilities and sizes."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING

import numpy as np

from ....core.crs import Crs
from ....core.geometry import polygon_area
from ....core.tables.labels import clean_labels
from ..run import Run
from ..writing.table_outputs import class_fields
from .polygons import ring_reader
from .tables import Table

if TYPE_CHECKING:
    from ....core.inventory.stock import Mixture

TIE = 0.005
"""Stored probabilities are rounded, so a species within this of the likeliest was not changed by hand."""

_SUM_WITHIN, _SHAPEFILE_BYTES = 0.05, 10


def read_crown_areas(run: Run, table: Table, crs: Crs, size: int, place: int | None = None) -> np.ndarray:
    """In m², from the field at `place` or named crown_area, else from the polygons, else NaN."""
    place = table.find("crown_area") if place is None else place
    if place is not None:
        return np.array(table.numbers([place])[0])
    if not table.has_polygons:
        return np.full(size, np.nan)
    rings_of = ring_reader(run, table.name, table.crs, crs)
    return np.array([polygon_area(rings_of(shape)) or np.nan for shape, _ in table.rows()])


def earlier_sizes(run: Run, table: Table) -> list[int]:
    """The places of the fields that an earlier estimate wrote, which must not outlive it."""
    from ....core.inventory.sizes import SIZE_FIELDS

    if "size_basis" not in table.names:
        return []
    run.monitor.info("The input's earlier sizes are replaced in the output.")
    return [place for place, name in enumerate(table.names) if name in SIZE_FIELDS]


def read_sizes(run: Run, table: Table) -> dict[str, np.ndarray]:
    """The fields that Estimate sizes wrote. A dbh of other origin may be in any unit, or only of some trees."""
    from ....core.inventory.sizes import SIZE_FIELDS

    places = {name: place for name in SIZE_FIELDS if (place := table.find(name)) is not None}
    if "dbh" not in places or not ("size_basis" in places or {"stems", "basal_area"} <= set(places)):
        run.monitor.info("The trees have no estimated sizes, so there is no basal area or volume. Run Estimate sizes.")
        return {}
    basis = places.pop("size_basis", None)
    sizes = dict(zip(places, table.numbers(list(places.values()))))
    if basis is not None:
        # The rows share each line's one copy.
        lines: dict[str, str] = {}
        sizes["size_basis"] = np.array([lines.setdefault(str(v), str(v)) for (v,) in table.cells([basis])], object)
    return sizes


def read_mixture(run: Run, table: Table, field: int | None, species: np.ndarray) -> Mixture | None:
    """The p_ fields, if they belong to the species in `field`. A species that was changed by hand is certain."""
    from ....core.inventory.stock import Mixture

    places = [place for place, name in enumerate(table.names) if name.startswith("p_")]
    if field is None or table.names[field] != "species" or table.find("probability") is None or not places:
        return None
    chances = np.array(table.numbers(places).T, np.float32)
    is_known = np.isfinite(chances).all(axis=1)
    if not is_known.any() or np.abs(chances[is_known].sum(axis=1) - 1).max() > _SUM_WITHIN:
        run.monitor.warn("The p_ fields do not add up to 1, so each tree counts wholly for its species.")
        return None
    labels = clean_labels(species)
    classes = _classes([table.names[place] for place in places], labels[is_known], chances[is_known].argmax(axis=1))
    classes += sorted(set(labels.tolist()) - {"", *classes})
    chances = np.pad(np.nan_to_num(chances), ((0, 0), (0, len(classes) - len(places))))
    is_named = labels[:, None] == np.array(classes)
    differs = ~is_known | ((chances * is_named).sum(axis=1) < chances.max(axis=1) - TIE)
    chances[differs] = is_named[differs]
    if (differs & is_known).any():
        run.monitor.info(
            f"{np.sum(differs & is_known):,} trees are not of their likeliest species, and count as named."
        )
    return Mixture(tuple(classes), chances / np.maximum(chances.sum(axis=1, keepdims=True), 1e-9))


def _classes(fields: list[str], labels: np.ndarray, likeliest: np.ndarray) -> list[str]:
    """A field's name lacks the signs of its class, and a shapefile cuts it short, so its trees tell the name."""
    classes: list[str] = []
    for number, field in enumerate(fields):
        names, counts = np.unique(labels[likeliest == number], return_counts=True)
        fitting = (name for name in names[np.argsort(-counts)].tolist() if name and _is_field_of(name, field))
        classes.append(next((name for name in fitting if name not in classes), field[2:]))
    return classes


def _is_field_of(name: str, field: str) -> bool:
    """Names that would be alike get a number."""
    (own,) = class_fields("p_", [name])
    # A cut may lose a trailing space, or half of a letter.
    if _SHAPEFILE_BYTES - 2 <= len(field.encode()) <= _SHAPEFILE_BYTES < len(own.encode()):
        return own.startswith(field[:-2] if field[-1].isdigit() else field)
    return re.fullmatch(rf"{re.escape(own)}(_\d+)*", field) is not None
