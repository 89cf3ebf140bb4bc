"""Crown polygons that are handed to Compute features, and their own fields."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from qgis.core import QgsFeatureSource, QgsField, QgsGeometry

from ....core.crs import Crs
from ....core.errors import FileError
from ....core.features.catalogue import describe
from ....core.formats.attributes import TREE_ID_NAMES, plain_name
from ....core.geometry import Rings
from ....core.stored_findings import FINDINGS_FIELD, from_codes, is_line_of_codes
from ....core.tables.table import as_number
from ..run import Run
from ..writing.geopackage import RESERVED
from ..writing.layers import all_features, common_shape_type
from .polygons import ring_reader

if TYPE_CHECKING:
    from ....core.survey.tree_clouds import CrownPolygons

_OWN_FIELDS = ("tree_id", "height", "points", "top_x", "top_y", "top_z")


class _Rings(Sequence[Rings]):
    """Made when they are asked for, since a million crowns would not fit in memory."""

    def __init__(self, count: int, rings_at: Callable[[int], Rings]) -> None:
        self._places, self._rings_at = range(count), rings_at

    def __len__(self) -> int:
        return len(self._places)

    def __getitem__(self, place: Any) -> Any:
        return self._rings_at(self._places[place])


class CrownLayer:
    def __init__(self, run: Run, source: QgsFeatureSource, id_field: str) -> None:
        from ....core.large_arrays import Spool

        self._run, self.source = run, source
        names = source.fields().names()
        candidates = (name for wanted in TREE_ID_NAMES for name in names if plain_name(name) == plain_name(wanted))
        self._id = source.fields().lookupField(id_field or next(candidates, ""))
        if id_field and self._id < 0:
            raise FileError(source.sourceName(), f"has no field {id_field}", "choose the one that numbers the crowns")
        self._shapes, self._values = Spool(), []
        for crown in all_features(source, run.monitor.part(0, 0.02)):
            self._shapes.append(bytes(crown.geometry().asWkb()))
            self._values.append(crown.attributes())
        place = source.fields().lookupField(FINDINGS_FIELD)
        cells = [values[place] for values in self._values] if place >= 0 else []
        self._finding_lines = sorted({cell for cell in cells if isinstance(cell, str)})
        self.shape_type = common_shape_type(source.wkbType(), map(self._shape, range(len(self._values))))

    def polygons(self, crs: Crs) -> CrownPolygons:
        from ....core.survey.tree_clouds import CrownPolygons

        rings_of = ring_reader(self._run, self.source.sourceName(), self.source.sourceCrs(), crs)
        ids = np.array([as_number(values[self._id]) if self._id >= 0 else np.nan for values in self._values], float)
        name = self.source.sourceName()
        rings = _Rings(len(ids), lambda place: rings_of(self._shape(place)))
        return CrownPolygons(name, rings, ids, from_codes(self._finding_lines, name))

    def kept_fields(self, taken: Collection[str], by_polygons: bool) -> dict[int, QgsField]:
        """By their place. One that could pass for ours gets a prefix, unless it only repeats ours."""
        kept, used = {}, {name.lower() for name in (*taken, *_OWN_FIELDS, *RESERVED)}
        ours = not by_polygons and {"layer", *_OWN_FIELDS[:3]} <= set(self.source.fields().names())
        for index, field in enumerate(map(QgsField, self.source.fields())):
            if ours and field.name() in ("fid", *_OWN_FIELDS):
                continue
            if field.name() == FINDINGS_FIELD and all(map(is_line_of_codes, self._finding_lines)):
                continue
            while field.name().lower() in used or describe(field.name()):
                field.setName(f"input_{field.name()}")
            used.add(field.name().lower())
            kept[index] = field
        return kept

    def rows(self, polygon: np.ndarray, kept: Collection[int]) -> Iterator[tuple[QgsGeometry, list[Any]]]:
        """For these places among the crowns; an empty row for -1."""
        for place in polygon.tolist():
            if place < 0:
                yield QgsGeometry(), [None] * len(kept)
            else:
                values = self._values[place]
                yield self._shape(place), [values[index] for index in kept]

    def _shape(self, place: int) -> QgsGeometry:
        shape = QgsGeometry()
        stored = self._shapes[place]
        if stored:
            shape.fromWkb(stored)
        return shape
