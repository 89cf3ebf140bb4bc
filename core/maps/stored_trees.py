"""Reads a table of trees: their places, crowns and sizes, and the findings of the steps that made it."""

from __future__ import annotations

from collections import Counter
from dataclasses import replace
from itertools import islice

import numpy as np

from ..crowns.crown_rule import RULE_FIELD, settings_of
from ..crowns.field_names import COVER_FIELD, SPACE_FIELDS
from ..crowns.survey_cover import read_cover
from ..crowns.tree_table import Mixture, TreeTable, unplaced
from ..crs import Crs
from ..errors import FileError
from ..findings import Finding
from ..geometry import polygon_area
from ..inventory.quantities import OTHER, PLOT_FIELD, SHARE_PREFIXES, is_share_field, size_aliases
from ..stored_findings import FINDINGS_FIELD, from_codes, is_line_of_codes
from ..tables.headings import class_fields, stated_area_unit
from ..tables.positions import Positions, require_positions
from ..tables.table import Table
from ..units import SQUARE_METRES_IN

TREE_HEIGHT_NAMES = ("height", "tree_height", "h")

# QGIS hands rows over one by one, which would be slow for a million.
_ROWS_FOR_RULES = 50_000


def read_trees(table: Table, positions: Positions | None, height_column: int | None) -> TreeTable:
    """In metres of a CRS in which lengths are true. What takes long to read is added by the functions below."""
    crs = positions.metric_crs() if positions else Crs()
    top = positions.in_metres(positions.top, crs) if positions else unplaced(table.size)
    return TreeTable(
        top,
        height=table.tree_heights(height_column, len(top)),
        centre=positions.in_metres(positions.centre, crs) if positions else top,
        crs=crs,
        findings=read_findings(table),
    )


def with_crowns(trees: TreeTable, table: Table, area_field: str = "") -> TreeTable:
    """Their areas are from this field, else from crown_area, else from the polygons."""
    area = trees.crown_area
    place = table.require(area_field) if area_field else table.choose("", ["crown_area"])
    if place is not None:
        area = table.column(place) * SQUARE_METRES_IN[stated_area_unit(table.names[place]) or "m2"]
    elif table.has_polygons:
        area = np.array([polygon_area(rings) or np.nan for rings in table.polygons(trees.crs)])
    places = [place for name in SPACE_FIELDS if (place := table.find(name)) is not None]
    space = table.numbers(places).T if len(places) == len(SPACE_FIELDS) else None
    trees = replace(trees, crown_area=area, crown_rules=read_crown_rules(table), growing_space=space)
    return with_cover(trees, table)


def with_cover(trees: TreeTable, table: Table) -> TreeTable:
    """That of the whole layer, where only a selection of its rows is given."""
    place = table.find(COVER_FIELD)
    cover = None if place is None else read_cover(table.distinct_in_whole(place))
    return replace(trees, cover=cover if cover and cover.suits(trees.top) else None, is_selection=table.is_filtered)


def with_sizes(trees: TreeTable, table: Table) -> TreeTable:
    """From the fields that Estimate sizes wrote. A dbh of other origin may be in any unit, or only of some trees."""
    places = {name: place for name in size_aliases() if (place := table.find(name)) is not None}
    if "dbh" not in places or not ("size_basis" in places or {"stems", "basal_area"} <= set(places)):
        table.notes.say("The trees have no estimated sizes, so there is no basal area or volume. Run Estimate sizes.")
        return trees
    places |= _share_places(table, trees.mixture)
    texts = {name: places.pop(name) for name in ("size_basis", PLOT_FIELD) if name in places}
    sizes = dict(zip(places, table.numbers(list(places.values()))))
    for name, place in texts.items():
        # The rows share each line's one copy.
        lines: dict[str, str] = {}
        cells = (line if isinstance(line, str) else "" for (line,) in table.cells([place]))
        sizes[name] = np.array([lines.setdefault(line, line) for line in cells], object)
    return replace(trees, sizes=sizes)


def _share_places(table: Table, mixture: Mixture | None) -> dict[str, int]:
    """By the names that the classes now give them. They follow the order of the probabilities, however named.

    They hold only beside those probabilities, and so not for another column of species.
    """
    count = sum(name.startswith("p_") for name in table.names)
    found: dict[str, int] = {}
    for prefix in SHARE_PREFIXES.values() if mixture else ():
        places = [place for place, name in enumerate(table.names) if name.startswith(prefix)]
        names = [table.names[place] for place in places]
        if mixture and len(places) in (count, count + 1):
            expected = class_fields(prefix, (*mixture.classes[:count], OTHER)[: len(places)])
            names = names if set(names) == set(expected) else expected
        found.update(zip(names, places))
    return found


def size_places(table: Table) -> list[int]:
    """Of the fields that an earlier estimate wrote, which must not outlive it."""
    if "size_basis" not in table.names:
        return []
    table.notes.say("The input's earlier sizes are replaced in the output.")
    return [place for place, name in enumerate(table.names) if name in size_aliases() or is_share_field(name)]


def read_findings(table: Table) -> tuple[Finding, ...]:
    """Of all its rows, since a table may be merged from several runs."""
    place = table.find(FINDINGS_FIELD)
    return () if place is None else from_codes(sorted(table.distinct(place)), table.title)


def findings_places(table: Table) -> list[int]:
    """Empty if the table has no such field, or one that holds a crew's own remarks."""
    place = table.find(FINDINGS_FIELD)
    return [place] if place is not None and all(map(is_line_of_codes, table.distinct(place))) else []


def read_crown_rules(table: Table) -> tuple[str, ...]:
    """The commonest first. A table has several if it was merged, and none if it is another program's."""
    place = table.find(RULE_FIELD)
    if place is None:
        return ()
    counts = Counter(" ".join(str(rule).split()) for (rule,) in islice(table.cells([place]), _ROWS_FOR_RULES))
    return tuple(rule for rule, _ in counts.most_common() if settings_of(rule))


def read_trees_to_match(table: Table) -> TreeTable:
    height_column = table.find(*TREE_HEIGHT_NAMES, "z")
    trees = read_trees(table, require_positions(table), height_column)
    if not trees.is_placed.any():
        raise FileError(table.name, "has no trees with a position", "choose the result of Compute features")
    if height_column is None:
        table.notes.warn(
            "The trees have no height, so they are matched by position alone.", code="trees_without_height"
        )
    return with_crowns(trees, table)
