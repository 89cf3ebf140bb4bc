"""Takes a CRS in WKT apart, also where its writer has miscounted the brackets."""

from __future__ import annotations

import re

_COMPOUND = re.compile(r"\s*(COMPD_CS|COMPOUNDCRS)\s*\[", re.IGNORECASE)
_HORIZONTAL = re.compile(r"\b(PROJCS|PROJCRS|BOUNDCRS|LOCAL_CS|ENGCRS|GEOCCS|GEOGCS|GEOGCRS|GEODCRS)\s*\[")
VERTICAL = re.compile(r"\b(VERT_CS|VERTCS|VERTCRS)\s*\[")
# A bracket within a name counts for nothing.
_NAMES_AND_BRACKETS = re.compile(r'"[^"]*"|[\[\]]')


def horizontal_part(wkt: str) -> str:
    """Of a compound CRS, or of ESRI's two systems in a row. Any other is its own."""
    if not _COMPOUND.match(wkt) and not VERTICAL.search(wkt):
        return wkt
    return _first_node(VERTICAL.split(wkt, maxsplit=1)[0], _HORIZONTAL) or wkt


def mended(wkt: str) -> str:
    """A compound CRS that is closed too early, too late or not at all is put together again from its parts."""
    compound = _COMPOUND.match(wkt)
    if not compound:
        return wkt
    horizontal, vertical = horizontal_part(wkt), _first_node(wkt, VERTICAL)
    if _end_of_node(wkt, 0) == len(wkt.rstrip()) and vertical and horizontal in wkt:
        return wkt
    return f'{compound[1]}["unknown",{horizontal},{vertical}]' if vertical else horizontal


def _first_node(wkt: str, keyword: re.Pattern[str]) -> str:
    """With any closing brackets that it lacks. Empty if there is none, or if it is cut off within a name."""
    found = keyword.search(wkt)
    if not found:
        return ""
    end = _end_of_node(wkt, found.start())
    if end:
        return wkt[found.start() : end]
    rest = wkt[found.start() :].rstrip(", \n")
    marks = _NAMES_AND_BRACKETS.findall(rest)
    return rest + "]" * (marks.count("[") - marks.count("]")) if rest.endswith("]") else ""


def _end_of_node(wkt: str, start: int) -> int:
    """Just after its closing bracket; 0 if it has none."""
    depth = 0
    for mark in _NAMES_AND_BRACKETS.finditer(wkt, start):
        depth += {"[": 1, "]": -1}.get(mark[0], 0)
        if mark[0] == "]" and not depth:
            return mark.end()
    return 0
